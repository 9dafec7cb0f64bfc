"""`compare`: contrast against noise over the iterations, for one scan of a NEMA phantom under more and more timing."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from multitof.evaluation.plotting import STYLES, add_colour_bar, new_figure, save_figure, show_slice
from multitof.forward.baselines import with_one_gaussian
from multitof.geometry.grid import Image
from multitof.measure.image_quality import iq_regions
from multitof.measure.nu2 import SphereRegions
from multitof.measure.nu4 import RodRegions
from multitof.measure.regions import upright
from multitof.model.scan import Scan
from multitof.reconstruction import reconstruct
from multitof.support.arrays import Array, to_numpy
from multitof.support.atomic import write_csv

FILES = ("contrast_against_noise.csv", "contrast_against_noise.png", "images_at_equal_noise.png")


class Point(NamedTuple):
    """One iterate. The first three have a value for each sphere or rod. The `picture` has a background of 1."""

    contrast_percent: np.ndarray
    error_percent: np.ndarray
    noise_percent: np.ndarray
    picture: np.ndarray


@dataclass(frozen=True, eq=False)
class Comparison:
    """`curves` has each method's iterates. Images are of equal noise in regions the size of the smallest sphere."""

    regions: SphereRegions | RodRegions
    diameters_mm: list[float]
    curves: dict[str, list[Point]]

    @property
    def equal_noise_percent(self) -> float:
        """The most that every method reaches."""
        return min(float(curve[-1].noise_percent[0]) for curve in self.curves.values())

    def iteration_at_equal_noise(self, method: str) -> int:
        """The first iterates are uneven without being noisy, so it is sought past the most even one."""
        noise = np.array([point.noise_percent[0] for point in self.curves[method]])
        first = int(noise.argmin())
        return 1 + first + int(np.abs(noise[first:] - self.equal_noise_percent).argmin())

    def lines(self) -> Iterator[str]:
        yield "contrast (%) at about equal noise"
        yield f"{'':20}{'iteration':>10}{'noise (%)':>10}" + "".join(f"{mm:8g} mm" for mm in self.diameters_mm)
        for method, curve in self.curves.items():
            point = curve[(iteration := self.iteration_at_equal_noise(method)) - 1]
            cells = (f"{value:.0f} ± {error:.0f}".rjust(11) for value, error in zip(*point[:2], strict=True))
            yield f"{STYLES[method][0]:20}{iteration:10}{point.noise_percent[0]:10.1f}" + "".join(cells)

    def save(self, folder: Path) -> None:
        table, curves, images = (folder / name for name in FILES)
        rows = (
            [method, iteration, *row]
            for method, curve in self.curves.items()
            for iteration, point in enumerate(curve, 1)
            for row in zip(self.diameters_mm, *point[:3], strict=True)
        )
        write_csv(table, ["method", "iteration", "diameter_mm", *Point._fields[:3]], rows)
        save_figure(
            self._curves_figure(), curves, "Each line follows the iterations. The bars are one standard deviation."
        )
        save_figure(self._images_figure(), images, f"At a noise of about {self.equal_noise_percent:.1f} %")

    def _curves_figure(self) -> Figure:
        figure, axes = new_figure(2, 3)
        for index, (panel, diameter_mm) in enumerate(zip(axes.ravel(), self.diameters_mm, strict=False)):
            for method, curve in self.curves.items():
                contrast, error, noise = np.array([point[:3] for point in curve])[..., index].T
                (name, colour), every = STYLES[method], max(len(curve) // 5, 1)
                panel.errorbar(
                    noise, contrast, error, color=colour, label=name, errorevery=(every - 1, every), capsize=2
                )
            panel.set(title=f"{diameter_mm:g} mm", xlabel="noise (%)", ylabel="contrast (%)")
            panel.grid(alpha=0.25)
        for panel in axes.ravel()[len(self.diameters_mm) :]:
            panel.set_axis_off()
        return figure

    def _images_figure(self) -> Figure:
        figure, axes = new_figure(1, len(self.curves), (2.9, 2.7))
        iterations = {method: self.iteration_at_equal_noise(method) for method in self.curves}
        pictures = [self.curves[method][iteration - 1].picture for method, iteration in iterations.items()]
        for panel, picture, (method, iteration) in zip(axes[0], pictures, iterations.items(), strict=True):
            shown = show_slice(panel, picture, self.regions.grid, "transaxial", float(np.quantile(pictures, 0.999)))
            panel.set_title(f"{STYLES[method][0]}\niteration {iteration}", fontsize=10)
        add_colour_bar(figure, shown, axes, "activity over the background's")
        return figure


def compare(scan: Scan, ratio: float | None, iterations: int, subsets: int, **options: Any) -> Comparison:
    """The regions are placed once, on the default image. The `options` are those of `reconstruct`."""
    runs: dict[str, dict[str, Any]] = {
        "no-tof": {"scan": scan, "algorithm": "decomp-mlem", "timing": "none"},
        "one-gaussian": {"scan": with_one_gaussian(scan), "algorithm": "decomp-mlem"},
        **{algorithm: {"scan": scan, "algorithm": algorithm} for algorithm in ("mix-mlem", "decomp-mlem", "admm")},
    }
    first = reconstruct(scan, **options)
    regions = iq_regions(image := Image(first.image, first.grid))
    diameters_mm = regions.measure(image, ratio)["diameter_mm"]
    point_of = (
        partial(_of_spheres, regions, ratio) if isinstance(regions, SphereRegions) else partial(_of_rods, regions)
    )
    curves: dict[str, list[Point]] = {method: [] for method in runs}

    def follow(method: str, _: int, values: Array) -> None:
        curves[method].append(point_of(Image(to_numpy(values), first.grid)))

    for method, run in runs.items():
        reconstruct(
            **run, iterations=iterations, subsets=subsets, check=False, callback=partial(follow, method), **options
        )
    return Comparison(regions, diameters_mm, curves)


def _of_spheres(regions: SphereRegions, ratio: Any, image: Image) -> Point:
    """A sphere's mean varies as the background regions of its size do, times the root of its level over theirs."""
    found = regions.measure(image, ratio)
    contrast, noise = np.array(found["contrast_percent"]), np.array(found["variability_percent"])
    full = np.where(regions.is_cold, -1, ratio - 1)
    error = noise * np.sqrt((1 + full * contrast / 100).clip(0)) / np.abs(full)
    plane = round(np.mean([disc.plane for disc in regions.spheres]))
    return Point(contrast, error, noise, upright(image, regions.axis).values[plane] / found["background"])


def _of_rods(regions: RodRegions, image: Image) -> Point:
    """NU 4's own deviation of each recovery."""
    found = regions.measure(image)
    recovery, deviation = (np.array(found[key], float) for key in ("recovery", "recovery_deviation_percent"))
    picture = upright(image, regions.axis).values[regions.rods[0][0].ravel()].mean(axis=0) / found["uniform_mean"]
    return Point(100 * recovery, recovery * deviation, np.full(len(recovery), found["uniformity_percent"]), picture)
