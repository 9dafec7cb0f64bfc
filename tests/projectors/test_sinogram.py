import numpy as np
import pytest

import multitof as mt
from multitof.io.interfile.sinogram import open_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.sinograms import Sinogram
from multitof.projectors.sinogram import SinogramProjector
from tests import sinogram_scenes
from tests.sinogram_scenes import GRID
from tests.support import relative_error


@pytest.fixture
def projector(tmp_path):
    return SinogramProjector(
        SinogramHeader.read(sinogram_scenes.template(tmp_path)).layout, GRID, mt.GaussianKernel(400)
    )


@pytest.mark.parametrize("name", ["fast", "slow"])
def test_matches_the_results_of_stir(stir_reference, name):
    path, truth = stir_reference[0] / f"{name}_projection.hs", mt.load_image(stir_reference[0] / "truth.hv")
    expected = open_sinogram(path)
    actual = SinogramProjector(expected.layout, truth.grid, SinogramHeader.read(path).kernel()).forward(truth.values)
    assert relative_error(actual.to_array(), expected.to_array()) < 0.005


def test_is_adjoint(projector):
    rng = np.random.default_rng(0)
    image, values = rng.normal(size=GRID.shape), np.float32(rng.normal(size=projector.layout.shape))
    back = projector.backward(Sinogram.from_array(projector.layout, values))
    assert np.vdot(projector.forward(image).to_array(), np.float64(values)) == pytest.approx(
        np.vdot(image, back), rel=1e-4
    )


def test_the_sensitivity_is_exact_where_the_window_cuts_the_kernel(projector):
    every_bin = projector.backward(Sinogram.from_array(projector.layout, np.ones(projector.layout.shape, np.float32)))
    without_tof = SinogramProjector(projector.layout.without_tof(), GRID, None).sensitivity(None)
    assert relative_error(projector.sensitivity(None), every_bin) < 1e-3
    assert relative_error(without_tof, every_bin) > 0.03


def test_a_list_mode_event_equals_its_sinogram_bin(projector):
    layout, image = projector.layout, sinogram_scenes.truth() * projector.field_of_view
    start, end, _ = layout.lines(1, np.arange(np.prod(layout.block_shape(1))))
    events = mt.Events(start, end, np.full(len(start), layout.tof_centres_mm()[7]))
    as_events = mt.ListModeProjector(GRID, events, mt.GaussianKernel(400), tof_bin_mm=layout.tof_bin_mm).forward(image)
    assert relative_error(as_events / GRID.voxel_size[2], projector.forward(image).block(7, 1).ravel()) < 1e-4
