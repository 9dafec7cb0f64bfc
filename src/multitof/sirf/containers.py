"""The geometry and the values of SIRF's containers, in our terms."""

import math
import os
import re
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sirf import STIR

from multitof.errors import InputError, naming
from multitof.geometry.grid import ImageGrid
from multitof.geometry.sinogram import SinogramLayout
from multitof.io.interfile.header import Header
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.kernels import GaussianKernel
from multitof.model.sinograms import Sinogram


def check_container(name: str, container: object, kind: type) -> None:
    if not isinstance(container, kind) or getattr(container, "handle", None) is None:
        raise InputError(f"{name} must be a filled sirf.STIR.{kind.__name__}, not a {type(container).__name__}")


def as_list(items: Any) -> list[Any]:
    """One class needs no list."""
    return list(items) if isinstance(items, list | tuple) else [items]


def values_of(container: Any) -> np.ndarray:
    """A view where SIRF offers one, and otherwise a copy. Keep the container alive while it is in use."""
    return np.asarray(container) if getattr(container, "supports_array_view", False) else container.as_array()


def filled_like(template: Any, values: np.ndarray) -> Any:
    """A new SIRF image or sinogram with the geometry of `template`, which holds the array `values`."""
    container = template.get_uniform_copy(0)
    container.fill(values)
    return container


def grid_of(image: STIR.ImageData) -> ImageGrid:
    with warnings.catch_warnings():
        # SIRF doubts the patient coordinates on every call. We undo them below, so that does not matter.
        warnings.filterwarnings("ignore", "geometrical info")
        info = image.get_geometrical_info()
    # The offset is in patient coordinates, whose axes are the scanner's up to sign.
    x, y, z = (np.diag(info.get_direction_matrix()) * info.get_offset()).tolist()
    (nz, ny, nx), (dz, dy, dx) = image.dimensions(), image.voxel_sizes()
    return ImageGrid((nz, ny, nx), (dz, dy, dx), (x + (nx - 1) / 2 * dx, y + (ny - 1) / 2 * dy, z))


def header_of(data: STIR.AcquisitionData) -> SinogramHeader:
    """The header of the whole sinogram, even if `data` is a subset, rebuilt from SIRF's description."""
    info = data.get_info()

    def after(label: str) -> str:
        if (match := re.search(rf"{label}[ \t]*\n?(.*)", info)) is None:
            raise InputError(f"SIRF's description of the sinogram lacks '{label}'; is it PET data?")
        return match[1].strip()

    differences = re.findall(r"\((-?\d+),(-?\d+)\)", after("ring differences per segment:"))
    scanner = Header.parse(info[info.index("Scanner parameters") : info.index("TOF mashing factor in data")])
    is_arc_corrected = "ProjDataInfoCylindricalArcCorr" in info
    axes = {
        "tangential coordinate": after("Number of tangential positions:"),
        "axial coordinate": "{" + ",".join(re.findall(r"\d+", after("axial positions per seg:"))) + "}",
        "view": after("Number of Views:"),
        "segment": str(len(differences)),
        "timing positions": after("Number of TOF positions in data:"),
    }
    entries = [
        ("originating system", scanner.raw("scanner type") if "scanner type" in scanner else "unknown"),
        ("applied corrections", "{arc correction}" if is_arc_corrected else "{None}"),
        ("number of dimensions", "5"),
        ("TOF mashing factor", after("TOF mashing factor in data:")),
        ("minimum ring difference per segment", "{" + ",".join(low for low, _ in differences) + "}"),
        ("maximum ring difference per segment", "{" + ",".join(high for _, high in differences) + "}"),
        *scanner.entries,
    ]
    for axis, (label, size) in enumerate(axes.items(), 1):
        entries += [(f"matrix axis label [{axis}]", label), (f"matrix size [{axis}]", size)]
    if is_arc_corrected:
        bin_mm = float(after("tangential sampling :="))
        entries.append(("effective central bin size (cm)", repr(bin_mm / 10)))
    # Vendors' normalisation models correct for dead time and decay over the frame.
    if (frame := re.search(r"all in secs: (\S+) - \S+ \((\S+)\)", info)) and float(frame[2]) > 0:
        entries += [
            ("number of time frames", "1"),
            ("image relative start time (sec)[1]", frame[1]),
            ("image duration (sec)[1]", frame[2]),
        ]
    entries += re.findall(r"(number of energy windows|energy window \w+ level\[1\]) *:= *([1-9]\S*)", info)
    return SinogramHeader.parse(Header(entries))


