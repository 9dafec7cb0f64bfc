from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import multitof as mt
from multitof.calibration.calibrate import fit_calibration
from multitof.calibration.crossed import Crossed
from multitof.calibration.source import Source
from multitof.calibration.widths import true_width
from multitof.corrections.pilot import Pilot
from multitof.forward.build import forward_model
from multitof.model.kernels import equivalent_fwhm_ps
from multitof.simulation import Phantom, simulate
from multitof.simulation.phantom import ball_share
from tests import gate_scenes, scenes
from tests.calibration.test_check import SMALL, scan, sinograms_of, timed

FINE_GRID = mt.ImageGrid((30, 60, 60), (2, 2, 2))
POINT = Phantom(mt.Image(ball_share(FINE_GRID, (21, -31, 9), 1.2), FINE_GRID))


def cdf_errors(fitted, true):
    places_mm = np.linspace(-300, 300, 3001)
    return [np.abs(a.kernel.cdf(places_mm) - b.kernel.cdf(places_mm)).max() for a, b in zip(fitted, true, strict=True)]


def guessed(scan):
    return replace(scan, classes=[mt.TimingClass(mt.GaussianKernel(700))] * len(scan.classes))


@pytest.mark.slow
def test_mirror_classes_are_found_and_written_for_people_to_read(cli):
    true = mt.load_classes("bgo")[0]
    mt.save("raw.h5", guessed(simulate(POINT, SMALL, true, events=60_000, randoms_fraction=0.3, delayeds=True)))
    cli("calibrate", "raw.h5", "--out", "timing.toml")
    fitted, text = mt.load_classes("timing.toml")[0], Path("timing.toml").read_text()
    assert max(cdf_errors(fitted, true)) < 0.02 and fitted[2].kernel == fitted[1].kernel.mirrored()
    assert [item.fraction for item in fitted] == pytest.approx([item.fraction for item in true], abs=0.01)
    assert 'mirror_of = "class1"' in text and len(text.splitlines()) < 45 and Path("timing.png").exists()


@pytest.mark.parametrize(
    "kernel",
    [
        mt.LaplaceKernel(300, 150),
        mt.HistogramKernel([-500, -300, 300, 500], [1, 0, 1]),
        mt.HistogramKernel(np.arange(0, 1500, 10), np.exp(-np.arange(149) / 25)),
    ],
    ids=["shifted Laplace", "two boxes", "one-sided exponential"],
)
@pytest.mark.slow
def test_a_point_source_gives_a_kernel_of_any_shape(kernel):
    true = [mt.TimingClass(kernel, 1.0)]
    assert cdf_errors(mt.calibrate(guessed(simulate(POINT, SMALL, true, events=50_000))).classes, true)[0] < 0.04


@pytest.mark.filterwarnings("ignore:.*outside the template's bins")
@pytest.mark.parametrize("form", ["scatter", "no map", "sinograms"])
@pytest.mark.statistical
def test_an_extended_object_gives_the_kernels(form):
    raw = guessed(scan(scatter=form != "sinograms"))
    raw = {"scatter": raw, "no map": replace(raw, attenuation_per_mm=None)}.get(form) or sinograms_of(raw)
    fast, slow = cdf_errors(mt.calibrate(raw).classes, scan().classes)
    assert fast < 0.08 and slow < 0.015  # The fast class has only 37,000 events.


