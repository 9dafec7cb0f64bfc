"""Bq/ml rests on no assumption: dead time, the map, the corrections and the energy window."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import multitof as mt
from multitof.model.frames import calibration_in
from multitof.model.timeline import timeline_of
from multitof.normalisation.dead_time import fit_dead_time
from multitof.simulation import simulate
from multitof.simulation.phantom import ball_share
from tests import prototype_scenes as prototype

CLASSES = [mt.TimingClass(mt.GaussianKernel(300), 1, tof_window_mm=(-400, 400))]
SCANNER = replace(prototype.scanner(), absolute_scale=1.0)
QUICK = {"algorithm": "decomp-mlem", "iterations": 1, "units": "Bq/ml", "check": False}
MIDDLE = (ball_share(prototype.GRID, (0, 0, None), 40) > 0.9) & (abs(prototype.GRID.axes_mm()[0]) < 12)[:, None, None]


def simulated(scanner=SCANNER, events=60_000, duration_s=600, **options):
    return simulate(
        prototype.cylinder(), scanner, CLASSES, events=events, duration_s=duration_s, isotope="C-11", **options
    )


def test_the_simulator_loses_what_a_dead_time_hides():
    """At a steady rate n, a scanner that cannot be paralysed records n / (1 + n τ)."""
    options = {"events": 40_000, "duration_s": 50, "randoms_fraction": 0.2, "delayeds": True}
    whole, lossy = (
        simulate(prototype.cylinder(), replace(SCANNER, dead_time_s=each), CLASSES, **options) for each in (None, 25e-5)
    )
    assert len(lossy.events) / len(whole.events) == pytest.approx(0.8, abs=0.006)
    assert lossy.calibration / whole.calibration == pytest.approx(0.8, abs=0.006)
    assert len(lossy.delayeds) / len(whole.delayeds) == pytest.approx(0.8, abs=0.03)
    assert np.diff(lossy.events.time_s).min() > 24e-5 and timeline_of(lossy).alive == pytest.approx(0.8, abs=0.02)


def counted(seed, is_paralysed, loss, half_lives, count=400_000):
    """A scan of trues whose first seconds lose this share."""
    rng = np.random.default_rng(seed)
    time_s = np.sort(-100 * np.log2(rng.uniform(0.5**half_lives, 1, count)))
    rate_per_s = count * np.log(2) / 100 / (1 - 0.5**half_lives) * 0.5 ** (time_s / 100)
    alive = (1 - loss) ** (rate_per_s / rate_per_s[0])
    alive = alive if is_paralysed else 1 / (1 + loss / (1 - loss) * rate_per_s / rate_per_s[0])
    time_s = time_s[rng.random(count) < alive]
    events = mt.Events.from_crystals(SCANNER.positions_mm, np.zeros((len(time_s), 2), int), 0 * time_s, time_s=time_s)
    return mt.Scan(events=events, classes=CLASSES, scanner=SCANNER, grid=prototype.GRID, isotope=mt.Isotope(100))


def dead_time_of(scan, isotope=None):
    timeline = timeline_of(scan)
    net = timeline.rates_per_s * timeline.decays(None)
    return fit_dead_time(timeline, isotope or scan.isotope, net, net.sum())


@pytest.mark.parametrize("is_paralysed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_recovers_the_lost_counts_of_either_kind_of_detector(seed, is_paralysed):
    scan = counted(seed, is_paralysed, 0.2, 4)
    timeline = timeline_of(replace(scan, scanner=replace(SCANNER, dead_time_s=dead_time_of(scan).seconds)))
    kept_share = timeline.counted_decays(scan.isotope) / timeline.decays(scan.isotope).sum()
    assert len(scan.events) / kept_share == pytest.approx(400_000, rel=0.015)


def test_a_phantom_without_losses_shows_no_dead_time_and_a_wrong_isotope_is_refused():
    scan = counted(0, False, 0, 3, 100_000)
    assert dead_time_of(scan).seconds is None
    for half_life_s, cause in ((150, "fall faster than"), (40, "far more slowly than")):
        with pytest.raises(mt.InputError, match=cause):
            dead_time_of(scan, mt.Isotope(half_life_s))


def test_a_scale_from_a_steady_source_is_refused_at_a_far_higher_rate():
    steady = replace(counted(0, False, 0, 1e-4, 5000), isotope=mt.Isotope(100), duration_s=0.01)
    least, most = dead_time_of(steady).scale_rates_per_s
    assert 4e5 < least < 5e5 < most < 6e5
    scan = replace(counted(0, False, 0, 1, 5000), scanner=replace(SCANNER, scale_rates_per_s=(least, most)))
    with pytest.raises(mt.InputError, match=r"has 5. prompts a second, and the scanner's dead time is known only"):
        calibration_in(scan, "Bq/ml")


def recorded(events, duration_s, seed):
    """Raw, on a scanner that loses about 20 % at the start. With the Bq/ml of a value of 1."""
    options = {"scatter": True, "randoms_fraction": 0.15, "delayeds": seed % 2 == 0, "seed": seed}
    lossy = simulated(replace(prototype.scanner(True), dead_time_s=5e-4), events, duration_s, **options)
    whole = simulated(prototype.scanner(True), events, duration_s, **options)
    decays = prototype.POSITRONS * (1 - 0.5 ** (duration_s / prototype.HALF_LIFE_S)) * prototype.HALF_LIFE_S / np.log(2)
    raw = replace(lossy, events=lossy.events.replace(background=None), scanner=prototype.scanner(), calibration=1)
    return raw, 1000 * whole.calibration / decays, 1 - len(lossy.events) / len(whole.events)


@pytest.mark.statistical
@pytest.mark.parametrize("seed", [0, 1])
def test_bq_per_ml_holds_at_a_loss_of_a_fifth(seed):
    phantom, phantom_level, _ = recorded(600_000, 4000, seed)
    scanner = mt.normalise(phantom, mt.Image(prototype.cylinder().activity.values * phantom_level, prototype.GRID))
    subject, level, loss = recorded(200_000, 500, seed + 1001)
    image = mt.reconstruct(mt.correct(replace(subject, scanner=scanner)), **QUICK | {"iterations": 10}).image
    assert loss == pytest.approx(0.2, abs=0.02) and scanner.dead_time_s == pytest.approx(5e-4, rel=0.1)
    assert image.sum() / prototype.cylinder().activity.values.sum() == pytest.approx(level, rel=0.03)


@cache
def trues():
    return simulated()


def test_bq_per_ml_and_the_absolute_scale_need_a_map_or_the_word_that_there_is_no_matter(cli):
    mt.save("scan.h5", bare := replace(trues(), attenuation_per_mm=None))
    command = ("reconstruct", "scan.h5", "--units", "Bq/ml", "--iterations", "1", "--no-check", "--out", "x.nii")
    assert "scan.h5: Bq/ml needs an attenuation map" in cli(*command, status=1)
    assert "in Bq/ml" in cli(*command, "--attenuation", "none")
    assert "needs an attenuation map" in cli("convert", "scan.h5", "--units", "Bq/ml", "--out", "s.hs", status=1)
    with pytest.raises(mt.InputError, match="the absolute scale needs an attenuation map"):
        mt.normalise(bare, prototype.cylinder().activity)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "lacking"),
    [
        ({"randoms_fraction": 0.2}, None),
        ({"scatter": True, "randoms_fraction": 0.2}, "scatter"),
        ({"randoms_fraction": 0.2, "delayeds": True}, "randoms"),
    ],
)
def test_bq_per_ml_needs_the_corrections_that_the_scan_needs(options, lacking):
    scan = simulated(**options)
    if lacking is not None:
        with pytest.raises(mt.InputError, match=f"would count its {lacking} as activity"):
            mt.reconstruct(scan, **QUICK)
        scan = mt.correct(scan, scatter=lacking == "scatter")
    assert mt.reconstruct(scan, **QUICK).sidecar["Units"] == "Bq/mL"


@pytest.mark.slow
def test_trues_from_elsewhere_need_no_correction():
    assert mt.reconstruct(replace(trues(), is_scatter_free=False), **QUICK).sidecar["Units"] == "Bq/mL"


def test_the_scale_holds_for_its_own_energy_window_alone(cli):
    events, kev = trues().events[:3000], np.random.default_rng(0).normal(511, 26, (2, 3000))
    columns = dict(zip(("crystal1", "crystal2", "energy1", "energy2"), (*events.crystals.T, *kev), strict=True))
    np.savez("events.npz", **columns, dt=events.tof_mm)
    mt.save_scanner("normalised.toml", SCANNER)
    command = "convert events.npz --scanner normalised.toml --ctr 300 --time-unit mm --time-sign t1-t2 --no-check --out"
    assert "would not be cut to it" in cli(*command.split(), "raw.h5", status=1)
    cli(*command.split(), "same.h5", "--energy-window", "425,650")
    assert "the scan has no absolute scale" in cli(*command.split(), "other.h5", "--energy-window", "480,560")
    cli("convert", "other.h5", "--scanner", "normalised.toml", "--out", "again.h5")
    scales = [mt.load(f"{name}.h5").scanner.absolute_scale for name in ("same", "other", "again")]
    assert scales == [1, None, None]
    typed = replace(SCANNER, energy_window_kev=None)
    assert typed.at_energy_window((425, 650)).absolute_scale == 1
    with pytest.warns(mt.MultitofWarning, match="is for no known window"):
        assert replace(typed, scale_rates_per_s=(0, 1e4)).at_energy_window((425, 650)).absolute_scale is None


def test_a_scanners_file_knows_its_own_side_file(tmp_path):
    listed = replace(SCANNER, layout=None)
    mt.save_scanner(tmp_path / "s.toml", listed)
    shutil.copy(tmp_path / "s.toml", tmp_path / "copy.toml")
    assert mt.load_scanner(tmp_path / "copy.toml").absolute_scale == 1
    mt.save_scanner(tmp_path / "s.toml", replace(listed, efficiencies=listed.efficiencies / 2))
    with pytest.raises(mt.InputError, match=r"copy\.toml: .*s\.scanner\.h5: was written with another"):
        mt.load_scanner(tmp_path / "copy.toml")


def test_a_background_does_not_outlive_the_timing_that_it_was_made_for(tmp_path):
    raw = simulated(events=20_000, randoms_fraction=0.3, delayeds=True)
    untimed = [mt.TimingClass(None, 1, tof_window_mm=(-400, 400))]
    exact, corrected = simulated(events=2000, randoms_fraction=0.3), mt.correct(raw, scatter=False)
    for scan in (replace(exact, classes=untimed), replace(corrected, classes=untimed)):
        for use in (
            lambda scan: mt.reconstruct(scan, check=False),
            mt.operator,
            lambda s: mt.save(tmp_path / "x.h5", s),
        ):
            with pytest.raises(mt.InputError, match="are for classes with timing"):
                use(scan)
    again = mt.correct(replace(corrected, classes=untimed), scatter=False)
    assert mt.reconstruct(again, iterations=15, check=False).image[MIDDLE].mean() == pytest.approx(1, abs=0.06)
    with pytest.raises(mt.InputError, match="are for classes without timing"):
        mt.reconstruct(replace(again, classes=CLASSES), check=False)
