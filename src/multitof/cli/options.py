"""Options that several commands share, and the parsing of their values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
from typer import Argument, Option

from multitof.errors import InputError, finite, naming, warn
from multitof.geometry.axes import HEAD_FIRST_SUPINE
from multitof.geometry.grid import Image, ImageGrid
from multitof.io.attenuation import load_attenuation
from multitof.io.castor.read import is_castor
from multitof.io.classes_file import ClassesAndConfusion, load_classes
from multitof.io.dicom import is_dicom
from multitof.io.interfile.sinogram import load_sinograms
from multitof.io.scanner_file import load_scanner
from multitof.io.scans import load
from multitof.model.classes import TimingClass, with_fractions
from multitof.model.kernels import GaussianKernel, NoTiming
from multitof.model.scan import Scan
from multitof.model.sinograms import AnyScan
from multitof.options import GRID, MODEL
from multitof.physics.materials import check_energy_resolution, check_energy_window
from multitof.support.memory import memory_cap

T = TypeVar("T")
_LEAST_PLAUSIBLE_CTR_PS = 5
_NO_MATTER = Image(np.zeros((1, 1, 1)), ImageGrid((1, 1, 1), (1.0, 1.0, 1.0)))


class AttenuationUnit(StrEnum):
    PER_CM = "1/cm"
    PER_MM = "1/mm"
    HOUNSFIELD = "HU"


def in_panel(panel: str | None, text: str, *names: str, **more: Any) -> Any:
    """An option that `--help` lists under a heading."""
    return Option(*names, help=text, rich_help_panel=panel, **more)


_PER_CM = AttenuationUnit.PER_CM
_model = partial(in_panel, MODEL)
Fractions = Annotated[str | None, _model("Each class's share of the true coincidences.", metavar="F,F")]
Preview = Annotated[bool, Option("--preview", help="Also save three slices as a PNG beside the image.")]
Check = Annotated[bool, Option(help="Warn where the model does not fit the data.")]
Memory = Annotated[
    str | None, Option(metavar="1.5GB", help="The most memory that a process may take.", show_default="what is free")
]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress bars.")]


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


@dataclass(frozen=True)
class Classes:
    ctr: Annotated[
        str | None, _model("Gaussian FWHM of each class in ps, fastest first; none for no timing.", metavar="PS,PS")
    ] = None
    classes_file: Annotated[
        str | None, _model("In place of --ctr: any kernels, fractions and confusion.", "--classes", metavar="TOML|NAME")
    ] = None

    def read(self, fractions: str | None = None) -> ClassesAndConfusion | None:
        if self.classes_file is not None:
            if self.ctr is not None:
                raise InputError("give --ctr or --classes, not both")
            classes, confusion = load_classes(self.classes_file)
        elif self.ctr is not None:
            classes, confusion = _gaussian_classes(self.ctr), None
        elif fractions is not None:
            raise InputError("--fractions needs --ctr or --classes")
        else:
            return None
        return given_shares(classes, fractions), confusion


def given_shares(classes: Sequence[TimingClass], fractions: str | None) -> tuple[TimingClass, ...]:
    with naming("--fractions"):
        return tuple(classes) if fractions is None else with_fractions(classes, listed("--fractions", fractions, float))


def _gaussian_classes(ctr: str) -> tuple[TimingClass, ...]:
    with naming("--ctr"):
        widths_ps = listed("--ctr", ctr, lambda w: math.inf if w.lower() == "none" else finite("a width", float(w)))
        kernels = [NoTiming() if width == math.inf else GaussianKernel(width) for width in widths_ps]
    if widths_ps != sorted(widths_ps) and len(widths_ps) == 2:
        warn(f"--ctr {ctr} lists the slower class first, but the fastest comes first, and ADMM relies on that")
    if min(widths_ps) < _LEAST_PLAUSIBLE_CTR_PS:
        warn(f"--ctr {ctr} is in ps, and no detector is that fast; a CTR of 0.4 ns is 400")
    names = ("fast", "slow") if len(widths_ps) == 2 and widths_ps[0] < widths_ps[1] else [""] * len(widths_ps)
    return tuple(TimingClass(kernel, name=name) for kernel, name in zip(kernels, names, strict=True))


@dataclass(frozen=True)
class Energies:
    energy_window: Annotated[
        str | None, _model("The energy window in keV, in place of the scanner's.", metavar="LOW,HIGH")
    ] = None
    energy_resolution: Annotated[
        float | None, _model("The energy resolution at 511 keV, such as 0.12.", metavar="FWHM")
    ] = None

    def read(self) -> dict[str, Any]:
        """The fields of a scanner or of sinograms that the options replace."""
        resolution = None if self.energy_resolution is None else check_energy_resolution(self.energy_resolution)
        given = {"energy_window_kev": given_energy_window(self.energy_window), "energy_resolution": resolution}
        return {name: value for name, value in given.items() if value is not None}


def given_energy_window(text: str | None) -> tuple[float, float] | None:
    with naming("--energy-window"):
        return None if text is None else check_energy_window(tuple(listed("--energy-window", text, float)))


@dataclass(frozen=True)
class Attenuation:
    attenuation: Annotated[
        Path | None,
        _model("A map at 511 keV, a CT as an image or a DICOM folder, or none for air.", metavar="IMAGE|none"),
    ] = None
    unit: Annotated[AttenuationUnit, _model("The map's unit.", "--attenuation-unit", case_sensitive=False)] = _PER_CM
    kvp: Annotated[float | None, _model("A CT's tube voltage. DICOM has its own.", metavar="KV")] = None
    centre: Annotated[
        str | None,
        _model("Put the map's middle at this point of the scanner, in mm.", "--attenuation-centre", metavar="X,Y,Z"),
    ] = None
    added: Annotated[
        list[Path] | None,
        _model("A further map at 511 keV, for the bed or a coil. Repeatable.", "--add-attenuation", metavar="IMAGE"),
    ] = None

    @property
    def maps(self) -> list[Path | None]:
        return [self.attenuation, *(self.added or ())]

    def read_map(self, given: str | None, own: Image | None = None, scans: str | None = None) -> Image | None:
        """In place of a scan's `own`, and with those that are added, in the position that is `given` or the `scans`."""
        position = given or scans
        if self.attenuation == Path("none"):
            own = _NO_MATTER
        elif self.attenuation is not None:
            with naming(self.attenuation):
                if given is None and scans == HEAD_FIRST_SUPINE and is_dicom(self.attenuation):
                    position = None  # The scan's is only the default, and a CT knows better.
            centre_mm = None if self.centre is None else listed("--attenuation-centre", self.centre, float)
            own = load_attenuation(
                self.attenuation, str(self.unit), kvp=self.kvp, centre_mm=centre_mm, patient_position=position
            )
        elif self.kvp is not None or self.centre is not None:
            raise InputError("--kvp and --attenuation-centre describe the map that --attenuation gives")
        unit = _PER_CM if self.unit == AttenuationUnit.HOUNSFIELD else self.unit
        for path in self.added or ():
            own = load_attenuation(path, str(unit), patient_position=position, added_to=own)
        return own

    def read_scan(
        self, path: Path, classes: ClassesAndConfusion | None, progress: bool, position: str | None = None,
        memory: str | None = None,
    ) -> Scan:  # fmt: skip
        """A list-mode scan, with what the options replace."""
        # The map itself can be placed only once the scan is known.
        stand_in = _NO_MATTER if is_castor(path) and self.attenuation is not None else None
        with memory_cap(memory):
            scan = load(path, classes=classes and classes[0], attenuation_per_mm=stand_in, progress=progress)
        grid = replace(scan.grid, patient_position=position or scan.grid.patient_position)
        return replace(
            scan,
            grid=grid,
            confusion=scan.confusion if classes is None or classes[1] is None else classes[1],
            attenuation_per_mm=self.read_map(position, scan.attenuation_per_mm, grid.patient_position),
        )


