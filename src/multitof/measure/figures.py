"""Draw each measurement into a matplotlib figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from multitof.geometry.grid import Image
from multitof.io.describe import printable
from multitof.measure.regions import Disc, ring

_MARK = "#D55E00"


def draw_spheres(image: Image, axis: int, discs: list[Disc], table: dict[str, Any], figure: Any) -> None:
    """`discs` begin with the six spheres."""
    picture, curves = figure.subplots(1, 2)
    plane = round(np.mean([disc.plane for disc in discs[:6]]))
    outlines = [disc for disc in discs[6:] if abs(disc.plane - plane) <= 1]
    _show(picture, image, axis, image.values[plane], discs[0].centre_mm[1:] / 2 + discs[3].centre_mm[1:] / 2, 170)
    for disc in discs[:6] + outlines:
        _, y_mm, x_mm = (disc.centre_mm + ring(disc.diameter_mm / 2, np.linspace(0, 2 * np.pi))).T
        picture.plot(x_mm, y_mm, color=_MARK, linewidth=0.8)
    for name in ("contrast", "variability"):
        curves.plot(table["diameter_mm"], table[f"{name}_percent"], "o-", label=name)
    curves.set(xlabel="diameter (mm)", ylabel="%", xticks=table["diameter_mm"])
    curves.legend()


def draw_rods(image: Image, axis: int, sections: dict[str, list[Any]], figure: Any) -> None:
    _, y_mm, x_mm = image.grid.axes_mm()
    for panel, (name, regions) in zip(figure.subplots(1, 3), sections.items(), strict=True):
        mask, planes = np.zeros(image.grid.shape[1:]), regions[0][0].ravel()
        for _, rows, columns in regions:
            mask[rows[len(rows) // 2], columns[len(rows) // 2]] = 1
        rows, columns = np.nonzero(mask)
        _show(panel, image, axis, image.values[planes].mean(axis=0), (y_mm[rows].mean(), x_mm[columns].mean()), 22)
        panel.contour(x_mm, y_mm, mask, [0.5], colors=_MARK, linewidths=0.8)
        panel.set_title(name)


def _show(panel: Any, image: Image, axis: int, values: np.ndarray, middle_mm: Any, reach_mm: float) -> None:
    (y_mm, x_mm), (_, down, across) = middle_mm, np.roll(list("zyx"), -axis)
    panel.pcolormesh(*image.grid.axes_mm()[:0:-1], values, cmap="gray_r", vmin=0)
    panel.set(xlim=(x_mm - reach_mm, x_mm + reach_mm), ylim=(y_mm + reach_mm, y_mm - reach_mm), aspect=1)
    panel.set(xlabel=f"{across} (mm)", ylabel=f"{down} (mm)")


def draw_profiles(sources: Sequence[Any], directions: Sequence[str], figure: Any) -> None:
    for axis, panel in enumerate(figure.subplots(1, 3, sharey=True)[::-1]):
        for source in sources:
            profile, (z_mm, y_mm, x_mm) = source.profiles[axis], source.centre_mm.round() + 0.0
            places_mm = (np.arange(len(profile)) - len(profile) // 2) * source.steps_mm[axis]
            panel.plot(places_mm, profile / np.nanmax(profile), ".-", label=f"({x_mm:g}, {y_mm:g}, {z_mm:g}) mm")
        panel.set(title=directions[axis], xlabel="mm from the peak", yticks=[0, 0.1, 0.5, 1])
        panel.grid(axis="y")
    panel.legend(fontsize="small")


def draw_timing(peaks: Sequence[tuple[str, Any]], figure: Any) -> None:
    shown = [(name, peak) for name, peak in peaks if np.isfinite(peak.row["fwhm_ps"])]
    rows = int(np.ceil(len(shown) / 4))
    figure.set_figheight(1 + 3.5 * rows)
    for index, (name, peak) in enumerate(shown, 1):
        panel, fwhm_ps = figure.add_subplot(rows, min(len(shown), 4), index), peak.row["fwhm_ps"]
        is_near = np.abs(peak.errors_ps - peak.row["median_ps"]) < np.fmax(2 * fwhm_ps, peak.row["fwtm_ps"])
        panel.plot(peak.errors_ps[is_near], peak.counts[is_near], ".-")
        for share in (0.5, 0.1):
            panel.axhline(share * peak.counts.max(), color=_MARK, linewidth=0.8)
        panel.set(title=f"{printable(name)[:24]}: {fwhm_ps:.0f} ps", xlabel="timing error (ps)", ylabel="trues")


def draw_rates(table: dict[str, Any], miss_mm: np.ndarray, strip_mm: Any, figure: Any) -> None:
    curves, distances = figure.subplots(1, 2)
    has_activity = np.isfinite(table["activity_mbq"]).all()
    across = table["activity_mbq" if has_activity else "prompts_per_s"]
    order = np.argsort(across)
    for name in ("prompts", "trues", "randoms", "scatter", "NECR"):
        curves.plot(across[order], table[f"{name.lower()}_per_s"][order], ".-", label=name)
    curves.set(xlabel="activity (MBq)" if has_activity else "prompts a second", ylabel="counts a second")
    curves.legend()
    counts = distances.hist(miss_mm, strip_mm * np.linspace(-6.125, 6.125, 50), histtype="step")[0]
    distances.plot([-strip_mm, strip_mm], counts[[20, 28]], "o-", color=_MARK, label="the trues lie above this")
    distances.set(xlabel="distance from the source (mm)", ylabel="a sample of the last scan's prompts")
    distances.set_ylim(0, 3 * max(counts[20], counts[28], counts.max() / 100))
    distances.legend()