@pytest.mark.statistical
def test_crystal_offsets_are_recovered_and_carried_by_the_file(cli):
    offsets_ps = np.random.default_rng(0).normal(0, 100, 768)
    true = scenes.classes(0.5, crystal_offsets_ps=offsets_ps)
    mt.save("raw.h5", guessed(simulate(scenes.phantom(), scenes.scanner(), true, events=300_000)))
    cli("calibrate", "raw.h5", "--offsets", "--out", "timing.toml")
    fitted = mt.load_classes("timing.toml")[0]
    assert np.std(fitted[0].crystal_offsets_ps - offsets_ps) < 15 and max(cdf_errors(fitted, true)) < 0.05
    mt.save("other.h5", guessed(simulate(scenes.point(), scenes.scanner(), true, events=20_000, seed=5)))
    assert "[ctr]" in cli("check", "other.h5", "--ctr", "70,400", status=1)
    cli("check", "other.h5", "--classes", "timing.toml")
    other = mt.load("other.h5", classes=fitted)
    peaks = [
        mt.reconstruct(replace(other, classes=c), iterations=1, check=False).image.max()
        for c in (scenes.classes(0.5), fitted, true)
    ]
    assert peaks[0] < 0.9 * peaks[1] and peaks[1] == pytest.approx(peaks[2], rel=0.1)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda s: replace(s, events=s.events[:900]), "too few to fit a kernel"),
        (lambda s: replace(s, events=s.events[:6000]), "cannot decide the kernel of class fast"),
        (lambda s: timed(s, np.negative), "sign reversed"),
        (lambda s: timed(s, lambda t: t / 13), "TDC ticks"),
    ],
)
@pytest.mark.slow
def test_data_that_cannot_decide_get_a_message(spoil, cause):
    with pytest.raises(mt.InputError, match=cause):
        mt.calibrate(spoil(scan()))


@pytest.mark.slow
def test_two_panels_need_a_point_source():
    panels = mt.Scanner.from_layout(mt.ModuleLayout(90, 2, (24, 40), (5, 5), (5, 5)))
    assert (
        max(
            cdf_errors(mt.calibrate(simulate(POINT, panels, scenes.classes(), events=50_000)).classes, scenes.classes())
        )
        < 0.04
    )
    with pytest.raises(mt.InputError, match="use a point or line source"):
        mt.calibrate(simulate(scenes.phantom(), panels, scenes.classes(), events=50_000))


@pytest.mark.filterwarnings("ignore:.*not in coincidence")
@pytest.mark.statistical
def test_gates_raw_prompts_give_the_kernels_and_a_quantitative_image(shared):
    raw, trues = gate_scenes.scans(shared)
    fitted = mt.calibrate(replace(guessed(raw), attenuation_per_mm=None))
    assert max(cdf_errors(fitted.classes, raw.classes)) < 0.04
    corrected = mt.correct(replace(fitted, attenuation_per_mm=raw.attenuation_per_mm))
    gate_scenes.assert_quantitative(gate_scenes.figures(shared, corrected, trues))


@pytest.mark.slow
def test_widths_under_scatter_lie_within_their_uncertainty_beside_a_class_without_timing():
    true = [mt.TimingClass(mt.GaussianKernel(300), 0.6), mt.TimingClass(None, 0.4)]
    options = {"events": 150_000, "scatter": True, "randoms_fraction": 0.3, "delayeds": True}
    raw = simulate(scenes.phantom(), replace(scenes.scanner(), energy_window_kev=(425, 650)), true, **options)
    found = fit_calibration(
        replace(raw, classes=[mt.TimingClass(mt.GaussianKernel(700)), mt.TimingClass(None)]), False, False
    )
    assert abs(equivalent_fwhm_ps(found.classes[0].kernel) / 300 - 1) < min(0.04, 2 * found.errors[0])
    assert found.classes[1].kernel == true[1].kernel and found.classes[1].fraction == pytest.approx(0.4, abs=0.02)


@cache
def scan_of_300_ps():
    return simulate(scenes.phantom(), scenes.scanner(), [mt.TimingClass(mt.GaussianKernel(300), 1)], events=150_000)


@pytest.mark.parametrize("given_ps", [200, 270, 300, 330, 450])
def test_a_wrong_width_is_corrected_without_the_images_blur(given_ps):
    model = forward_model(replace(scan_of_300_ps(), classes=[mt.TimingClass(mt.GaussianKernel(given_ps), 1)]))
    crossed = Crossed.of(Source(Pilot.of(model.sample(150_000, 200_000))), 150_000)
    width = true_width(crossed, [model.classes[0].kernel], [0])
    assert width.factor * given_ps == pytest.approx(300, rel=0.025) and width.error < 0.02
