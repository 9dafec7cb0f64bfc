"""The detector's map that `normalise` draws."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from multitof.calibration.figures import save_figure
from multitof.normalisation.normalise import Normalisation
from multitof.support.atomic import PathLike


def save_detector_map(path: PathLike, found: Normalisation) -> None:
    """The efficiencies on the unrolled detector, their histogram, and the geometric factors."""
    scanner, figure = found.scanner, Figure(figsize=(12, 7), layout="constrained")
    panels = figure.subplot_mosaic("MM;HG", height_ratios=(3, 2))
    x, y, z = scanner.positions_mm.T
    angle_deg, values = np.degrees(np.arctan2(y, x)), scanner.efficiencies.sum(axis=1)
    live = values > 0
    half_deg, half_mm = np.degrees(scanner.spacing_mm() / np.hypot(x, y).clip(1)) / 2, scanner.spacing_mm() / 2
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    corners = np.column_stack([angle_deg, z])[:, None] + signs * np.column_stack([half_deg, 0 * z + half_mm])[:, None]
    cells = PolyCollection(list(corners[live]), array=values[live], cmap="viridis", antialiased=False)
    cells.set_clim(*np.quantile(values[live], [0.005, 0.995]))
    panels["M"].add_collection(cells)
    panels["M"].autoscale_view()
    for name, crystals, marker, colour in (("dead", found.dead, "x", "black"), ("hot", found.hot, "^", "red")):
        panels["M"].plot(angle_deg[crystals], z[crystals], marker, color=colour, label=f"{len(crystals):,} {name}")
    panels["M"].set(xlabel="angle from +x (degrees)", ylabel="z (mm)")
    panels["M"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    figure.colorbar(cells, label="efficiency", pad=0.01)
    panels["H"].hist(values[live], 60, color="tab:blue")
    panels["H"].set(xlabel="efficiency", ylabel="crystals")
    for name, table in (("radial", scanner.radial_factors), ("oblique", scanner.oblique_factors)):
        shown = np.ones(2) if table is None else table
        panels["G"].plot(np.linspace(0, 1, len(shown)), shown, label=name + " (level)" * (table is None))
    panels["G"].set(xlabel="a line's offset over the radius, or its axial reach over the length", ylabel="factor")
    panels["G"].legend(frameon=False)
    save_figure(figure, path)
