import numpy as np
import pytest

import multitof as mt
from multitof.evaluation import preview
from multitof.simulation.phantom import ball_share

GRID = mt.ImageGrid((21, 61, 61), (5, 5, 5))


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    """The three panels and the colour bar."""

    def draw(values, *more):
        figures, save = [], preview.save_figure
        monkeypatch.setattr(preview, "save_figure", lambda figure, *rest: figures.append(figure) or save(figure, *rest))
        preview.save_preview(tmp_path / "x.png", mt.Image(values, GRID), "$ title", *more)
        return figures[0].axes

    return draw


def test_two_points_among_specks_are_cut_through_one_and_set_the_scale(drawn):
    values = 1.0 * (np.random.default_rng(0).random(GRID.shape) < 0.003)
    values[4, 10, 50], values[16, 45, 12] = 5000, 4000
    for panel in drawn(values)[:3]:
        assert panel.images[0].get_array().max() == panel.images[0].get_clim()[1] == 5000


def test_a_hot_bladder_leaves_the_body_visible_inside_its_maps_outline(drawn):
    body = ball_share(GRID, (20, 0, None), 90)
    values = body + 40 * ball_share(GRID, (20, 30, 30), 15)
    transaxial, *_, bar = drawn(values, mt.Image(0.0096 * ball_share(GRID, (-10, 0, None), 90), GRID), "Bq/ml")
    assert (
        1 < transaxial.images[0].get_clim()[1] < 3 and "Bq/ml" in bar.get_ylabel() and "mm" in transaxial.get_xlabel()
    )
    outline_x = np.concatenate([path.vertices[:, 0] for each in transaxial.collections for path in each.get_paths()])
    assert (outline_x.min(), outline_x.max()) == pytest.approx((-100, 80), abs=4)
    assert transaxial.get_xlim()[0] < -100 and transaxial.get_xlim()[1] > 110


def test_an_empty_image_is_drawn_whole(drawn):
    assert drawn(np.zeros(GRID.shape))[0].get_xlim() == (-152.5, 152.5)
