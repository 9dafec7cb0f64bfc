"""Timing and count rates, against the simulator's kernels and labels."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.measure import rates, timing
from multitof.simulation import Phantom, nema_phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import scenes
from tests.support import made_once, statistical

GRID = mt.ImageGrid((31, 101, 101), (1, 1, 1))
CLASSES = [mt.TimingClass(mt.GaussianKernel(120), 0.5, "fast"), mt.TimingClass(mt.GaussianKernel(400), 0.5, "slow")]


def scanner(name="small", lowest_kev=425, **more):
    return replace(mt.load_scanner(name), energy_window_kev=(lowest_kev, 650), energy_resolution=0.12, **more)


def points(*places_mm):
    return Phantom(mt.Image(sum(ball_share(GRID, place, 0.5) for place in places_mm), GRID))


@made_once
def point_scan(place_mm=(40, -20, 10)):
    return simulate(points(place_mm), scanner(), CLASSES, events=200_000, randoms_fraction=0.3, duration_s=10)


def with_tof(scan, tof_mm):
    return replace(scan, events=scan.events.replace(tof_mm=tof_mm))


def test_a_point_among_randoms_gives_each_classs_width_and_their_mixtures():
    found = timing(point_scan())
    assert found["fwhm_ps"] == pytest.approx([120, 400], rel=0.03)
    assert found["fwtm_ps"] == pytest.approx([218.7, 729], rel=0.03)
    assert found["trues"] == pytest.approx([100_000] * 2, rel=0.01)
    assert found["source_mm"] == pytest.approx([40, -20, 10], abs=0.3)
    errors_ps = np.arange(0, 400, 0.1)
    mixture = sum(0.5 ** (2 * errors_ps / fwhm_ps) ** 2 / fwhm_ps for fwhm_ps in (120, 400))
    assert found["overall_fwhm_ps"] == pytest.approx(2 * errors_ps[mixture > mixture[0] / 2].max(), rel=0.03)


def test_a_tilted_line_is_followed():
    grid = mt.ImageGrid((45, 121, 21), (2, 1, 1))
    planes = [ball_share(grid, (0, 45 + 0.1 * z_mm, None), 1.0)[0] for z_mm in grid.axes_mm()[0]]
    found = timing(simulate(Phantom(mt.Image(np.array(planes), grid)), scanner(), CLASSES, events=150_000))
    assert found["fwhm_ps"] == pytest.approx([120, 400], rel=0.03)
    assert found["source_fwhm_mm"] < 3


def test_the_scans_kernels_play_no_part_but_its_offsets_do():
    scan, offsets_ps = point_scan(), np.random.default_rng(0).normal(0, 200, 3072)
    late_ps = np.diff(offsets_ps[scan.events.crystals])[:, 0]
    scan = with_tof(scan, scan.events.tof_mm - late_ps * 0.149896)
    wrong = [replace(item, kernel=mt.GaussianKernel(900), crystal_offsets_ps=offsets_ps) for item in CLASSES]
    assert timing(replace(scan, classes=wrong))["fwhm_ps"] == pytest.approx([120, 400], rel=0.03)


def test_a_class_without_timing_or_events_has_no_width():
    scan = point_scan()
    classes = [replace(CLASSES[0], kernel=None), CLASSES[1], mt.TimingClass(mt.GaussianKernel(900), 0.0)]
    found = timing(replace(scan, classes=classes))
    assert found["fwhm_ps"] == [None, pytest.approx(400, rel=0.03), None]
    assert found["overall_fwhm_ps"] == pytest.approx(400, rel=0.03)


def test_a_clocks_ticks_do_not_beat_against_the_bins():
    scan = point_scan((0, 0, 0))
    assert timing(with_tof(scan, np.round(scan.events.tof_mm / 2) * 2))["fwhm_ps"] == pytest.approx(
        [120, 400], rel=0.03
    )
    with pytest.warns(mt.MultitofWarning, match="steps of 100 ps"):
        timing(with_tof(scan, np.round(scan.events.tof_mm / 15) * 15))


@pytest.mark.parametrize("factor", [-1, 2])
def test_times_with_a_wrong_sign_or_unit_are_refused(factor):
    with pytest.raises(mt.InputError, match="check the sign and the unit"):
        timing(with_tof(point_scan(), factor * point_scan().events.tof_mm))


@pytest.mark.parametrize("measure", [timing, rates])
def test_a_scan_without_a_thin_source_is_refused(measure):
    with pytest.raises(mt.InputError, match="shows no point source"):
        measure(scenes.scan())
    with pytest.raises(mt.InputError, match="too few"):
        measure(replace(scenes.scan(), events=scenes.scan().events[:0]))


@pytest.mark.statistical
def test_gates_points_have_the_timing_that_it_was_given(shared, tmp_path):
    classes = [mt.TimingClass(mt.GaussianKernel(900))]
    with pytest.warns(mt.MultitofWarning):
        mt.convert([shared / "samples/gate10/vereos_points.root"], tmp_path / "v.h5", scanner("vereos"), classes)
    found = timing(mt.load(tmp_path / "v.h5"))
    assert found["overall_fwhm_ps"] == pytest.approx(310, rel=0.03)


@pytest.mark.parametrize(
    ("name", "phantom", "lowest_kev", "events", "seed"),
    [
        ("small", "nu2-scatter", 425, 15_000, 2),
        statistical("small", "nu2-scatter", 350, 30_000, 3),
        statistical("brain", "nu2-scatter", 400, 30_000, 4),
        statistical("vereos", "nu2-scatter", 435, 30_000, 5),
        statistical("clearpet", "nu4-rat", 250, 30_000, 6),
        statistical("small", "nu4-monkey", 400, 30_000, 7),
    ],
)
@pytest.mark.filterwarnings("ignore:without delayeds")
def test_the_trues_are_those_that_the_simulator_labelled(name, phantom, lowest_kev, events, seed):
    scan = simulate(nema_phantom(phantom), scanner(name, lowest_kev), CLASSES, events=events, scatter=True, seed=seed)
    found = rates(replace(scan, duration_s=2), phantom=phantom)
    (x1, y1, _), (x2, y2, _) = scan.events.start.T, scan.events.end.T
    field_mm = {"nu2-scatter": 120, "nu4-rat": 33, "nu4-monkey": 58}[phantom]
    in_field = np.sum(np.abs(x1 * y2 - x2 * y1) / np.hypot(x2 - x1, y2 - y1) <= field_mm)
    assert found["scatter_fraction_percent"] == pytest.approx(100 - 100 * events / in_field, abs=2)
    assert found["necr_per_s"] == pytest.approx([events**2 / in_field / 2], rel=0.06)
    assert ("not NEMA's" in found.title) == (phantom == "nu2-scatter" and name != "vereos")


def drawn_scan(trues, scatter, randoms, duration_s=400.0, half_life_s=200.0, has_delayeds=True):
    """From rates at time 0, lines through the source, within 60 mm of it, and within 240 mm of the axis."""
    rng, decay = np.random.default_rng(1), np.log(2) / half_life_s

    def lines(rate_per_s, speed, y_mm, spread_mm):
        times_s = rng.exponential(1 / (speed * decay), round(rate_per_s / (speed * decay)))
        times_s = times_s[times_s < duration_s]
        angle, miss_mm = rng.uniform(0, np.pi, len(times_s)), rng.uniform(-spread_mm, spread_mm, len(times_s))
        along = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
        middle = miss_mm[:, None] * np.cross(along, [0, 0, 1]) + [0, y_mm, 0]
        return np.column_stack([middle - 400 * along, middle + 400 * along, times_s])

    def events(*parts):
        rows = np.concatenate(parts)
        return mt.Events(rows[:, :3], rows[:, 3:6], np.zeros(len(rows)), time_s=rows[:, 6])

    prompts = events(lines(trues, 1, 45, 2), lines(scatter, 1, 45, 60), lines(randoms, 2, 0, 240))
    return mt.Scan(
        events=prompts,
        delayeds=events(lines(randoms, 2, 0, 240)) if has_delayeds else None,
        classes=[mt.TimingClass(None)],
        scanner=mt.Scanner.from_layout(replace(scenes.LAYOUT, radius_mm=400)),
        grid=GRID,
        isotope=mt.Isotope(half_life_s),
        duration_s=duration_s,
    )


@pytest.mark.parametrize("has_delayeds", [True, False])
def test_a_decaying_source_gives_the_rates_that_were_drawn(has_delayeds):
    found = rates(drawn_scan(1000, 600, 1600, has_delayeds=has_delayeds), activity_mbq=80)
    left = 0.5 ** (np.arange(8) / 4) * (1 - 0.5**0.25) / (np.log(2) / 4)
    assert found["activity_mbq"] == pytest.approx(80 * left)
    assert found["kbq_per_ml"] == pytest.approx(80e3 * left / 22_656, rel=0.001)
    assert found["trues_per_s"] == pytest.approx(1000 * left, rel=0.04)
    assert found["randoms_per_s"][:3] == pytest.approx(800 * left[:3] ** 2, rel=0.1)
    assert found["necr_per_s"] == pytest.approx(1000**2 * left / (1600 + 800 * left), rel=0.08)
    assert found["necr_2r_per_s"] == pytest.approx(1000**2 * left / (1600 + 1600 * left), rel=0.08)
    assert found["scatter_fraction_percent"] == pytest.approx(37.5, abs=2)


def test_delayeds_from_a_window_of_another_width_are_scaled():
    scan = simulate(points((0, 45, 0)), scanner(), CLASSES, events=30_000, randoms_fraction=0.5, delayeds=True)
    assert rates(replace(scan, duration_s=1))["scatter_fraction_percent"] == pytest.approx(0, abs=2)
    with pytest.warns(mt.MultitofWarning, match="randoms for each delayed"):
        found = rates(replace(scan, duration_s=1, delayeds=scan.delayeds[::2]))
    assert found["scatter_fraction_percent"] == pytest.approx(0, abs=4)


def test_a_pause_and_several_scans_keep_their_rates():
    steady = drawn_scan(20, 10, 0, half_life_s=4000)
    paused = replace(steady, events=steady.events[np.abs(steady.events.time_s - 200) > 100])
    found = rates([steady, paused], [5, 5])
    assert found["scan"] == [1, 2] and found["trues_per_s"] == pytest.approx([19.3, 19.3], rel=0.06)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda scan: scan, {}, "its prompts show randoms"),
        (lambda scan: scan, {"activity_mbq": [1, 2]}, "2 values for 1 scans"),
        (lambda scan: scan, {"activity_mbq": -1}, "activity_mbq must be positive"),
        (lambda scan: scan, {"phantom": "nu4-mouse"}, "too far for the nu4-mouse"),
        (lambda scan: scan, {"frames": 1000}, "no frame has 1,000 trues"),
        (lambda scan: replace(scan, events=scan.events.replace(time_s=None)), {"frames": 2}, "have no times"),
        (lambda scan: replace(scan, events=scan.events.replace(time_s=None), duration_s=None), {}, "has no duration"),
        (lambda _: simulate(points((0, 45, 0), (30, 20, 0)), scanner(), CLASSES, events=9000), {}, "more than one"),
    ],
)
def test_rates_that_would_be_wrong_are_refused(change, options, message):
    with pytest.raises(mt.InputError, match=message):
        rates(change(point_scan()), **options)
