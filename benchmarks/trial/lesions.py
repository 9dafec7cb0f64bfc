"""What an image keeps of lesions: their contrast, the noise around them, and how well a model observer sees them."""

import numpy as np
from scipy import ndimage

import multitof as mt
from multitof.geometry.resample import FWHM_PER_SIGMA
from multitof.simulation.phantom import ball_share
from trial.lesion_scans import lesion_scene

OSEM_SUBSETS, MOST_OSEM_UPDATES = 4, 200
# The channels are differences of Gaussians of these FWHMs, in lesion diameters.
CHANNEL_WIDTHS = (0.25, 0.5, 1, 2, 4)


class Reader:
    """It reads the images of one scene. A lesion's reading is its mean, less that of the shell around it."""

    def __init__(self, scene):
        self._scene, self._grid, self._weights = scene, scene.scans[1].grid, {}
        for kind, centre_mm, diameter_mm in scene.sites:
            ball = ball_share(self._grid, centre_mm, diameter_mm / 2)
            shell = ball_share(self._grid, centre_mm, diameter_mm) - ball
            self._weights[kind] = self._weights.get(kind, 0) + ball / ball.sum() - shell / shell.sum()
        self._small = [site for site in scene.sites if site.kind == "small"]

    def readings(self, difference):
        return {kind: float(np.vdot(difference, weights)) for kind, weights in self._weights.items()}

    def noise(self, image):
        """The voxels' RMS error, over the mean activity."""
        tissue = self._scene.tissue[self._scene.core]
        return float(np.sqrt(np.mean((image[self._scene.core] - tissue) ** 2)) / tissue.mean())

    def detectability(self, present, absent):
        """d′ of a channelised Hotelling observer that knows the place. Any texture counts as noise.

        A nonlinear method may smooth the background and not the lesions, so the spread of both counts.
        """
        centres_mm = np.array([site.centre_mm for site in self._small])
        places = ((centres_mm - self._grid.first_voxel_mm) / self._grid.voxel_size).T[::-1]
        without = self._channels(absent)
        on_lesions, on_none = (
            np.array([ndimage.map_coordinates(channel, places, order=1) for channel in channels])
            for channels in (self._channels(present), without)
        )
        signal = (on_lesions - on_none).mean(axis=1)
        covariance = (np.cov(on_lesions) + np.cov(without[:, self._scene.core])) / 2
        return float(np.sqrt(signal @ np.linalg.solve(covariance, signal)))

    def _channels(self, image):
        """Each Gaussian averages within the body alone, so that its edge is not taken for noise."""
        voxels, body = self._small[0].diameter_mm / self._grid.voxel_size[2], np.float32(self._scene.tissue > 0)
        sigmas = np.multiply(CHANNEL_WIDTHS, voxels / FWHM_PER_SIGMA)
        means = [ndimage.gaussian_filter(image * body, s) / (ndimage.gaussian_filter(body, s) + 1e-6) for s in sigmas]
        return -np.diff(means, axis=0)


def converged(scan):
    """480 updates in subsets, and 8 of MLEM to take out their noise."""
    start = mt.reconstruct(scan, "decomp-mlem", 30, subsets=16, check=False).image
    return mt.reconstruct(scan, "decomp-mlem", 8, initial=start, check=False).image


def osem_iterates(scan, updates):
    images = []
    iterations = min(updates, MOST_OSEM_UPDATES) // OSEM_SUBSETS
    mt.reconstruct(
        scan, "decomp-mlem", iterations, subsets=OSEM_SUBSETS, check=False, callback=lambda _, x: images.append(x)
    )
    return images


def lesions(seed, with_self_tuning):
    """For each method, the share of the converged contrast by level and kind, the noise and d′.

    OSEM is taken at the default's contrast, between two of its iterations. That comes from the small lesions'
    change from cold to 4:1, which has the least noise. d′ is that of the small 2:1 lesions.
    """
    scene = lesion_scene(seed)
    scans, reader = scene.scans, Reader(scene)
    ends = {level: converged(scans[level]) for level in (0, 1, 4)}
    full = {level: reader.readings(ends[level] - ends[1]) for level in (0, 4)}
    full[2] = {kind: reading / 3 for kind, reading in full[4].items()}  # A converged image is linear.

    def figures(images):
        differences = {level: image - images[1] for level, image in images.items() if level != 1}
        contrast = {
            str(level): {kind: value / full[level][kind] for kind, value in reader.readings(difference).items()}
            for level, difference in differences.items()
        }
        detectability = reader.detectability(images[2], images[1])
        return {"contrast": contrast, "noise": reader.noise(images[1]), "detectability": detectability}

    results = {level: mt.reconstruct(scan, check=False) for level, scan in scans.items()}
    record = {"default": figures({level: result.image for level, result in results.items()})}
    settings, wanted = results[1].settings, reader.readings(results[4].image - results[0].image)["small"]
    updates = 2 * settings["iterations"] * settings["subsets"] + 2 * OSEM_SUBSETS
    iterates = {level: osem_iterates(scan, updates) for level, scan in scans.items()}
    pairs = zip(iterates[4], iterates[0], strict=True)
    curve = np.maximum.accumulate([reader.readings(a - b)["small"] for a, b in pairs])
    place = np.interp(wanted, curve, np.arange(len(curve)))
    low, high = int(place), min(int(place) + 1, len(curve) - 1)
    record["OSEM"] = figures({k: each[low] + (place - low) * (each[high] - each[low]) for k, each in iterates.items()})
    if with_self_tuning:
        # The guide has the texture and the outline, and no lesion.
        for name, guide in (("self-tuned", None), ("guided", scene.tissue)):
            tuned = {k: mt.reconstruct(scans[k], self_tune=True, guide=guide, check=False).image for k in scans}
            record[name] = figures(tuned)
    plan = {key: settings[key] for key in ("iterations", "subsets", "lesion")}
    return {"methods": record, "plan": plan, "osem_updates": OSEM_SUBSETS * (1 + place), "about": scene.about}
