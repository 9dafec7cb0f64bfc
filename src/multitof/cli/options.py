"""Options that several commands share, and the parsing of their values."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from multitof.errors import InputError, finite, naming, warn
from multitof.geometry.grid import Image, ImageGrid
from multitof.io.attenuation import load_attenuation
from multitof.io.classes_file import ClassesAndConfusion, load_classes
from multitof.io.interfile.sinogram import load_sinograms
from multitof.io.scans import load
from multitof.model.classes import TimingClass, with_fractions
from multitof.model.kernels import GaussianKernel, NoTiming
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.physics.materials import check_energy_resolution, check_energy_window

T = TypeVar("T")
_LEAST_PLAUSIBLE_CTR_PS = 5


class AttenuationUnit(StrEnum):
    PER_CM = "1/cm"
    PER_MM = "1/mm"
    HOUNSFIELD = "HU"


MODEL, GRID = "Model", "Grid"
Ctr = Annotated[
    str | None,
    Option(
        metavar="PS,PS",
        help="Gaussian FWHM of each class in ps, fastest first; none for no timing.",
        rich_help_panel=MODEL,
    ),
]
Fractions = Annotated[
    str | None, Option(metavar="F,F", help="Each class's share of the true coincidences.", rich_help_panel=MODEL)
]
ClassesFile = Annotated[
    str | None,
    Option(
        "--classes",
        metavar="TOML|bgo",
        help="Kernels of any shape, fractions and a confusion matrix, in place of --ctr.",
        rich_help_panel=MODEL,
    ),
]
Attenuation = Annotated[
    Path | None,
    Option(
        metavar="IMAGE",
        help="An attenuation map at 511 keV, or a CT as NIfTI or a DICOM folder.",
        rich_help_panel=MODEL,
    ),
]
Unit = Annotated[
    AttenuationUnit, Option("--attenuation-unit", help="The map's unit.", case_sensitive=False, rich_help_panel=MODEL)
]
Kvp = Annotated[
    float | None, Option(metavar="KV", help="A CT's tube voltage. DICOM has its own.", rich_help_panel=MODEL)
]
Centre = Annotated[
    str | None,
    Option(
        "--attenuation-centre",
        metavar="X,Y,Z",
        help="Put the map's middle at this point of the scanner, in mm.",
        rich_help_panel=MODEL,
    ),
]
EnergyWindow = Annotated[
    str | None,
    Option(metavar="LOW,HIGH", help="The energy window in keV, in place of the scanner's.", rich_help_panel=MODEL),
]
EnergyResolution = Annotated[
    float | None, Option(metavar="FWHM", help="The energy resolution at 511 keV, such as 0.12.", rich_help_panel=MODEL)
]
MultFactors = Annotated[
    Path | None, Option(metavar="M.hs", help="For sinograms: normalisation × attenuation.", rich_help_panel=MODEL)
]
Additive = Annotated[
    str | None,
    Option(metavar="A1.hs,A2.hs", help="For sinograms: each class's additive term, as in STIR.", rich_help_panel=MODEL),
]
Inputs = Annotated[
    list[Path],
    Argument(metavar="INPUT", help="One scan (.h5 or PETSIRD), or one Interfile sinogram per class, fastest first."),
]
Shape = Annotated[str | None, Option(metavar="Z,Y,X", help="Voxels along each axis.", rich_help_panel=GRID)]
VoxelSize = Annotated[str | None, Option(metavar="Z,Y,X", help="Voxel size in mm.", rich_help_panel=GRID)]
Preview = Annotated[bool, Option("--preview", help="Also save three slices as a PNG beside the image.")]
Check = Annotated[bool, Option(help="Warn where the model does not fit the data.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bars.")]


def in_panel(panel: str, text: str, *names: str, **more: Any) -> Any:
    """An option that `--help` lists under a heading."""
    return Option(*names, help=text, rich_help_panel=panel, **more)


def listed(option: str, text: str, kind: Callable[[str], T]) -> list[T]:
    try:
        return [kind(word.strip()) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: cannot read {text!r}; give numbers with commas between them") from None


def count(option: str, text: str) -> int:
    """A whole number, also as 2e6 or 11.7M."""
    scale = {"k": 1e3, "m": 1e6}.get(text[-1:].lower(), 1)
    try:
        number = float(text if scale == 1 else text[:-1]) * scale
        if number >= 1 and abs(number - round(number)) < 1e-6:
            return round(number)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{option}: {text!r} is not a positive whole number such as 2000000 or 2e6")


def given_classes(
    ctr: str | None, classes_file: str | None, fractions: str | None = None
) -> ClassesAndConfusion | None:
    if ctr is not None and classes_file is not None:
        raise InputError("give --ctr or --classes, not both")
    if classes_file is not None:
        classes, confusion = load_classes(classes_file)
    elif ctr is not None:
        with naming("--ctr"):
            widths_ps = listed(
                "--ctr", ctr, lambda word: math.inf if word.lower() == "none" else finite("a width", float(word))
            )
            names = ("fast", "slow") if len(widths_ps) == 2 and widths_ps[0] < widths_ps[1] else [""] * len(widths_ps)
            kernels = [NoTiming() if width == math.inf else GaussianKernel(width) for width in widths_ps]
            classes = tuple(TimingClass(kernel, name=name) for kernel, name in zip(kernels, names, strict=True))
        if widths_ps != sorted(widths_ps) and len(widths_ps) == 2:
            warn(f"--ctr {ctr} lists the slower class first, but the fastest comes first, and ADMM relies on that")
        if min(widths_ps) < _LEAST_PLAUSIBLE_CTR_PS:
            warn(f"--ctr {ctr} is in ps, and no detector is that fast; a CTR of 0.4 ns is 400")
        confusion = None
    else:
        return None
    if fractions is not None:
        with naming("--fractions"):
            classes = with_fractions(classes, listed("--fractions", fractions, float))
    return classes, confusion


@dataclass(frozen=True)
class GivenAttenuation:
    """The options that describe a map. It is read once the scan has said how the patient lay."""

    path: Path | None
    unit: AttenuationUnit
    kvp: float | None
    centre: str | None

    def read(self, patient_position: str | None = None) -> Image | None:
        if self.path is None:
            if self.kvp is not None or self.centre is not None:
                raise InputError("--kvp and --attenuation-centre describe the map that --attenuation gives")
            return None
        centre_mm = None if self.centre is None else listed("--attenuation-centre", self.centre, float)
        return load_attenuation(
            self.path, str(self.unit), kvp=self.kvp, centre_mm=centre_mm, patient_position=patient_position
        )


def given_energy_window(text: str | None) -> tuple[float, float] | None:
    with naming("--energy-window"):
        return None if text is None else check_energy_window(tuple(listed("--energy-window", text, float)))


def given_energies(window: str | None, resolution: float | None) -> dict[str, Any]:
    """The fields of a scanner or of sinograms that the options replace."""
    given = {
        "energy_window_kev": given_energy_window(window),
        "energy_resolution": None if resolution is None else check_energy_resolution(resolution),
    }
    return {name: value for name, value in given.items() if value is not None}


def given_scan(path: Path, classes: ClassesAndConfusion | None, attenuation: GivenAttenuation, progress: bool) -> Scan:
    """A list-mode scan, with what the options replace."""
    scan = load(path, classes=classes and classes[0], progress=progress)
    return replace(
        scan,
        confusion=scan.confusion if classes is None or classes[1] is None else classes[1],
        attenuation_per_mm=attenuation.read(scan.grid.patient_position) or scan.attenuation_per_mm,
    )


def given_data(
    paths: list[Path], classes: ClassesAndConfusion | None, attenuation: GivenAttenuation, mult_factors: Path | None,
    additive: str | None, progress: bool, **energies: Any,
) -> AnyScan:  # fmt: skip
    """One list-mode scan, or one sinogram per class."""
    if all(path.suffix.lower() == ".hs" for path in paths):
        scan = load_sinograms(
            paths, mult_factors=mult_factors, additive=None if additive is None else additive.split(","),
            classes=classes and classes[0], confusion=classes and classes[1],
        )  # fmt: skip
        return replace(scan, attenuation_per_mm=attenuation.read(scan.grid.patient_position), **energies)
    if mult_factors or additive or len(paths) > 1:
        raise InputError("several inputs, --mult-factors and --additive are for Interfile sinograms (.hs) only")
    events_scan = given_scan(paths[0], classes, attenuation, progress)
    return replace(events_scan, scanner=replace(events_scan.scanner, **energies)) if energies else events_scan


def given_grid(default: ImageGrid, shape: str | None, voxel_size: str | None) -> ImageGrid:
    """Given only a voxel size, the grid keeps its extent."""
    with naming("--shape and --voxel-size"):
        size: Any = default.voxel_size if voxel_size is None else listed("--voxel-size", voxel_size, float)
        grid = replace(default, voxel_size=size)
        sizes = zip(default.shape, default.voxel_size, grid.voxel_size, strict=True)
        counts = (
            [max(1, round(n * old / new)) for n, old, new in sizes] if shape is None else listed("--shape", shape, int)
        )
        return replace(grid, shape=tuple(counts))  # type: ignore[arg-type]


def check_output(out: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Fail before the long work, and never write over an input."""
    if any(path is not None and path.resolve() == out.resolve() for path in inputs):
        raise InputError(f"{out}: is also an input; choose another name for the output")
    folder = next(parent for parent in out.resolve().parents if parent.exists())
    if out.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{out}: cannot be written: it is a folder, or {folder} is not a writable folder")
