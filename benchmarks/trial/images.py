"""The figures of a case's images."""

from contextlib import suppress

import numpy as np
from common import PastThePeak
from scipy import ndimage

import multitof as mt

# A large region holds this share of the activity that is judged.
LARGE = 0.1
MAX_ITERATIONS, PATIENCE = 200, 4


def compared_image(scan, case):
    """After 16 iterations of 4 subsets, on the truth's grid."""
    image, shape = mt.reconstruct(scan, "decomp-mlem", 16, subsets=4, check=False).image, case.truth["activity"].shape
    return np.pad(image, [((whole - own) // 2,) * 2 for whole, own in zip(shape, image.shape, strict=True)])


def region_means(scan, case):
    return means_of(compared_image(scan, case), case)


def means_of(image, case):
    """There is one for each large warm region, and for lung."""
    activity = case.truth["activity"]
    least = LARGE * activity[case.truth["inside"]].sum()
    masks = {name: mask for name, mask in case.truth.items() if name not in ("activity", "inside", "nuclei")}
    # As a region of interest would, each keeps a voxel away from its edge, where its neighbours spill in.
    cores = {name: ndimage.binary_erosion(mask, np.ones((1, 3, 3))) for name, mask in masks.items()}
    return {
        name: float(image[cores[name]].mean())
        for name, mask in masks.items()
        if (mask.sum() > LARGE * case.truth["inside"].sum() if name == "lung" else activity[mask].sum() > least)
        and cores[name].sum() > mask.sum() / 5
    }


def deviations(means, reference):
    return {name: means[name] / reference[name] - 1 for name in reference}


def worst(by_region):
    """Of the warm regions."""
    return max((value for name, value in by_region.items() if name != "lung"), key=abs, default=0.0)


def default_image(scan, case):
    """Its PSNR over that of decomp MLEM's best iterate, and each one's share of the nuclei's activity."""
    inside, activity, nuclei = case.truth["inside"], case.truth["activity"], case.truth.get("nuclei")
    curve = []

    def figures(image):
        kept = None if nuclei is None else float(image[nuclei].sum() / activity[nuclei].sum())
        return float(-10 * np.log10(np.mean(np.square(image - activity)[inside]))), kept

    def score(iteration, image):
        curve.append(figures(image))
        if iteration - 1 - np.argmax([decibels for decibels, _ in curve]) >= PATIENCE:
            raise PastThePeak

    with suppress(PastThePeak):
        mt.reconstruct(scan, "decomp-mlem", MAX_ITERATIONS, callback=score, check=False)
    result = mt.reconstruct(scan, check=False)
    (best_db, mlem_kept), (own_db, kept) = max(curve), figures(result.image)
    return {"gain_db": own_db - best_db, "nuclei": kept, "mlem_nuclei": mlem_kept, "iterations": result.iterations}
