"""Three slices that show the object, whatever it is, under the outline of its attenuation map."""

from typing import Any

import numpy as np
from scipy import ndimage

from multitof.evaluation.plotting import VIEW_AXES, add_colour_bar, new_figure, save_figure, show_slice
from multitof.geometry.grid import Image
from multitof.geometry.resample import resample
from multitof.physics.materials import WATER_PER_MM
from multitof.support.atomic import PathLike

# Black lies this far above the level below which this share of the activity is. Specks hold too little to count.
_HEADROOM, _ACTIVITY_SHARE = 1.5, 0.75
# The shares of black that count as the object, and as its core.
_VISIBLE, _BRIGHT = 0.05, 0.3
# Between air and lung, and between lung and soft tissue.
_OUTLINES_PER_MM, _OUTLINE_COLOUR = (0.15 * WATER_PER_MM, 0.65 * WATER_PER_MM), "#D55E00"


def save_preview(
    path: PathLike, image: Image, title: str, attenuation_per_mm: Image | None = None, units: str | None = None
) -> None:
    values, grid = image.values, image.grid
    black, smooth = _black_level(values), ndimage.gaussian_filter(values, 1.0)
    reference = min(black, float(smooth.max()))
    centre = _centre(smooth * (smooth >= _BRIGHT * reference))
    shown = smooth > _VISIBLE * reference
    if attenuation_per_mm is not None:
        shown |= resample(attenuation_per_mm, grid) > _OUTLINES_PER_MM[0]
    figure, axes = new_figure(1, 3, (3.6, 3.3))
    for normal, (panel, view) in enumerate(zip(axes[0], VIEW_AXES, strict=True)):
        picture = show_slice(panel, values.take(centre[normal], axis=normal), grid, view, black, shown)
        panel.set_title(f"{view}, {'zyx'[normal]} = {(at_mm := grid.axes_mm()[normal][centre[normal]]):.1f} mm")
        if attenuation_per_mm is not None:
            _outline(panel, attenuation_per_mm, normal, at_mm)
    add_colour_bar(figure, picture, axes, f"activity ({units or 'relative units'})")
    save_figure(figure, path, title)


def _black_level(values: np.ndarray) -> float:
    if not len(rising := np.sort(values[values > 0])):
        return 1.0
    activity = np.cumsum(rising, dtype=np.float64)
    return float(min(_HEADROOM * rising[np.searchsorted(activity, _ACTIVITY_SHARE * activity[-1])], rising[-1]))


def _centre(core: np.ndarray) -> tuple[int, ...]:
    """The centre of mass, or the peak if the slices through that would miss the object, as between two sources."""
    if not core.any():
        return tuple(count // 2 for count in core.shape)
    middle = tuple(round(place) for place in ndimage.center_of_mass(core))
    is_met = all(core.take(place, axis).any() for axis, place in enumerate(middle))
    return middle if is_met else tuple(map(int, np.unravel_index(core.argmax(), core.shape)))


def _outline(panel: Any, attenuation_per_mm: Image, normal: int, at_mm: float) -> None:
    """A border of air closes the outline where the map ends."""
    grid, limits = attenuation_per_mm.grid, {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    places_mm = [
        np.r_[axis[0] - size, axis, axis[-1] + size] for axis, size in zip(grid.axes_mm(), grid.voxel_size, strict=True)
    ]
    plane = np.pad(attenuation_per_mm.values, 1).take(np.abs(places_mm.pop(normal) - at_mm).argmin(), normal)
    if levels := [level for level in _OUTLINES_PER_MM if level < plane.max()]:
        panel.contour(*places_mm[::-1], plane, levels, colors=_OUTLINE_COLOUR, linewidths=0.7)
    panel.plot([], [], color=_OUTLINE_COLOUR, linewidth=0.7, label="the attenuation map's outline")
    panel.set(**limits)