def with_energies(scan: Scan, energies: dict[str, Any]) -> Scan:
    """They describe the events. So a window that was not known leaves the absolute scale as it is."""
    scanner = scan.scanner
    if scanner.energy_window_kev is not None and "energy_window_kev" in energies:
        scanner = scanner.at_energy_window(energies["energy_window_kev"])
    return replace(scan, scanner=replace(scanner, **energies)) if energies else scan


def on_scanner(scan: Scan, source: str | None) -> Scan:
    """With another description of the same crystals, such as their normalisation."""
    if source is None:
        return scan
    old, new = scan.scanner, load_scanner(source)
    if new.crystals != old.crystals or not np.allclose(new.positions_mm, old.positions_mm, atol=0.01):
        raise InputError(f"{source}: its crystals are not where the scan has them; convert the events again with it")
    if old.energy_window_kev is not None or new.absolute_scale is not None:
        new = new.at_energy_window(old.energy_window_kev)
    resolution = old.energy_resolution or new.energy_resolution
    return replace(scan, scanner=replace(new, positions_mm=old.positions_mm, energy_resolution=resolution))


@dataclass(frozen=True, kw_only=True)
class Data(Attenuation):
    inputs: Annotated[
        list[Path],
        Argument(metavar="INPUT", help="A scan (.h5, .cdh or PETSIRD), or one sinogram per class, fastest first."),
    ]
    scanner: Annotated[str | None, _model("For a scan: its scanner, as normalise wrote it.", metavar="TOML")] = None
    mult_factors: Annotated[Path | None, _model("For sinograms: normalisation × attenuation.", metavar="M.hs")] = None
    additive: Annotated[
        str | None, _model("For sinograms: each class's additive term, as in STIR.", metavar="A1.hs,A2.hs")
    ] = None

    def __str__(self) -> str:
        return ", ".join(map(str, self.inputs))

    @property
    def is_interfile(self) -> bool:
        return all(path.suffix.lower() == ".hs" for path in self.inputs)

    def read(self, classes: ClassesAndConfusion | None, progress: bool, memory: str | None, **energies: Any) -> AnyScan:
        if self.is_interfile:
            if self.scanner is not None:
                raise InputError("--scanner is for list mode; for sinograms, give it to convert when you make them")
            scan = load_sinograms(
                self.inputs, mult_factors=self.mult_factors, classes=classes and classes[0],
                additive=self.additive.split(",") if self.additive else None, confusion=classes and classes[1],
            )  # fmt: skip
            return replace(scan, attenuation_per_mm=self.read_map(None, scans=scan.grid.patient_position), **energies)
        if self.mult_factors or self.additive or len(self.inputs) > 1:
            raise InputError("several inputs, --mult-factors and --additive are for Interfile sinograms (.hs) only")
        listed = self.read_scan(self.inputs[0], classes, progress, memory=memory)
        return on_scanner(with_energies(listed, energies), self.scanner)


@dataclass(frozen=True)
class Grid:
    shape: Annotated[str | None, in_panel(GRID, "Voxels along each axis.", metavar="Z,Y,X")] = None
    voxel_size: Annotated[str | None, in_panel(GRID, "Voxel size in mm.", metavar="Z,Y,X")] = None

    def __bool__(self) -> bool:
        return bool(self.shape or self.voxel_size)

    def read(self, default: ImageGrid) -> ImageGrid:
        """Given only a voxel size, the grid keeps its extent."""
        with naming("--shape and --voxel-size"):
            size: Any = (
                default.voxel_size if self.voxel_size is None else listed("--voxel-size", self.voxel_size, float)
            )
            grid = replace(default, voxel_size=size)
            sizes = zip(default.shape, default.voxel_size, grid.voxel_size, strict=True)
            same_extent = [max(1, round(n * old / new)) for n, old, new in sizes]
            shape: Any = same_extent if self.shape is None else listed("--shape", self.shape, int)
            return replace(grid, shape=shape)
