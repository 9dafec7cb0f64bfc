"""Image quality, by NU 2 or by NU 4, whichever phantom the image shows."""

from contextlib import suppress

from multitof.errors import InputError, warn
from multitof.geometry.grid import Image
from multitof.measure.measurement import Measurement
from multitof.measure.nu2 import SphereRegions, sphere_regions
from multitof.measure.nu4 import RodRegions, rod_regions
from multitof.measure.regions import NoPhantomError
from multitof.measure.voxels import own_voxels
from multitof.support.atomic import PathLike

# The overshoot of resolution modelling stays below this.
_MOST_CONTRAST_PERCENT = 125


def iq(image: Image | PathLike, ratio: float | None = None) -> Measurement:
    """NU 2's contrast, variability and lung residual, or NU 4's uniformity, recovery and spill-over.

    Args:
        image: Of either phantom, anywhere and turned in any way about its axis. A file is not interpolated, if oblique.
        ratio: For NU 2, the hot spheres' concentration over the background's.
    """
    image = own_voxels(image)
    found = iq_regions(image).measure(image, ratio)
    if "contrast_percent" in found.table and max(found["contrast_percent"]) > _MOST_CONTRAST_PERCENT:
        warn(f"the contrast reaches {max(found['contrast_percent']):.0f} %; was the ratio really {ratio:g}?")
    return found


def iq_regions(image: Image) -> SphereRegions | RodRegions:
    """Find the phantom in `image`. The regions' `measure(other, ratio)` then serves any image on the same grid."""
    for axis in range(3):
        for place in (sphere_regions, rod_regions):
            with suppress(NoPhantomError):
                return place(image, axis)
    raise InputError(
        "shows no image-quality phantom: neither NU 2's spheres in a warm body, with the four largest clear of the "
        "noise, nor NU 4's chamber and rods, in voxels of at most 2.5 mm"
    )
