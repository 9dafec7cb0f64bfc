from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.calibration.check import ModelCheck, check_quickly
from multitof.calibration.findings import Comparison
from multitof.calibration.plain_findings import map_end_findings
from multitof.forward.build import forward_model
from multitof.forward.histogram import histogram, mult_factors
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.kernels import MM_PER_PS
from multitof.model.sinograms import Sinogram, SinogramScan
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import gate_scenes, scenes
from tests.support import made_once, statistical
from tests.varied_scans import correct_scan

GRID = mt.ImageGrid((17, 41, 41), (5, 5, 5))
SMALL = replace(mt.load_scanner("small"), energy_window_kev=(425, 650), energy_resolution=0.12)
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the template's bins")


@made_once
def scan(scatter=False):
    body = ball_share(GRID, (10, -5, None), 70)
    phantom = Phantom(mt.Image(body + 4 * ball_share(GRID, (40, -20, 5), 20), GRID), mt.Image(0.0096 * body, GRID))
    return simulate(phantom, SMALL, scenes.classes(), events=150_000, scatter=scatter)


def timed(s, change):
    return replace(s, events=s.events.replace(tof_mm=change(s.events.tof_mm)))


def kernels(s, *widths_ps):
    return replace(
        s, classes=[replace(c, kernel=mt.GaussianKernel(w)) for c, w in zip(s.classes, widths_ps, strict=True)]
    )


def without(s, lost):
    return replace(s, events=s.events[~lost(s.events.crystals)])


def moved_map(s, centre_mm):
    return replace(s, attenuation_per_mm=mt.Image(s.attenuation_per_mm.values, replace(GRID, centre_mm=centre_mm)))


def with_crystals(s, change):
    pairs, events = change(s.events.crystals), s.events
    kept = (pairs < SMALL.crystals).all(axis=1)
    return replace(
        s, events=mt.Events.from_crystals(SMALL.positions_mm, pairs[kept], events.tof_mm[kept], events.label[kept])
    )


def at_coordinates(s, shift_mm):
    return replace(
        s, events=mt.Events(s.events.start + shift_mm, s.events.end + shift_mm, s.events.tof_mm, s.events.label)
    )


