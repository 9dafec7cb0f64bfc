import gzip

import numba
import numpy as np
import pytest

import multitof as mt
from multitof.simulation import Phantom, brain_phantom, iq_phantom, simulate
from multitof.support.digest import digest
from tests import scenes

EXACT = [mt.TimingClass(mt.GaussianKernel(0.001), 1.0)]
# Nearly a gapless cylinder, 100 mm in radius and 60 mm long.
DRUM = mt.Scanner.from_layout(mt.ModuleLayout(100, 90, (10, 2), *[(6, 100 * np.tan(np.pi / 90))] * 2))
SPECK = mt.Image(np.full((1, 1, 1), 8.0), mt.ImageGrid((1, 1, 1), (0.1, 0.1, 0.1)))


@pytest.mark.threads
def test_the_seed_alone_decides_the_scan():
    def scan(seed):
        return digest(
            simulate(
                scenes.phantom(), scenes.scanner(), scenes.classes(), events=140_000, seed=seed, randoms_fraction=0.1
            )
        )

    first, threads = scan(1), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert scan(1) == first != scan(2)
    finally:
        numba.set_num_threads(threads)


def test_a_central_point_is_seen_with_the_solid_angle_of_the_cylinder():
    scan = simulate(Phantom(SPECK), DRUM, EXACT, events=100_000)
    assert 100_000 / (scan.calibration * 8 * 0.1**3) == pytest.approx(30 / np.hypot(30, 100), rel=0.01)


def test_attenuation_follows_beers_law():
    grid = mt.ImageGrid((50, 50, 50), (2, 2, 2))
    radius_mm = np.sqrt(sum(axis**2 for axis in np.meshgrid(*grid.axes_mm(), indexing="ij")))
    water_in_bone = mt.Image(np.select([radius_mm < 30, radius_mm < 45], [0.01, 0.02]), grid)
    bare, covered = (
        simulate(Phantom(SPECK, mu), DRUM, EXACT, events=60_000).calibration for mu in (None, water_in_bone)
    )
    assert bare / covered == pytest.approx(np.exp(-2 * (0.3 + 0.3)), rel=0.02)


def test_events_point_at_the_source_with_their_classs_timing_error():
    source = mt.Image(SPECK.values, mt.ImageGrid((1, 1, 1), (0.1, 0.1, 0.1), scenes.POINT_MM))
    events = simulate(Phantom(source), DRUM, scenes.classes(), events=50_000).events
    direction = (events.end - events.start) / np.linalg.norm(events.end - events.start, axis=1, keepdims=True)
    to_source = scenes.POINT_MM - (events.start + events.end) / 2
    assert np.linalg.norm(np.cross(to_source, direction), axis=1).max() < 3.6
    errors_mm = events.tof_mm - np.sum(to_source * direction, axis=1)
    assert (events.label == 0).mean() == pytest.approx(0.25, abs=0.01)
    for label, fwhm_ps in enumerate((70, 400)):
        assert np.sqrt(np.mean(errors_mm[events.label == label] ** 2)) == pytest.approx(
            fwhm_ps * 0.1499 / 2.355, rel=0.03
        )


@pytest.mark.parametrize(
    ("centre_mm", "cause"), [((120, 0, 0), "outside the scanner's bore"), ((0, 0, 500), "detects nothing")]
)
def test_a_phantom_that_cannot_be_seen_is_refused(centre_mm, cause):
    with pytest.raises(mt.InputError, match=cause):
        simulate(Phantom(mt.Image(SPECK.values, mt.ImageGrid((1, 1, 1), (1, 1, 1), centre_mm))), DRUM, EXACT, events=10)


def test_the_iq_phantom_has_its_spheres():
    phantom = iq_phantom()
    activity, voxel_mm3 = phantom.activity.values, 3 * 3 * 3.221
    assert (activity[activity > 1] - 1).sum() * voxel_mm3 == pytest.approx(
        3 * np.pi / 6 * np.sum(np.power([10, 13, 17, 22], 3)), rel=0.01
    )
    assert activity[phantom.regions["sphere_37"]].mean() < 0.06
    assert all((activity[phantom.regions[f"background_{n}"]] == 1).all() for n in range(1, 7))


@pytest.mark.parametrize("anatomy", ["procedural", "mni152"])
def test_the_brain_has_the_papers_contrasts_and_a_skull(anatomy):
    if anatomy == "mni152":
        pytest.importorskip("nilearn")
    phantom = brain_phantom(anatomy=anatomy)
    activity = phantom.activity.values
    assert [np.median(activity[phantom.regions[f"tumour_{n}"]]) for n in (1, 2, 3)] == pytest.approx([1.5, 1.2, 1.1])
    assert 1.4 < phantom.regions["inside"].sum() * 3 * 3 * 3.221e-6 < 2.2  # Litres.
    assert phantom.attenuation_per_mm.values.max() == pytest.approx(0.0151)


def test_a_brainweb_volume_is_read_with_its_orientation(tmp_path):
    labels = np.zeros((181, 217, 181), np.uint8)
    labels[40:140, 40:180, 40:140] = 2
    labels[40:140, 180:190, 40:140] = 7  # A forehead.
    labels[140:150, 40:180, 40:140] = 3  # White matter at the crown.
    (tmp_path / "crisp.rawb.gz").write_bytes(gzip.compress(labels.tobytes(), 1))
    phantom = brain_phantom(anatomy=tmp_path / "crisp.rawb.gz")
    grid = phantom.activity.grid
    assert scenes.centre_of_mass_mm(phantom.attenuation_per_mm.values > 0.015, grid)[1] == pytest.approx(-75, abs=1.5)
    assert scenes.centre_of_mass_mm(np.isclose(phantom.activity.values, 0.25), grid)[2] < -45
    (tmp_path / "short.rawb").write_bytes(bytes(1000))
    with pytest.raises(mt.InputError, match=r"short\.rawb: .*181"):
        brain_phantom(anatomy=tmp_path / "short.rawb")
