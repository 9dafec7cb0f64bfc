import numpy as np
import pytest

from multitof.geometry.lines import Lines
from multitof.io.interfile.sinogram_header import SinogramHeader
from tests import sinogram_scenes


@pytest.mark.parametrize("correction", ["{None}", "{arc correction}"])
def test_each_bins_line_is_located_in_that_bin_from_either_end(tmp_path, correction):
    layout = SinogramHeader.read(sinogram_scenes.template(tmp_path, changes={"applied corrections": correction})).layout
    for segment in range(len(layout.segments)):
        bins = np.arange(np.prod(layout.block_shape(segment)))
        start, end, _ = layout.lines(segment, bins)
        for lines, is_reversed in ((Lines(start, end), False), (Lines(end, start), True)):
            place = layout.locate(lines)
            np.testing.assert_array_equal(place.bins, bins + layout.planes_of(segment).start * 15 * 21)
            assert (place.is_reversed == is_reversed).all()
            np.testing.assert_allclose(place.midpoint_mm, 0, atol=1e-4)
