"""Put back the rare things that a fit to the common voxel flattens: lesions, and the activity of hot regions.

Neither step is worth much in PSNR. They are there for what is measured in an image. `late` is a late iterate, which is
noisy but nearly unbiased. Images are in units of the object's mean.
"""

from multitof.algorithms.trusting_filters import TrustingFilters
from multitof.support.arrays import Array, library_of

_DETAIL_SIGMA, _SURROUND_SIGMA = 1.0, 3.5
# In standard deviations of the noise: a detail comes back wholly at the first, and without a limit at the second.
_LIKELY, _SURE, _MOST_DOUBTFUL_CONTRAST = 4.0, 6.0, 0.25
_HOT_QUANTILE, _HOT_OVER_MEDIAN = 0.9, 1.3
_LEAST_LEVEL = 0.05


def with_lesions(image: Array, late: Array, filters: TrustingFilters, inside: Array) -> Array:
    """A detail comes back as far as it stands out of the noise. Unless it is sure, it cannot make a strong contrast."""
    xp = library_of(image)
    detail, surround = filters.average(late - image, _DETAIL_SIGMA), filters.average(image, _SURROUND_SIGMA)
    # Noise grows with the level and falls with the sensitivity. Poisson's has a long upper tail, so a peak is judged
    # by the noise at its own level. The median detail sets the scale.
    size = xp.abs(detail) * xp.sqrt(filters.trust / xp.maximum(surround + xp.maximum(detail, 0), _LEAST_LEVEL))
    deviations = size / (1.48 * float(xp.median(size[inside])) or 1.0)
    likely, sure = (xp.clip((deviations - low) / (high - low), 0, 1) for low, high in ((0, _LIKELY), (_LIKELY, _SURE)))
    low, high = ((1 + sign * _MOST_DOUBTFUL_CONTRAST) * surround - image for sign in (-1, 1))
    return image + sure * detail + (1 - sure) * xp.clip(likely * detail, xp.minimum(low, 0), xp.maximum(high, 0))


def with_hot_regions(image: Array, late: Array, filters: TrustingFilters, inside: Array) -> Array:
    """Filters spill a hot region's activity. Its mean has little noise, so it can be that of the late iterate."""
    smooth = filters.average(image, _DETAIL_SIGMA)
    median, high = library_of(image).quantile(smooth[inside], (0.5, _HOT_QUANTILE)).tolist()
    is_hot = smooth > max(high, _HOT_OVER_MEDIAN * median)
    return image + is_hot * filters.among(is_hot).average(late - image, _SURROUND_SIGMA)
