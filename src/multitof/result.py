"""What a reconstruction gives, and how it is saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from multitof.calibration.findings import Finding
from multitof.errors import InputError
from multitof.geometry.grid import Image, ImageGrid
from multitof.io.bids import merged_sidecar, write_sidecar
from multitof.io.dicom_series import Series, is_series_name, write_series
from multitof.io.images import image_suffix, save_image
from multitof.io.nifti import write_nifti
from multitof.support.atomic import PathLike


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A reconstruction.

    Attributes:
        image, grid: The values, as (z, y, x), and their voxels. With `save_iterates`, it is (iteration, z, y, x).
        iterations, rho, fractions: As used, whether given or chosen from the data. Only ADMM has a ρ.
        missed_events: Counts that cannot have come from the image, and were left out.
        history: With `record`, one row per iteration: `"log_likelihood"`, with a column for each class
            that takes part, and for ADMM `"primal_residual"` and `"dual_residual"`.
        settings: All that decided the image, in plain values. Those that are keywords of `reconstruct` give it again,
            and are None where they played no part. `"method"` names what ran, `"stop"` the rule for its iterations, and
            `"lesion"` the contrast that `"auto"` expects.
        findings: Where the automatic check found that the model does not fit the data.
        exam: The sinograms' header keys that describe the scan.
        frames: With frames, each one's start and end in s. The image is then (frame, z, y, x).
        sidecar: With frames or units, the keys of PET-BIDS that the scan and the settings give.
        series: What a DICOM series says of them.
    """

    image: np.ndarray
    grid: ImageGrid
    iterations: int
    rho: float | None
    fractions: tuple[float, ...]
    missed_events: int
    history: dict[str, np.ndarray]
    settings: dict[str, Any]
    findings: tuple[Finding, ...] = ()
    exam: tuple[tuple[str, str], ...] = ()
    frames: tuple[tuple[float, float], ...] = ()
    sidecar: dict[str, Any] | None = None
    series: Series | None = field(default=None, repr=False)

    def save(self, path: PathLike) -> None:
        """Write the image. For NIfTI, any `sidecar` goes beside it, as `NAME.json`. Keys that you added there stay.

        Args:
            path: Its suffix picks NIfTI (.nii, .nii.gz), STIR Interfile (.hv), which takes no frames, or a folder of
                DICOM slices (.dcm).
        """
        keys = merged_sidecar(path, self.sidecar)
        if self.image.ndim == 4:
            require_4d(path, has_frames=bool(self.frames))
        if is_series_name(path):
            write_series(path, self.image, self.grid, self.series)
        elif self.image.ndim == 4:
            write_nifti(path, self.image, self.grid, self.frames)
        else:
            save_image(path, Image(self.image, self.grid, self.exam))
        if keys is not None:
            write_sidecar(path, keys)


def require_4d(path: PathLike, *, has_frames: bool) -> None:
    if image_suffix(path) == ".hv" or (is_series_name(path) and not has_frames):
        what = "frames" if has_frames else "iterates"
        raise InputError(f"{path}: {what} are written as one 4-D NIfTI image, so the name must end in .nii or .nii.gz")


def summary(result: Result) -> dict[str, Any]:
    """All of a result but its image, for the settings file."""
    fields = {name: value for name, value in vars(result).items() if name not in ("image", "grid", "sidecar", "series")}
    return fields | {"findings": [vars(finding) for finding in result.findings]}
