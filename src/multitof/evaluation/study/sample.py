"""One run of a study: simulate one noise sample, and follow every method through it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from multitof.algorithms.admm import ADMM
from multitof.algorithms.methods import DecompADMM, SymmetricADMM
from multitof.algorithms.mlem import MLEM
from multitof.algorithms.self_tuning import SelfTuned
from multitof.algorithms.solver import Solver
from multitof.algorithms.stopping import choose_iterations
from multitof.algorithms.task import Task
from multitof.evaluation import metrics
from multitof.evaluation.study.baselines import FILTER_FWHMS_MM, OSEM_SUBSETS, AsymmetricMLEM
from multitof.evaluation.study.protocol import Case
from multitof.forward.baselines import with_one_gaussian
from multitof.forward.build import forward_model
from multitof.geometry.resample import gaussian_filter
from multitof.io.scanner_file import load_scanner
from multitof.likelihood.term import DataTerm
from multitof.model.classes import TimingClass
from multitof.model.kernels import GaussianKernel
from multitof.simulation import Phantom, simulate
from multitof.simulation.image_quality import COLD_DIAMETERS_MM, HOT_CONTRAST, HOT_DIAMETERS_MM
from multitof.support.digest import digest

PAPER_METHODS = ("mix-mlem", "decomp-mlem", "admm", "admm-sym")
SELF_TUNED = "self-tuned"


@dataclass
class Sample:
    """Keys are "method/quantity", and the first axis is the iteration.

    Attributes:
        curves: Figures of merit.
        voxels: The voxels inside the phantom, under the method's name alone.
        shown: Slices and log-likelihoods, of the first sample only.
    """

    curves: dict[str, np.ndarray] = field(default_factory=dict)
    voxels: dict[str, np.ndarray] = field(default_factory=dict)
    shown: dict[str, np.ndarray] = field(default_factory=dict)


def run_sample(case: Case, number: int) -> Sample:
    protocol, phantom, fractions = case.protocol, case.phantom, (case.alpha, 1 - case.alpha)
    classes = [TimingClass(GaussianKernel(w), f) for w, f in zip(protocol.fwhm_ps, fractions, strict=True)]
    seed = int(digest(protocol.seed, case.name, number)[:12], 16)
    scan = simulate(phantom, load_scanner(protocol.scanner), classes, events=case.events, seed=seed)
    weighting, iterations = protocol.attenuation_weighting, protocol.iterations
    problem = forward_model(scan).problem(scan.grid, attenuation_weighting=weighting)
    admm, task = DecompADMM(kappa=protocol.kappa, step="uniform"), Task(problem)
    start = task.estimate.uniform
    follower = _Follower(case, problem.terms, is_first=number == 0)

    follower.follow("decomp-mlem", MLEM(problem.terms, start), iterations)
    follower.follow("admm", admm.solver(task), iterations)
    stop = choose_iterations(admm, task, iterations)
    follower.sample.curves["auto/stop"] = np.array([stop, min(stop + 1, iterations)])
    follower.follow(SELF_TUNED, SelfTuned(problem.terms, problem.grid, task.estimate, seed=0), 1)
    if case.phantom_name == "brain":
        follower.follow("admm-sym", SymmetricADMM(kappa=protocol.kappa, step="uniform").solver(task), iterations)
    # These two move faster, so their best iteration comes sooner.
    follower.follow("asymmetric-mlem", AsymmetricMLEM(problem.terms, start), iterations // 2)
    terms = forward_model(with_one_gaussian(scan)).problem(scan.grid, attenuation_weighting=weighting).terms
    follower.follow("osem", MLEM(terms, start, OSEM_SUBSETS), iterations // OSEM_SUBSETS)
    terms = forward_model(scan, mixed=True).problem(scan.grid, attenuation_weighting=weighting).terms
    follower.follow("mix-mlem", MLEM(terms, start), iterations)
    return follower.sample


def shown_slices(image: np.ndarray, phantom: Phantom) -> dict[str, np.ndarray]:
    """The transaxial plane through the lesions, and the central coronal plane."""
    lesion = phantom.regions["tumour_3" if "tumour_3" in phantom.regions else "sphere_37"]
    return {"transaxial": image[np.argmax(np.sum(lesion, axis=(1, 2)))], "coronal": image[:, image.shape[1] // 2]}


class _Follower:
    def __init__(self, case: Case, terms: Sequence[DataTerm], is_first: bool) -> None:
        self.phantom, self.terms, self.is_first = case.phantom, terms, is_first
        self.is_brain = case.phantom_name == "brain"
        self.filters = [gaussian_filter(case.protocol.grid, fwhm_mm) for fwhm_mm in FILTER_FWHMS_MM]
        self.sample = Sample()

    def follow(self, name: str, solver: Solver, iterations: int) -> None:
        curves, shown, voxels = defaultdict(list), defaultdict(list), []
        truth, inside = self.phantom.activity.values, self.phantom.regions["inside"]
        for _ in range(iterations):
            solver.step()
            images = {name: solver.image}
            if name == "admm" and isinstance(solver, ADMM) and self.is_brain:
                images |= {f"admm-{output}": solver.estimate(output) for output in ("z", "mean")}
            for label, image in images.items():
                for quantity, value in self._scores(image).items():
                    curves[f"{label}/{quantity}"].append(value)
            if name in ("decomp-mlem", "admm"):
                filtered = np.array([metrics.psnr(blur(solver.image), truth, inside) for blur in self.filters])
                curves[f"{name}/filtered_psnr_db"].append(filtered)
            if name in PAPER_METHODS:
                voxels.append(solver.image[inside])
                for quantity, value in self._shown(name, solver.image).items():
                    shown[f"{name}/{quantity}"].append(value)
        self.sample.curves |= {key: np.array(values) for key, values in curves.items()}
        self.sample.shown |= {key: np.array(values) for key, values in shown.items()}
        if voxels:
            self.sample.voxels[name] = np.array(voxels)

    def _shown(self, name: str, image: np.ndarray) -> dict[str, np.ndarray]:
        if not self.is_first or name == "admm-sym":
            return {}
        shown = {plane: values.copy() for plane, values in shown_slices(image, self.phantom).items()}
        if self.is_brain:
            shown["log_likelihood"] = np.array([term.log_likelihood(image) for term in self.terms])
        return shown

    def _scores(self, image: np.ndarray) -> dict[str, float | np.ndarray]:
        truth, regions = self.phantom.activity.values, self.phantom.regions
        scores: dict[str, float | np.ndarray] = {"psnr_db": metrics.psnr(image, truth, regions["inside"])}
        if self.is_brain:
            tumours = [mask for name, mask in regions.items() if name.startswith("tumour")]
            return scores | {"tumour_ratio_percent": metrics.tumour_ratio(image, truth, tumours)}
        backgrounds = [mask for name, mask in regions.items() if name.startswith("background")]
        for diameter_mm in HOT_DIAMETERS_MM + COLD_DIAMETERS_MM:
            sphere = regions[f"sphere_{diameter_mm}"]
            scores[f"crc_{diameter_mm}mm_percent"] = (
                metrics.hot_contrast_recovery(image, sphere, backgrounds, HOT_CONTRAST)
                if diameter_mm in HOT_DIAMETERS_MM
                else metrics.cold_contrast_recovery(image, sphere, backgrounds)
            )
        return scores | {"slice_cov_percent": metrics.slice_cov(image, regions["core"])}
