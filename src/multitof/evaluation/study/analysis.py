"""What follows from a case's record: means, bias and variance, stopping points and costs."""

from functools import cached_property

import numpy as np

from multitof.algorithms.self_tuning import passes_for
from multitof.evaluation import metrics
from multitof.evaluation.study.baselines import FILTER_FWHMS_MM
from multitof.evaluation.study.record import Record
from multitof.evaluation.study.sample import PAPER_METHODS, SELF_TUNED
from multitof.model.kernels import GaussianKernel, Kernel, gaussian_like, mix
from multitof.projectors.profile import TofProfile
from multitof.simulation.image_quality import COLD_DIAMETERS_MM, HOT_DIAMETERS_MM

DIAMETERS_MM = HOT_DIAMETERS_MM + COLD_DIAMETERS_MM


class Analysis:
    """A method named "…+filter" is that method under the one post-filter width that serves it best."""

    def __init__(self, record: Record) -> None:
        self.record, self.case = record, record.case
        self.is_brain = self.case.phantom_name == "brain"
        self.curves = dict(record.curves)
        self.filter_fwhm_mm = {}
        for method in ("decomp-mlem", "admm"):
            filtered = self.curves.pop(f"{method}/filtered_psnr_db")
            best = filtered.mean(axis=0).max(axis=0).argmax()
            self.curves[f"{method}+filter/psnr_db"] = filtered[..., best]
            self.filter_fwhm_mm[f"{method}+filter"] = FILTER_FWHMS_MM[best]
        self.auto_iterations, self.auto_trial_iterations = self.curves.pop("auto/stop").T
        self.methods = sorted({key.split("/")[0] for key in self.curves})

    def mean(self, method: str, quantity: str) -> np.ndarray:
        return self.curves[f"{method}/{quantity}"].mean(axis=0)

    @cached_property
    def errors(self) -> dict[str, dict[str, np.ndarray]]:
        """For each of the paper's methods, the curves `bias_squared`, `variance` and `rmse`."""
        truth = self.case.phantom.activity.values[self.case.phantom.regions["inside"]]
        everywhere, result = np.ones(len(truth), bool), {}
        for method in (method for method in PAPER_METHODS if method in self.methods):
            statistics = self.record.statistics(method)
            bias_squared = np.array([metrics.bias_squared(mean, truth, everywhere) for mean in statistics.mean])
            variance = np.array([metrics.variance(deviation, everywhere) for deviation in statistics.deviation])
            result[method] = {
                "bias_squared": bias_squared,
                "variance": variance,
                "rmse": metrics.rmse(bias_squared, variance),
            }
        return result

    def paper_iteration(self, method: str) -> int:
        """Least RMSE for the brain, and 95 % of the highest mean contrast recovery for the IQ phantom."""
        if self.is_brain:
            # PSNR holds each sample's squared error, so this serves the baselines too.
            return metrics.least_rmse_iteration((10 ** (-self.curves[f"{method}/psnr_db"] / 10)).mean(axis=0))
        return metrics.contrast_iteration(
            np.mean([self.mean(method, f"crc_{mm}mm_percent") for mm in DIAMETERS_MM], axis=0)
        )

    def best_iteration(self, method: str) -> int:
        return 1 + int(self.mean(method, "psnr_db").argmax())

    def deviation_image(self, method: str) -> np.ndarray:
        """At the paper's stopping point; 0 outside the phantom."""
        image = np.zeros(self.case.protocol.shape)
        deviations = self.record.statistics(method).deviation
        image[self.case.phantom.regions["inside"]] = deviations[self.paper_iteration(method) - 1]
        return image

    def cost(self, method: str) -> float:
        """The length of ray that one iteration projects, over that of decomp MLEM."""
        if method == SELF_TUNED:
            return passes_for(self.case.events)
        fwhms_ps, fractions = self.case.protocol.fwhm_ps, (self.case.alpha, 1 - self.case.alpha)
        kernels = [GaussianKernel(fwhm_ps) for fwhm_ps in fwhms_ps]
        fast, slow = (fraction * _length_mm(kernel) for kernel, fraction in zip(kernels, fractions, strict=True))
        lengths_mm = {
            "mix-mlem": _length_mm(mix(kernels, fractions)),
            "osem": _length_mm(gaussian_like(mix(kernels, fractions))),
            "decomp-mlem": fast + slow,
            "admm-sym": fast + slow,
        }
        return lengths_mm.get(method.removesuffix("+filter"), fast + 2 * slow) / (fast + slow)


def _length_mm(kernel: Kernel) -> float:
    return float(np.ptp(TofProfile(kernel).reach_mm()))
