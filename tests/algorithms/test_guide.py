import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.geometry.resample import resample
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes

GRID, FINE = mt.ImageGrid((12, 40, 40), (4, 4, 4)), mt.ImageGrid((24, 80, 80), (2, 2, 2))
TUMOUR_MM, CYST_MM = (-28, 22, 0), (26, -24, 0)


@cache
def scene():
    """Folded tissues, with a tumour that only the scan has and a cyst that only the guide has."""
    z, y, x = np.meshgrid(*FINE.axes_mm(), indexing="ij")
    body = ball_share(FINE, (0, 0, None), 66)
    tumour, cyst, *clear = (ball_share(FINE, at, mm) for mm in (11, 18) for at in (TUMOUR_MM, CYST_MM))
    is_grey = (np.sin(x / 4.3 + 2 * np.sin(y / 11)) + np.sin(y / 5.1 + z / 7 + 1) > 0.3) & (sum(clear) == 0)
    activity = resample(mt.Image(body * np.where(is_grey, 1, 0.25) + 1.25 * tumour, FINE), GRID)
    guide = mt.Image(body * np.where(is_grey, 60, 100) - 40 * cyst, FINE)
    scan = simulate(Phantom(mt.Image(activity, GRID)), mt.load_scanner("small"), scenes.classes(), events=500_000)
    return scan, activity, guide


def tuned(guide=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = mt.reconstruct(scene()[0], self_tune=True, guide=guide, check=False)
    return result, " ".join(str(item.message) for item in caught)


def error_of(image):
    return np.sqrt(np.square(image - (truth := scene()[1]))[truth > 0].mean())


@pytest.fixture(scope="module")
def plain_error():
    return error_of(tuned()[0].image)


@pytest.mark.slow
def test_it_lowers_the_error_by_about_what_it_says_and_neither_hides_nor_invents(plain_error):
    (result, told), truth = tuned(scene()[2]), scene()[1]
    assert error_of(result.image) < 0.75 * plain_error and not told
    removed = np.sqrt(plain_error**2 - error_of(result.image) ** 2) / truth[truth > 0].mean()
    assert result.settings["self_tuning"]["error_removed_by_guide"] == pytest.approx(removed, rel=0.35)
    tumour, cyst = (ball_share(GRID, at, 11) > 0.9 for at in (TUMOUR_MM, CYST_MM))
    assert result.image[tumour].mean() > 0.88 * truth[tumour].mean()
    assert result.image[cyst].mean() == pytest.approx(0.25, abs=0.05)  # As the tissue that it looks like, it is 1.


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: replace(g, grid=replace(g.grid, centre_mm=(4, -8, 0))), r"moved by about \(-4, 8, 0\) mm"),
        (lambda g: replace(g, values=g.values[:, ::-1]), "mirrored along y"),
        (lambda g: replace(g, values=np.random.default_rng(0).random(FINE.shape)), "no edges in common"),
    ],
)
@pytest.mark.slow
def test_a_wrong_guide_costs_nothing_and_is_named(plain_error, spoil, message):
    result, told = tuned(spoil(scene()[2]))
    assert 20 * np.log10(error_of(result.image) / plain_error) < 0.1 and re.search(message, told)


@pytest.mark.slow
def test_the_command_says_how_much_it_helped(cli):
    mt.save("scan.h5", scene()[0])
    mt.save_image("t1.nii.gz", scene()[2])
    assert "the guide removes" in cli("reconstruct", "scan.h5", "--self-tune", "--guide", "t1.nii.gz", "--no-check")
