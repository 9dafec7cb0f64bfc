"""The geometry in the header of an Interfile sinogram (.hs)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from multitof.errors import InputError, naming
from multitof.geometry.sinogram import Segment, SinogramLayout
from multitof.io.interfile.data_file import format_entries
from multitof.io.interfile.header import Header, standard_key
from multitof.model.kernels import MM_PER_PS, GaussianKernel
from multitof.physics.compton import ANNIHILATION_KEV
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_TOF_BINS, MAX_VIEWS, check_limit

RESOLUTION = "tof timing resolution (ps)"
GEOMETRY = "scanner geometry (blocksoncylindrical/cylindrical/generic)"
_TOF_BINS, _TOF_BIN_PS = "maximum number of (unmashed) tof time bins", "size of unmashed tof time bins (ps)"
_RING_DIFFERENCES = ("minimum ring difference per segment", "maximum ring difference per segment")
_COMPARED_KEYS = (
    "patient orientation", "patient rotation", "energy window lower level [1]", "energy window upper level [1]",
    "maximum number of non-arc-corrected bins", "default number of arc-corrected bins", "default bin size (cm)",
    "number of detector layers",
    *(
        f"number of {parts} in {direction} direction"
        for parts in ("blocks per bucket", "crystals per block", "crystals per singles unit")
        for direction in ("axial", "transaxial")
    ),
)  # fmt: skip
_COMPARED_COUNTS_KEYS = (
    "study date", "study time", "image duration (sec) [1]", "image relative start time (sec) [1]",
    "radionuclide name [1]", "calibration factor",
)  # fmt: skip
# Keys that say how the values are stored. All the others describe the scan, and are handed on.
_STORAGE_KEYS = re.compile(
    r"(end of )?interfile|imaging modality|name of data file|version of keys|general (image )?data|type of data"
    r"|imagedata byte order|pet study \(general\)|pet data type|number format|number of (bytes per pixel|dimensions)"
    r"|matrix (axis label|size).*|m..imum ring difference per segment|tof (mashing factor|bin order)"
    r"|image scaling factor.*|quantification units|data (offset in bytes|starting block).*"
)


@dataclass(frozen=True)
class SinogramHeader:
    """A header, its layout, and the order in which its file stores the bins."""

    header: Header
    layout: SinogramLayout
    stored_segments: tuple[Segment, ...]
    stored_tof_bins: tuple[int, ...]
    planes_inside_views: bool

    @classmethod
    def read(cls, path: PathLike) -> "SinogramHeader":
        """The data file need not exist, so templates can be read."""
        with naming(path):
            parsed = cls.parse(Header.read(path))
            if not parsed.is_cylindrical:
                raise InputError(
                    f"'Scanner geometry' is {parsed.header.raw(GEOMETRY)}; without SIRF, only Cylindrical is supported"
                )
            return parsed

    @classmethod
    def parse(cls, header: Header) -> "SinogramHeader":
        header.check_pet()
        if (dimensions := header.integer("number of dimensions")) not in (4, 5):
            raise InputError(f"'number of dimensions' is {dimensions}, but a sinogram has 4, or 5 with TOF")
        labels = [header.word(f"matrix axis label [{axis}]") for axis in range(1, dimensions + 1)]
        expected = ["tangential coordinate", "axial coordinate", "view", "segment", "timing positions"]
        if [labels[0], *sorted(labels[1:3]), *labels[3:]] != expected[:dimensions]:
            raise InputError(f"'matrix axis label' gives the order {labels}, which STIR does not use")
        axial_axis, view_axis = (labels.index(name) + 1 for name in expected[1:3])
        segments = _segments(header, axial_axis)
        tof_bins = header.integer("matrix size [5]") if dimensions == 5 else 1
        check_limit("TOF bins", tof_bins, MAX_TOF_BINS)
        layout = _layout(header, segments, header.integer(f"matrix size [{view_axis}]"), tof_bins)
        order = tuple(range(tof_bins))
        if "tof bin order" in header:
            order = tuple(position + tof_bins // 2 for position in header.integers("tof bin order"))
            if sorted(order) != list(range(tof_bins)):
                raise InputError("'TOF bin order' must list every timing position once")
        return cls(header, layout, segments, order, axial_axis == 2)

    @property
    def is_cylindrical(self) -> bool:
        return self.header.word(GEOMETRY, "cylindrical") == "cylindrical"

    def kernel(self) -> GaussianKernel:
        self.layout.require_tof()
        _require_scanner_keys(self.header, RESOLUTION)
        with naming(f"'{RESOLUTION}'"):
            return GaussianKernel(self.header.number(RESOLUTION))

    def energies(self) -> dict[str, Any]:
        """The `energy_window_kev` and `energy_resolution`. STIR writes 0 or −1 where it knows none."""
        low, high = (
            self.header.number(f"{key} [1]" if f"{key} [1]" in self.header else key, 0.0)
            for key in ("energy window lower level", "energy window upper level")
        )
        at_kev = self.header.number("reference energy (in kev)", ANNIHILATION_KEV)
        resolution = self.header.number("energy resolution", 0.0) * math.sqrt(max(at_kev, 0) / ANNIHILATION_KEV)
        return {
            "energy_window_kev": (low, high) if 0 < low < ANNIHILATION_KEV < high else None,
            "energy_resolution": resolution if 0 < resolution < 1 else None,
        }

    def differences(self, other: "SinogramHeader", *, of_counts: bool) -> list[str]:
        """What STIR compares besides the bins. Factors and additive terms are often made without a time frame."""
        found = []
        for key in _COMPARED_KEYS + _COMPARED_COUNTS_KEYS * of_counts:
            if key in self.header and key in other.header:
                ours, theirs = self.header.word(key), other.header.word(key)
                if not _are_same(ours, theirs) and not {ours, theirs} & {"-1", "unknown"}:
                    found.append(f"'{key}' is {theirs} and {ours}")
        return found

    def entries(self, layout: SinogramLayout | None = None, fwhm_ps: float | None = None) -> list[tuple[str, str]]:
        """The header of a file that we write, for this layout or one with fewer segments or no TOF."""
        layout = layout or self.layout
        segments = sorted(layout.segments)
        axes = [
            ("tangential coordinate", str(layout.tangential_bins)),
            ("view", str(layout.total_views)),
            ("axial coordinate", _braces([segment.planes for segment in segments])),
            ("segment", str(len(segments))),
        ]
        if layout.tof_bin_mm is not None:
            axes.append(("timing positions", str(layout.tof_bins)))
        entries = [*format_entries("Emission"), ("number of dimensions", str(len(axes)))]
        for axis, (label, size) in reversed(list(enumerate(axes, 1))):
            entries += [(f"matrix axis label [{axis}]", label), (f"!matrix size [{axis}]", size)]
        if layout.tof_bin_mm is not None:
            entries.append(
                ("TOF mashing factor", str(round(layout.tof_bin_mm / MM_PER_PS / self.header.number(_TOF_BIN_PS))))
            )
        for key, differences in zip(_RING_DIFFERENCES, zip(*segments, strict=True), strict=False):
            entries.append((key, _braces(differences)))
        for key, value in self.header.entries:
            if not (
                _STORAGE_KEYS.fullmatch(standard_key(key)) or (fwhm_ps is not None and standard_key(key) == RESOLUTION)
            ):
                entries.append((key, re.sub(r"^([+-]?\d+),(\d+)$", r"\1.\2", value)))
                if fwhm_ps is not None and standard_key(key) == _TOF_BIN_PS:
                    entries.append(("TOF timing resolution (ps)", f"{fwhm_ps:.8g}"))
        return entries


def _are_same(one: str, other: str) -> bool:
    try:
        return math.isclose(float(one), float(other), rel_tol=1e-3, abs_tol=1e-6)
    except ValueError:
        return one == other


def _braces(numbers: Sequence[int]) -> str:
    return "{ " + ",".join(map(str, numbers)) + "}"


def _segments(header: Header, axial_axis: int) -> tuple[Segment, ...]:
    keys = (*_RING_DIFFERENCES, f"matrix size [{axial_axis}]")
    count = header.integer("matrix size [4]")
    for key in keys:
        if len(header.integers(key)) != count:
            raise InputError(f"'{key}' has {len(header.integers(key))} values for {count} segments")
    segments = tuple(map(Segment, *(header.integers(key) for key in keys)))
    if any(low.max_difference >= high.min_difference for low, high in pairwise(sorted(segments))):
        raise InputError("the ring differences of two segments overlap")
    return segments


def _require_scanner_keys(header: Header, *keys: str) -> None:
    if missing := [f"'{key}'" for key in keys if key not in header]:
        raise InputError(
            f"the header lacks {', '.join(missing)}. STIR takes such keys from the scanner's name, but multitof has no "
            "list of scanners. Add them, or let STIR write the sinogram again, which does that: "
            "STIR.AcquisitionData('old.hs').write('new.hs')"
        )


def _layout(header: Header, segments: tuple[Segment, ...], views: int, tof_bins: int) -> SinogramLayout:
    check_limit("views", views, MAX_VIEWS)
    tof_bin_mm = None
    if tof_bins > 1:
        mashing = header.integer("tof mashing factor", 1)
        _require_scanner_keys(header, _TOF_BINS, _TOF_BIN_PS)
        if header.integer(_TOF_BINS) // mashing != tof_bins:
            raise InputError(f"'matrix size [5]' is {tof_bins}; it must be '{_TOF_BINS}' over 'TOF mashing factor'")
        tof_bin_mm = mashing * header.number(_TOF_BIN_PS) * MM_PER_PS
    _require_scanner_keys(
        header, "inner ring diameter (cm)", "number of detectors per ring", "number of rings",
        "distance between rings (cm)", "average depth of interaction (cm)",
    )  # fmt: skip
    radius_mm, detectors = 5 * header.number("inner ring diameter (cm)"), header.integer("number of detectors per ring")
    depth_mm = 10 * header.number("average depth of interaction (cm)")
    default_bin_mm = 10 * header.number("default bin size (cm)", 0.0)
    if default_bin_mm <= 0:
        default_bin_mm = math.pi * (radius_mm + depth_mm) / detectors
    # STIR takes data to be arc-corrected if the header does not say.
    is_arc_corrected = "arc correct" in (header.word("applied corrections", "").strip("{} ") or "arc correction")
    central_bin_mm = 10 * header.number("effective central bin size (cm)", 0.0)
    return SinogramLayout(
        rings=header.integer("number of rings"),
        detectors_per_ring=detectors,
        inner_radius_mm=radius_mm,
        interaction_depth_mm=depth_mm,
        ring_spacing_mm=10 * header.number("distance between rings (cm)"),
        view_offset_deg=header.number("view offset (degrees)", 0.0),
        segments=tuple(sorted(segments, key=lambda s: (abs(s.mean_difference), s.mean_difference < 0))),
        total_views=views,
        views=tuple(range(views)),
        tangential_bins=header.integer("matrix size [1]"),
        arc_bin_mm=(central_bin_mm if central_bin_mm > 0 else default_bin_mm) if is_arc_corrected else None,
        default_bin_mm=default_bin_mm,
        tof_bins=tof_bins,
        tof_bin_mm=tof_bin_mm,
        bed_position_mm=tuple(
            header.number(f"start {axis} bed position (mm)", 0.0) for axis in ("horizontal", "vertical")
        ),
    )
