from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.forward.build import forward_model
from multitof.geometry.pairs import line_places, pair_efficiencies
from multitof.normalisation import normalise as normalising
from multitof.normalisation.normalise import fit_normalisation
from multitof.simulation import Phantom
from multitof.simulation.phantom import ball_share
from tests import gate_scenes, scenes
from tests import prototype_scenes as prototype

TRUE = prototype.scanner(is_uneven=True).efficiencies[:, 0]


@cache
def normalised():
    return fit_normalisation(*prototype.phantom_scan(), False)


def over_true(scanner):
    live = (TRUE > 0) & scanner.efficiencies.any(axis=1)
    return scanner.efficiencies[live, 0] * np.sqrt(scanner.absolute_scale) / TRUE[live]


def thinned(scan, chance):
    rng = np.random.default_rng(1)
    events, delayeds = (each[rng.random(len(each)) < chance(each)] for each in (scan.events, scan.delayeds))
    return replace(scan, events=events, delayeds=delayeds)


@pytest.mark.slow
def test_the_efficiencies_are_absolute_and_as_precise_as_it_says():
    found = normalised()
    assert over_true(found.scanner).mean() == pytest.approx(1, abs=0.012)
    assert over_true(found.scanner).std() == pytest.approx(found.errors[TRUE > 0].mean(), rel=0.2)
    assert found.dead.tolist() == prototype.DEAD and not len(found.hot)
    assert found.scanner.radial_factors is found.scanner.oblique_factors is found.scanner.class_factors is None


@pytest.mark.statistical
def test_a_sample_of_the_lines_and_randoms_from_the_prompts_give_the_same(monkeypatch):
    of_all_lines = over_true(normalised().scanner)  # It is cached, so it must not see the patch.
    monkeypatch.setattr(normalising, "_LINES", (70_000, 70_000))
    raw, activity = prototype.phantom_scan()
    found = over_true(mt.normalise(replace(raw, delayeds=None), activity))
    assert found.mean() == pytest.approx(of_all_lines.mean(), abs=0.005) and found.std() < 0.045


def test_a_hot_channel_is_switched_off_and_harms_no_other():
    raw, activity = prototype.phantom_scan()
    rng = np.random.default_rng(0)
    pairs = np.column_stack([np.full(30_000, 100), rng.integers(768, size=30_000)])
    noise = mt.Events.from_crystals(
        raw.scanner.positions_mm, pairs, rng.uniform(-110, 110, 30_000), time_s=np.ones(30_000)
    )
    found = fit_normalisation(prototype.joined([replace(raw, events=noise, delayeds=noise), raw]), activity, False)
    assert (
        found.hot.tolist() == [100] and not found.scanner.efficiencies[100] and over_true(found.scanner).std() < 0.036
    )


@pytest.mark.statistical
def test_geometric_factors_follow_the_lines_that_lost_counts():
    """The cylinder is longer than the scanner. There are no randoms, which would not have these factors."""
    # Seed 0 draws the events' times, and would thin out the early ones.
    grid, rng = replace(prototype.GRID, shape=(12, 24, 24)), np.random.default_rng(1)
    body = ball_share(grid, (0, 0, None), 60)
    phantom = Phantom(mt.Image(body, grid), mt.Image(0.0096 * body, grid))
    raw, level = prototype.stretch(phantom, prototype.scanner(), scenes.classes(), 250_000, (0, 600), randoms=0)
    radial, oblique = line_places(raw.scanner, pairs := raw.events.crystals)
    kept = (1 - 0.8 * radial**2) * (1 - 0.4 * oblique)
    scanner = mt.normalise(replace(raw, events=raw.events[rng.random(len(kept)) < kept]), mt.Image(body * level, grid))
    found = pair_efficiencies(scanner, pairs) / pair_efficiencies(raw.scanner, pairs)
    for part in (radial < 0.1, (radial > 0.35) & (radial < 0.45), oblique < 0.2, oblique > 0.6):
        assert found[part].mean() / found.mean() == pytest.approx(kept[part].mean() / kept.mean(), rel=0.02)


def test_the_classes_fractions_follow_each_crystals_share_of_fast_photons():
    raw, activity = prototype.phantom_scan()
    rng = np.random.default_rng(0)
    fast = rng.uniform(0.2, 0.6, 768)

    def relabelled(events):
        return events.replace(label=(rng.random((len(events), 2)) > fast[events.crystals]) @ [2, 1])

    classes = [mt.TimingClass(mt.GaussianKernel(400))] * 4
    raw = replace(raw, classes=classes, events=relabelled(raw.events), delayeds=relabelled(raw.delayeds))
    model, pairs = forward_model(replace(raw, scanner=mt.normalise(raw, activity))), raw.events.crystals[:5000]
    shares = np.array(
        [model.efficiencies(pairs, np.full(len(pairs), k)) for k in range(len(model.classes))]
    ) / model.efficiencies(pairs)
    true = fast[pairs[:, 0]] * (1 - fast[pairs[:, 1]])
    assert shares.sum(axis=0) == pytest.approx(1, abs=1e-4) and np.std(shares[1] - true) < 0.4 * true.std()


