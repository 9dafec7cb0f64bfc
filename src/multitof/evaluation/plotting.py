"""What all our figures share."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from multitof.geometry.grid import ImageGrid
from multitof.support.atomic import PathLike, atomic_path

# Names, and colours that stay apart for colour-blind readers.
STYLES = {
    "no-tof": ("MLEM without TOF", "#E69F00"),
    "one-gaussian": ("MLEM, one Gaussian", "#000000"),
    "mix-mlem": ("TOF-mix MLEM", "#999999"),
    "decomp-mlem": ("TOF-decomp MLEM", "#0072B2"),
    "admm": ("TOF-decomp ADMM", "#D55E00"),
    "admm-sym": ("TOF-decomp ADMM-sym", "#009E73"),
    "admm-z": ("ADMM, z", "#56B4E9"),
    "admm-mean": ("ADMM, (x + z) / 2", "#000000"),
    "asymmetric-mlem": ("decomp MLEM, 2:1 schedule", "#CC79A7"),
    "osem": ("single-kernel OSEM", "#000000"),
    "decomp-mlem+filter": ("decomp MLEM, best post-filter", "#56B4E9"),
    "admm+filter": ("ADMM, best post-filter", "#E69F00"),
    "self-tuned": ("self-tuned", "#009E73"),
}
# The image axes (0 = z, 1 = y, 2 = x) that run down and across each view.
VIEW_AXES = {"transaxial": (1, 2), "coronal": (0, 2), "sagittal": (0, 1)}
_MARGIN_MM = 12.0


def new_figure(
    rows: int, columns: int, panel_inches: tuple[float, float] = (3.3, 2.7), **sharing: Any
) -> tuple[Figure, Any]:
    size = (max(panel_inches[0] * columns + 0.8, 6.5), panel_inches[1] * rows + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def save_figure(figure: Figure, path: PathLike, title: str = "") -> None:
    """Add the title and one legend for all labelled lines, and write a PNG."""
    if title:
        # Matplotlib's own wrapping reads dollar signs as mathematics, whatever it is told.
        shown = title.encode(errors="replace").decode()
        figure.suptitle(textwrap.fill(shown, round(10 * figure.get_figwidth())), parse_math=False)
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    if lines:
        columns = min(len(lines), 4, int(figure.get_figwidth() // 2.6))
        figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=columns, frameon=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=110)


def show_slice(
    axes: Any, values: np.ndarray, grid: ImageGrid, view: str, peak: float, around: np.ndarray | None = None
) -> Any:
    """Draw a slice to scale, face and crown upwards, zoomed to the 3D mask `around`."""
    down, across = VIEW_AXES[view]
    centres, half = grid.axes_mm(), np.divide(grid.voxel_size, 2)
    limits = {axis: (centres[axis][0] - half[axis], centres[axis][-1] + half[axis]) for axis in (down, across)}
    picture = axes.imshow(values, cmap="gray_r", vmin=0, vmax=peak, extent=(*limits[across], *limits[down][::-1]))
    for axis, (low, high) in limits.items() if around is not None and around.any() else ():
        used = centres[axis][np.unique(np.nonzero(around)[axis])]  # type: ignore[arg-type]
        limits[axis] = (max(low, used[0] - _MARGIN_MM), min(high, used[-1] + _MARGIN_MM))
    axes.set(xlim=limits[across], ylim=limits[down][::-1], xlabel=f"{'zyx'[across]} (mm)", ylabel=f"{'zyx'[down]} (mm)")
    return picture


def add_colour_bar(figure: Figure, picture: Any, axes: Sequence[Any], label: str) -> None:
    figure.colorbar(picture, ax=list(np.ravel(axes)), label=label, shrink=0.85, extend="max", pad=0.02)