# Each has its finding, and whether sinograms can have it too.
MISTAKES = {
    "reversed sign": (lambda s: timed(s, np.negative), "tof-sign", True),
    "ticks of 13 ps": (lambda s: timed(s, lambda t: t / 13), "tof-unit", False),
    "times too long": (lambda s: timed(s, lambda t: t * 1.5), "tof-unit", False),
    "100 ps offset": (lambda s: timed(s, lambda t: t + 100 * MM_PER_PS), "tof-offset", False),
    "narrow CTR": (lambda s: kernels(s, 70, 250), "ctr", True),
    "wide CTR": (lambda s: kernels(s, 200, 400), "ctr", True),
    "swapped kernels": (lambda s: kernels(s, 400, 70), "classes-swapped", True),
    "swapped labels": (
        lambda s: replace(s, events=s.events.replace(label=1 - s.events.label)),
        "classes-swapped",
        True,
    ),
    "ring difference": (lambda s: without(s, lambda c: np.ptp(c // 192, axis=1) > 7), "ring-difference", True),
    "dead module": (lambda s: without(s, lambda c: (SMALL.module[c] == 5).any(axis=1)), "module", True),
    "weak module": (
        lambda s: without(s, lambda c: (SMALL.module[c] == 5).any(axis=1) & (c.sum(axis=1) % 5 > 1)),
        "module",
        False,
    ),
    "map 25 mm off": (lambda s: moved_map(s, (25, 0, 0)), "attenuation-place", True),
    "map from the end": (lambda s: moved_map(s, (0, 0, 40)), "attenuation-place", True),
    "map too dense": (
        lambda s: replace(s, attenuation_per_mm=mt.Image(1.8 * s.attenuation_per_mm.values, GRID)),
        "attenuation-scale",
        False,
    ),
    "no map": (lambda s: replace(s, attenuation_per_mm=None), "attenuation-missing", False),
    "short grid": (lambda s: replace(s, grid=replace(GRID, shape=(7, 41, 41))), "grid", True),
    "narrow grid": (lambda s: replace(s, grid=replace(GRID, shape=(17, 23, 23))), "grid", True),
    "grid that cuts only the rim": (lambda s: replace(s, grid=replace(GRID, shape=(17, 41, 27))), "grid", True),
    "crystals from 1": (lambda s: with_crystals(s, lambda c: c + 1), "first-crystal", False),
    "z from the end": (lambda s: at_coordinates(s, (0, 0, 42.5)), "z-origin", False),
    "scatter": (lambda _: scan(scatter=True), "background", True),
}


def sinograms_of(mistaken):
    """With the factors of the scan as it was taken."""
    layout = SinogramHeader.read(mt.template_path("fast.hs")).layout
    counts = [Sinogram.from_array(layout, item.to_array()) for item in histogram(mistaken, layout)]
    return SinogramScan(
        counts=counts, classes=mistaken.classes, grid=mistaken.grid, mult_factors=factors(layout),
        attenuation_per_mm=mistaken.attenuation_per_mm,
    )  # fmt: skip


@cache
def factors(layout):
    return mult_factors(scan(), layout, GRID)


# CI has one mistake for each finding in list mode, and a few in sinograms.
FURTHER = {"times too long", "wide CTR", "swapped labels", "weak module", "map from the end"}
BINNED_IN_CI = {"reversed sign", "dead module", "short grid", "narrow grid", "grid that cuts only the rim"}
BINNED = [name for name, (*_, applies) in MISTAKES.items() if applies]


@pytest.mark.parametrize("name", [statistical(name) if name in FURTHER else name for name in MISTAKES])
@pytest.mark.slow
def test_a_mistake_in_list_mode_is_named_by_its_cause(name):
    spoil, kind, _ = MISTAKES[name]
    assert [finding.kind for finding in mt.check(spoil(scan()))] == [kind]


@pytest.mark.parametrize("name", [name if name in BINNED_IN_CI else statistical(name) for name in BINNED])
@pytest.mark.slow
def test_a_mistake_in_sinograms_is_named_by_its_cause(name):
    spoil, kind, _ = MISTAKES[name]
    assert [finding.kind for finding in mt.check(sinograms_of(spoil(scan())))] == [kind]


@pytest.mark.slow
def test_shifted_tof_bins_and_a_wrong_bin_size_are_named_by_their_cause():
    good = sinograms_of(scan())
    layout, factors = good.counts[0].layout, good.mult_factors
    shifted = [Sinogram.from_array(layout, np.roll(item.to_array(), 1, axis=0)) for item in good.counts]
    stretched = [Sinogram(replace(layout, tof_bin_mm=layout.tof_bin_mm / 2), item.block) for item in good.counts]
    for counts, kind in ((shifted, "tof-offset"), (stretched, "tof-unit")):
        assert [finding.kind for finding in mt.check(replace(good, counts=counts, mult_factors=factors))] == [kind]


def test_the_excess_is_zero_for_noise_and_the_squared_misfit_for_a_bias():
    expected, rng = np.linspace(200, 2000, 40), np.random.default_rng(0)

    def compared(measured):
        return Comparison("line", np.arange(40), measured, expected, expected, 0.02 * expected)

    def mean_excess(factor):
        return np.mean([compared(rng.poisson(factor * expected)).squared_excess for _ in range(400)])

    assert abs(mean_excess(1)) < 0.015 < 0.3 < compared(rng.poisson(expected)).misfit
    assert mean_excess(1.05) == pytest.approx(compared(1.05 * expected).misfit ** 2, rel=0.05)


@pytest.mark.statistical
def test_a_mistake_that_no_one_comparison_shows_is_found_in_all_together():
    dense = replace(scan(), attenuation_per_mm=mt.Image(1.25 * scan().attenuation_per_mm.values, GRID))
    checked = ModelCheck(forward_model(dense))
    assert checked.misfit.worst.misfit < 1
    assert [finding.kind for finding in checked.findings] == ["attenuation-scale"]


@pytest.mark.statistical
def test_a_point_in_water_between_panels_lacks_no_counts_in_the_air():
    layout = mt.ModuleLayout(100, 2, (28, 64), (3.3, 3.3), (3.2, 3.2), (), 1)
    panels = replace(mt.Scanner.from_layout(layout), energy_window_kev=(400, 650), energy_resolution=0.12)
    grid = mt.ImageGrid((41, 57, 57), (3.3, 3.3, 3.3))
    point, water = ball_share(grid, (10, -12, -18), 4), 0.0096 * ball_share(grid, (0, 0, None), 85)
    raw = simulate(
        Phantom(mt.Image(point, grid), mt.Image(water, grid)), panels, scenes.classes(), events=75_000, scatter=True
    )
    assert mt.check(mt.correct(raw)) == []


@pytest.mark.parametrize("place_mm", [(3, 3, 0), (10, 0, 0), (0, 5, 5), (22, 3, -11)])
def test_a_point_between_the_voxels_raises_no_alarm(place_mm):
    point = mt.Image(np.ones((1, 1, 1)), mt.ImageGrid((1, 1, 1), (1, 1, 1), place_mm))
    sound = simulate(Phantom(point, None), SMALL, scenes.classes(), events=100_000)
    assert mt.check(replace(sound, grid=GRID)) == []


@pytest.mark.slow
def test_the_unspoilt_scan_passes_in_every_form():
    events = scan().events
    late = events.tof_mm > 0
    crystals = np.where(late[:, None], events.crystals[:, ::-1], events.crystals)
    by_time = replace(
        scan(), events=mt.Events.from_crystals(SMALL.positions_mm, crystals, -np.abs(events.tof_mm), events.label)
    )
    assert [mt.check(item) for item in (scan(), sinograms_of(scan()), at_coordinates(scan(), 0), by_time)] == [[]] * 4


@pytest.mark.filterwarnings("ignore::multitof.MultitofWarning")
@pytest.mark.parametrize("seed", range(200, 208))
@pytest.mark.statistical
def test_a_correct_scan_raises_no_alarm(seed):
    assert mt.check(correct_scan(seed, most_events=1e5)) == []


@pytest.mark.slow
def test_a_few_events_in_a_wide_body_raise_no_alarm_but_still_show_a_wrong_unit():
    """The image has more voxels than they can fill, and follows their noise."""
    scanner = mt.Scanner.from_layout(mt.ModuleLayout(122, 16, (40, 12), (4, 4), (3.9, 3.9), (), 3))
    body = ball_share(grid := replace(GRID, shape=(33, 41, 41)), (0, 0, None), 95)
    wide = Phantom(mt.Image(body, grid), mt.Image(0.0096 * body, grid))
    few = simulate(wide, scanner, [mt.TimingClass(mt.GaussianKernel(200), 1.0)], events=3000)
    assert mt.check(few) == []
    assert mt.check(timed(few, lambda t: t / 2)) != []


@pytest.mark.statistical
def test_gates_scan_passes_once_it_is_corrected(shared):
    raw, _ = gate_scenes.scans(shared)
    assert [finding.kind for finding in mt.check(raw)] == ["uncorrected"]
    assert [finding.kind for finding in mt.check(mt.correct(raw, scatter=False))] == ["background"]
    assert mt.check(mt.correct(raw)) == []


@pytest.mark.slow
def test_reconstruct_warns_and_keeps_the_findings_unless_told_not_to(recwarn):
    spoilt = MISTAKES["100 ps offset"][0](scan())
    assert mt.reconstruct(spoilt, iterations=1, check=False).findings == () and not recwarn
    with pytest.warns(mt.MultitofWarning, match=r"off by \+(9|10)\d ps"):
        assert [finding.kind for finding in mt.reconstruct(spoilt, iterations=1).findings] == ["tof-offset"]


@pytest.mark.slow
def test_the_command_draws_a_report_and_its_status_says_whether_the_model_fits(cli):
    mt.save("scan.h5", scan())
    assert "fits the data" in cli("check", "scan.h5")
    assert "[classes-swapped]" in cli("check", "scan.h5", "--ctr", "400,70", "--report", "r.png", status=1)
    assert Path("r.png").stat().st_size > 50_000
    cli("reconstruct", "scan.h5", "--ctr", "70,200", "--iterations", 1, "--out", "x.nii")
    assert '"kind": "ctr"' in Path("x.nii.json").read_text()
    mt.save("few.h5", replace(scan(), events=scan().events[:300]))
    assert "only 300 usable events" in cli("check", "few.h5", "--report", "r.png", status=1)


def test_what_cannot_be_checked_is_no_pass():
    far_away = replace(scan(), events=scan().events[:5000].replace(background=np.ones(5000), tof_mm=np.full(5000, 900)))
    assert [finding.kind for finding in mt.check(far_away)] == ["not-checked"]
    with pytest.warns(mt.MultitofWarning, match="could not be checked"):
        assert [finding.kind for finding in check_quickly(forward_model(far_away))] == ["not-checked"]


@pytest.mark.parametrize("reach_mm", [35, 60])
def test_a_narrow_tof_window_is_no_wrong_unit(reach_mm):
    classes = [replace(item, tof_window_mm=(-reach_mm, reach_mm)) for item in scan().classes]
    assert mt.check(replace(scan(), classes=classes)) == []


@pytest.mark.slow
def test_a_mistake_that_the_data_could_not_show_is_named_as_not_checked():
    """A centred cylinder looks the same mirrored, and from both ends of a line."""
    body = ball_share(GRID, (0, 0, None), 70)
    plain = simulate(
        Phantom(mt.Image(body, GRID), mt.Image(0.0096 * body, GRID)), SMALL, scenes.classes(), events=30_000
    )
    findings = mt.check(plain, untested=True)
    seen = " ".join(finding.seen for finding in findings)
    assert mt.check(plain) == [] and {finding.kind for finding in findings} == {"not-checked"}
    assert "the sign of time" in seen and "map's x axis" in seen and "the time offset" not in seen


@pytest.mark.slow
def test_a_misfit_that_no_cause_explains_is_not_blamed_on_one():
    holes = without(scan(), lambda c: np.abs(np.abs(np.diff(c % 192)[:, 0]) - 96) < 6)
    assert [finding.kind for finding in mt.check(holes)] == ["unexplained"]


@pytest.mark.statistical
def test_a_scatter_estimate_that_needed_an_odd_scale_is_a_finding():
    wrong = replace(scan(scatter=True), scanner=replace(SMALL, energy_window_kev=(250, 650)))
    with pytest.warns(mt.MultitofWarning, match="times the simulated scatter"):
        assert [finding.kind for finding in mt.check(mt.correct(wrong))] == ["background"]


@made_once
def hot_rod(background, scatter):
    body, rod = ball_share(GRID, (0, 0, None), 85), ball_share(GRID, (10, 0, None), 20)
    phantom = Phantom(mt.Image(background * body + rod, GRID), mt.Image(0.0096 * body, GRID))
    made = simulate(phantom, SMALL, scenes.classes(), events=60_000, scatter=scatter)
    return replace(made, grid=replace(GRID, shape=(17, 23, 23)))


@pytest.mark.parametrize(
    ("background", "scatter"), [(0.03, False), (0, False), statistical(0.03, True), statistical(0, True)]
)
@pytest.mark.slow
def test_a_grid_may_cut_cold_water_beside_a_hot_rod_but_no_dim_background(background, scatter):
    made = hot_rod(background, scatter)
    findings = mt.check(mt.correct(made) if scatter else made)
    assert [finding.kind for finding in findings] == ["grid"] * (background > 0)


@pytest.mark.slow
def test_without_a_map_a_dim_background_outside_the_grid_is_listed():
    body, rod = ball_share(GRID, (0, 0, None), 85), ball_share(GRID, (10, 0, None), 20)
    in_air = simulate(Phantom(mt.Image(0.03 * body + rod, GRID)), SMALL, scenes.classes(), events=20_000)
    findings = mt.check(in_air, grid=replace(GRID, shape=(17, 23, 23)), untested=True)
    assert any("dim activity outside the grid" in finding.seen for finding in findings)


@pytest.mark.parametrize("seed", [5, 6, 7, 8])
@pytest.mark.slow
def test_sound_panels_raise_no_alarm(seed):
    layout = mt.ModuleLayout(80, 2, (8, 8), (6.5, 6.5), (6.2, 6.2), axial_gaps_mm=(4,), transaxial_gaps_mm=(4, 4))
    body = ball_share(GRID, (0, 0, None), 60)
    phantom = Phantom(mt.Image(body + 2 * ball_share(GRID, (25, 0, None), 22), GRID), mt.Image(0.0096 * body, GRID))
    classes = [mt.TimingClass(mt.GaussianKernel(350), 1)]
    sound = simulate(phantom, mt.Scanner.from_layout(layout), classes, events=100_000, seed=seed)
    assert check_quickly(forward_model(sound), replace(GRID, shape=(23, 41, 41))) == ()


def test_a_map_that_ends_before_the_activity_begins_is_named_without_an_absurd_share():
    body = ball_share(GRID, (0, 0, None), 60)
    z_mm = GRID.axes_mm()[0][:, None, None]
    phantom = Phantom(mt.Image(body * (1 + 10 * (z_mm > 0)), GRID), mt.Image(0.0096 * body * (z_mm <= 0), GRID))
    sample = forward_model(simulate(phantom, SMALL, scenes.classes(), events=100_000)).sample(100_000, 100_000)
    assert "count more than those before it" in next(map_end_findings(sample)).seen
