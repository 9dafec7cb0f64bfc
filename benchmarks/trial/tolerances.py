"""What each allowance of the check's misfit is worth: the size of a sound scan's misfit without it."""

from copy import copy
from unittest.mock import patch

ALLOWANCES = ("TOLERANCE", "_BLUR", "_OVERFIT", "_THIN", "_THIN_BY_LINE", "_AIR_BELOW")


def sizes_without(scan):
    from multitof.calibration import misfit
    from multitof.calibration.check import thorough_check

    if (own := thorough_check(scan, None, None).misfit) is None:
        return {}
    sizes = {"none": own.size}
    for name in ALLOWANCES:
        other = copy(own)  # It keeps the image.
        del other.comparisons, other.excess
        with patch.object(misfit, name, 0.0):
            sizes[name] = other.size
    return sizes