@pytest.mark.parametrize("is_polygon", [True, False])
def test_a_saved_scanner_comes_back_whole(tmp_path, is_polygon):
    more = {"radial_factors": [1, 0.9], "channel_ids": np.arange(768) * 7, "class_factors": np.full((768, 2, 3), 0.7)}
    scanner = replace(normalised().scanner, name='a "b"\n', layout=prototype.LAYOUT if is_polygon else None, **more)
    mt.save_scanner(tmp_path / "s.toml", scanner)
    loaded = mt.load_scanner(tmp_path / "s.toml")
    assert (tmp_path / "s.scanner.h5").exists() != is_polygon
    assert all(np.array_equal(value, getattr(loaded, name)) for name, value in vars(scanner).items() if name[0] != "_")


@pytest.mark.statistical
def test_the_command_mends_what_check_names_for_list_mode_and_sinograms(cli):
    raw, activity = prototype.phantom_scan()
    mt.save("phantom.h5", raw)
    mt.save_image("known.nii", activity)
    assert "multitof normalise" in cli("check", "phantom.h5", status=1).partition("[uneven]")[2]
    text = cli("normalise", "phantom.h5", "--activity", "known.nii", "--out", "normalised.toml")
    assert "dead: crystals 5, 300, 301, 650" in text and Path("normalised.png").exists()
    cli("correct", "phantom.h5", "--scanner", "normalised.toml", "--out", "corrected.h5")
    cli("check", "corrected.h5")
    assert "not where the scan has them" in cli("check", "phantom.h5", "--scanner", "small", status=1)

    trues, level = prototype.trues_scan()
    mt.save("trues.h5", trues)
    cli("convert", "trues.h5", "--scanner", "normalised.toml", "--units", "Bq/ml", "--out", "s.hs")
    options = ("--algorithm", "decomp-mlem", "--iterations", "12", "--no-check", "--out", "x.nii")
    cli("reconstruct", "s_fast.hs", "s_slow.hs", "--mult-factors", "s_mult_factors.hs", *options)
    image = mt.load_image("x.nii")
    middle = (ball_share(image.grid, (0, 0, None), 45) > 0.9) & (np.abs(image.grid.axes_mm()[0]) < 12)[:, None, None]
    assert image.values[middle].mean() == pytest.approx(level, rel=0.04)


def test_without_an_isotope_the_efficiencies_are_relative():
    raw, activity = prototype.phantom_scan()
    scanner = mt.normalise(replace(raw, isotope=None), mt.Image(activity.values * 1e-3, activity.grid))
    assert scanner.absolute_scale is None
    assert scanner.efficiencies == pytest.approx(normalised().scanner.efficiencies, abs=2e-3)


@pytest.mark.parametrize(
    ("activity", "cause"),
    [
        (prototype.cylinder((12, 0)).activity, "does not match"),
        (prototype.cylinder(radius_mm=50).activity, "does not match"),
        (scenes.point().activity, "does not match"),
        (mt.Image(np.ones((2, 2, 2)), mt.ImageGrid((2, 2, 2), (9, 9, 9), (0, 0, 300))), "no line of the scanner"),
        (mt.Image(np.zeros(scenes.GRID.shape), scenes.GRID), "zero everywhere"),
    ],
)
@pytest.mark.slow
def test_a_phantom_that_does_not_match_its_scan_is_refused(cli, activity, cause):
    mt.save("phantom.h5", prototype.phantom_scan()[0])
    mt.save_image("known.nii", activity)
    Path("s.toml").write_text("earlier")
    text = cli("normalise", "phantom.h5", "--activity", "known.nii", "--out", "s.toml", status=1)
    assert "phantom.h5 and known.nii: " in text and cause in text and Path("s.toml").read_text() == "earlier"


@pytest.mark.filterwarnings("ignore:.*not in coincidence")
@pytest.mark.statistical
def test_gates_events_on_an_uneven_detector_give_even_planes(shared):
    raw, _ = gate_scenes.scans(shared)
    chances, grid = prototype.uneven_efficiencies(raw.scanner.layout), raw.grid
    uneven = thinned(raw, lambda events: chances[events.crystals].prod(axis=1) / np.quantile(chances, 0.99) ** 2)
    rods = (((15, -10), 80, 1), ((50, -10), 15, 3), ((-20, 10), 18, -1))
    along = np.clip((40 - np.abs(grid.axes_mm()[0])) / grid.voxel_size[0] + 0.5, 0, 1)[:, None, None]
    known = mt.Image(along * sum(level * ball_share(grid, (*centre, None), mm) for centre, mm, level in rods), grid)
    region = np.load(shared / "reference" / "gate_bgo" / "regions.npz")["background"]

    def spread(scan):
        image = mt.reconstruct(mt.correct(scan), "decomp-mlem", 8, subsets=3, check=False).image
        means = [plane[mask].mean() for plane, mask in zip(image, region, strict=True) if mask.any()]
        return np.std(means) / np.mean(means)

    assert spread(replace(uneven, scanner=mt.normalise(uneven, known))) <= 0.025 < 0.05 < spread(uneven)