def header_kernel(data: STIR.AcquisitionData) -> GaussianKernel:
    """The Gaussian that STIR would use for the sinogram `data`: that of its `TOF timing resolution (ps)`."""
    check_container("data", data, STIR.AcquisitionData)
    return header_of(data).kernel()


def blank_sinogram(
    header: SinogramHeader, layout: SinogramLayout, fwhm_ps: float | None = None
) -> STIR.AcquisitionData:
    """Zeros for the header's scanner. SIRF can set a timing resolution only by reading a header."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "blank.hs")
        start = [("!INTERFILE", ""), ("!imaging modality", "PT"), ("name of data file", "blank.s")]
        path.write_text(str(Header([*start, *header.entries(layout, fwhm_ps), ("!END OF INTERFILE", "")])))
        path.with_suffix(".s").touch()
        os.truncate(path.with_suffix(".s"), 4 * math.prod(layout.shape) // len(layout.views) * layout.total_views)
        whole = STIR.AcquisitionData(str(path))
        if layout.views != tuple(range(layout.total_views)):
            return whole.get_subset(list(layout.views))
        return whole.get_uniform_copy(0)


def layout_of(data: STIR.AcquisitionData) -> SinogramLayout:
    header = header_of(data)
    if data.dimensions()[2] == header.layout.total_views:
        return header.layout
    return replace(header.layout, views=_views_of_subset(data, header))


def _views_of_subset(subset: STIR.AcquisitionData, header: SinogramHeader) -> tuple[int, ...]:
    """SIRF does not tell which views `get_subset` took, so project a random image and recognise them."""
    if not hasattr(STIR, "AcquisitionModelUsingParallelproj"):
        raise InputError(
            "get_subset data need a STIR that was built with parallelproj; without one, pass the whole sinogram and "
            "use the algorithms' own subsets"
        )
    layout, direct = header.layout, header.layout.planes_of(0)
    probe = STIR.ImageData()
    # It lies well inside the TOF window, so the whole sinogram needs no TOF bins, and little memory.
    voxel_mm = min(np.abs(layout.offsets_mm()).max() / 4, layout.tof_bins * (layout.tof_bin_mm or np.inf) / 24)
    probe.initialise((3, 9, 9), (layout.ring_spacing_mm * layout.rings / 3, voxel_mm, voxel_mm))
    probe.fill(np.random.default_rng(0).random((3, 9, 9)) ** 4)
    profiles = []
    for template in (subset, blank_sinogram(header, replace(layout.without_tof(), segments=layout.segments[:1]))):
        projector = STIR.AcquisitionModelUsingParallelproj()
        projector.set_up(template, probe)
        profile = projector.forward(probe).as_array()[:, direct].sum(axis=(0, 1))
        profiles.append(profile / profile.sum(axis=1, keepdims=True))
    return tuple(int(np.square(profiles[1] - view).sum(axis=1).argmin()) for view in profiles[0])


def sinogram_of(name: str, data: STIR.AcquisitionData, layout: SinogramLayout) -> Sinogram:
    """`data` on `layout`, which it must match in all but its timing resolution.

    Of a subset, only the number of views is compared: finding which they are takes a projection.
    """
    check_container(name, data, STIR.AcquisitionData)
    own = header_of(data).layout
    if data.dimensions()[2] != own.total_views:
        count = int(data.dimensions()[2])
        own = replace(own, views=layout.views if count == len(layout.views) else tuple(range(count)))
    with naming(name):
        if layout.tof_bins > 1:
            own.require_tof()
        layout.check_matches(own)
    return Sinogram.from_array(own, values_of(data), name)
