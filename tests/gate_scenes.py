"""The GATE reference scan, and the figures that judge its image."""

from dataclasses import replace

import numpy as np

import multitof as mt
from multitof.model.kernels import MM_PER_PS

TRUE, DELAYED = 0, 3


def scanner():
    layout = replace(mt.load_scanner("small").layout, crystal_depth_mm=20, crystal_material="BGO")
    return replace(mt.Scanner.from_layout(layout), energy_window_kev=(425, 650), energy_resolution=0.12)


def scans(shared):
    """The raw prompts with their delayeds, and the true events alone."""
    folder, detector = shared / "reference" / "gate_bgo", scanner()
    table, attenuation = dict(np.load(folder / "events.npz")), mt.load_attenuation(folder / "attenuation.nii.gz")
    crystals, kind = np.column_stack([table["crystal1"], table["crystal2"]]), table["kind"]
    events = mt.Events.from_crystals(detector.positions_mm, crystals, table["dt"] * MM_PER_PS, table["label"])
    raw = mt.Scan(
        events=events[kind != DELAYED], delayeds=events[kind == DELAYED], scanner=detector, grid=attenuation.grid,
        classes=mt.load_classes(folder / "classes.toml")[0], attenuation_per_mm=attenuation,
    )  # fmt: skip
    return raw, replace(raw, events=events[kind == TRUE], delayeds=None)


def figures(shared, scan, trues):
    regions = np.load(shared / "reference" / "gate_bgo" / "regions.npz")
    image, ideal = (mt.reconstruct(item, "decomp-mlem", 8, subsets=3).image for item in (scan, trues))
    mean = {name: image[mask].mean() for name, mask in regions.items()}
    return {
        "hot": mean["hot"] / mean["background"],
        "cold": mean["cold"] / mean["background"],
        "centre / rim": mean["centre"] / mean["rim"],
        "level": mean["background"] / ideal[regions["background"]].mean(),
    }


def default_beside_osem(shared, scan):
    """The rods over the background in the default image, and the cold one in OSEM's at the same noise."""
    regions, curve = dict(np.load(shared / "reference" / "gate_bgo" / "regions.npz")), []

    def noise_and_rods(image):
        background = image[regions["background"]]
        return (
            np.array([background.std(), *(image[regions[rod]].mean() for rod in ("hot", "cold"))]) / background.mean()
        )

    mt.reconstruct(
        scan, "decomp-mlem", 20, subsets=4, check=False, callback=lambda _, x: curve.append(noise_and_rods(x))
    )
    (noise, hot, cold), (noises, _, colds) = noise_and_rods(mt.reconstruct(scan).image), np.transpose(curve)
    assert noises[0] < noise < noises[-1]
    return {"noise": noise, "hot": hot, "cold": cold, "OSEM's cold": np.interp(noise, noises, colds)}


def assert_quantitative(found):
    assert abs(found["hot"] / 4 - 1) < 0.07 and found["cold"] <= 0.09, found
    # The "trues" are all events within 12 mm of their decay. About 6 % of them are scatter, which `correct` takes off.
    assert abs(found["centre / rim"] - 1) < 0.03 and abs(found["level"] - 0.94) < 0.02, found
