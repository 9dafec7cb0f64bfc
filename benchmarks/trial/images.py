"""The figures of a case's images."""

import numpy as np
from scipy import ndimage

import multitof as mt

# A large region holds this share of the activity that is judged.
LARGE = 0.1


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
    """Its share of the nuclei's activity, and the width of a point or a line over that after 30 iterations of MLEM."""
    activity, nuclei, source = (case.truth.get(name) for name in ("activity", "nuclei", "source"))
    record = {"nuclei": None, "width": None}
    if nuclei is not None:
        record["nuclei"] = float(mt.reconstruct(scan, check=False).image[nuclei].sum() / activity[nuclei].sum())
    if source is not None:
        own, mlem = (mt.reconstruct(scan, *how, check=False).image for how in ((), ("decomp-mlem", 30)))
        record["width"] = _width_voxels(own * source) / _width_voxels(mlem * source)
    return record


def _width_voxels(image):
    """The RMS distance from the source's middle, across the axis."""
    across = image.sum(axis=0)
    squares = sum(
        (axis - at) ** 2 for axis, at in zip(np.indices(across.shape), ndimage.center_of_mass(across), strict=True)
    )
    return float(np.sqrt(np.average(squares, weights=across)))
