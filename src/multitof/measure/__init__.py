"""NEMA's figures, from images and from scans."""

from multitof.measure.count_rates import rates
from multitof.measure.image_quality import iq, iq_regions
from multitof.measure.measurement import Measurement
from multitof.measure.point_sources import resolution
from multitof.measure.timing_errors import timing

__all__ = ["Measurement", "iq", "iq_regions", "rates", "resolution", "timing"]
