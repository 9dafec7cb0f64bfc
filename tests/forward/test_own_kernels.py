"""A kernel for each event, groups of events in place of classes, and a paper's baselines."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest

import multitof as mt
from multitof.forward.build import forward_model
from multitof.simulation import simulate
from tests import dense, scenes
from tests.support import made_once, relative_error

GRID = mt.ImageGrid((9, 14, 11), (3.2, 3.0, 4.0), centre_mm=(2, -3, 1))


@made_once
def rise_time_scan(randoms_fraction=0.0, duration_s=None):
    options = {"randoms_fraction": randoms_fraction, "delayeds": randoms_fraction > 0, "duration_s": duration_s}
    return simulate(scenes.phantom(), scenes.scanner(), mt.load_classes("rise_time")[0], events=60_000, **options)


def laplace_density(fwhm_ps, shift_ps):
    decay_mm = fwhm_ps * dense.MM_PER_PS / np.log(4)
    return lambda error_mm: np.exp(-np.abs(error_mm - shift_ps * dense.MM_PER_PS) / decay_mm) / (2 * decay_mm)


@pytest.mark.parametrize(
    ("shape", "density"), [(mt.GaussianKernel, dense.gaussian_density), (mt.LaplaceKernel, laplace_density)]
)
def test_each_events_kernel_matches_a_dense_matrix(shape, density):
    rng = np.random.default_rng(0)
    events = scenes.random_events(rng, 300, shift_ps=rng.normal(0, 100, 300), fwhm_ps=rng.uniform(90, 700, 300))
    rows = (events[row : row + 1] for row in range(300))
    matrix = np.vstack(
        [dense.joseph_matrix(GRID, e.start, e.end, e.tof_mm, density(e.fwhm_ps[0], 40 + e.shift_ps[0])) for e in rows]
    )
    projector, image, values = (
        mt.ListModeProjector(GRID, events, shape(250, 40)),
        rng.random(GRID.shape),
        rng.random(300),
    )
    assert relative_error(projector.forward(image), matrix @ image.ravel()) < 3e-3
    assert relative_error(projector.backward(values).ravel(), matrix.T @ values) < 3e-3


def many_classes(count=16):
    kernels = [mt.GaussianKernel(fwhm_ps, fwhm_ps / 4 - 70) for fwhm_ps in np.linspace(120, 500, count)]
    return simulate(scenes.phantom(), scenes.scanner(), [mt.TimingClass(k, 1 / count) for k in kernels], events=30_000)


def test_classes_and_own_kernels_are_one_model():
    scan = many_classes()
    shift_ps, fwhm_ps = np.array([(c.kernel.shift_ps, c.kernel.fwhm_ps) for c in scan.classes])[scan.events.label].T
    events = scan.events.replace(label=None, shift_ps=shift_ps, fwhm_ps=fwhm_ps)
    own = replace(scan, events=events, classes=[mt.TimingClass(mt.GaussianKernel(300))])
    terms = [forward_model(scan).problem(scan.grid, groups=groups).terms for groups in (2, None)]
    assert list(map(len, terms)) == [2, 16]
    image = scenes.phantom().activity.values + 0.1
    assert relative_error(*(sum(term.em_backprojection(image) for term in each) for each in terms)) < 2e-3
    assert relative_error(*(mt.reconstruct(s, "decomp-mlem", 5, check=False).image for s in (scan, own))) < 2e-3


@pytest.mark.parametrize("groups", [2, 3])
def test_admm_on_groups_goes_to_mlems_optimum(groups):
    options = {"grid": mt.ImageGrid((2, 5, 5), (24, 24, 24)), "iterations": 150, "check": False}
    found = mt.reconstruct(scan := many_classes(), groups=groups, **options)
    assert relative_error(found.image, mt.reconstruct(scan, "decomp-mlem", **options).image) < 0.01


def test_groups_that_the_classes_cannot_fill_are_refused(cli):
    mt.save("scan.h5", scenes.scan(5000))
    assert "groups would do nothing" in cli("reconstruct", "scan.h5", "--groups", "3", status=1)


@pytest.mark.parametrize("timing", ["all", "single", "none"])
def test_each_baseline_of_a_scan_with_randoms_gives_the_activity(timing):
    scan = mt.correct(rise_time_scan(randoms_fraction=0.4), scatter=False)
    result = mt.reconstruct(scan, iterations=12, timing=timing)
    assert result.image[scenes.phantom().regions["warm"]].mean() == pytest.approx(1, abs=0.05) and not result.findings
    assert result.settings["timing"] == timing


def test_the_baselines_are_mix_mlem_and_a_scan_without_timing():
    def image(scan, *arguments, **options):
        return mt.reconstruct(scan, *arguments, iterations=4, check=False, **options).image

    scan = scenes.scan()
    assert relative_error(image(scan, timing="single"), image(scan, "mix-mlem")) < 1e-4
    untimed = replace(scan, events=scan.events.replace(label=None), classes=[mt.TimingClass(None)])
    assert relative_error(image(scan, timing="none"), image(untimed)) < 1e-4


@pytest.mark.slow
def test_the_check_sees_widths_that_are_wrong():
    scan = rise_time_scan()
    bare = replace(scan, classes=[replace(scan.classes[0], from_features=None)], timed_by=None)
    assert mt.check(scan) == mt.check(bare) == mt.check(many_classes()) == []
    assert [f.kind for f in mt.check(replace(bare, events=bare.events.replace(fwhm_ps=scan.events.fwhm_ps / 2)))] == [
        "ctr"
    ]


def test_frames_keep_each_events_kernel():
    frames = mt.reconstruct(scan := rise_time_scan(duration_s=10), iterations=4, frames=[10], check=False).image
    assert relative_error(frames[0], mt.reconstruct(scan, iterations=4, check=False).image) < 1e-3


def test_iterates_are_saved_as_one_image(cli):
    mt.save("scan.h5", scan := scenes.scan(5000))
    cli("reconstruct", "scan.h5", "--iterations", "3", "--save-iterates", "--timing", "single", "--out", "all.nii")
    second = mt.reconstruct(scan, iterations=2, timing="single").image
    assert (saved := nibabel.load("all.nii").get_fdata().T).shape == (3, *second.shape)
    assert relative_error(saved[1], second) < 1e-5
    assert "iterates are written as" in cli("reconstruct", "scan.h5", "--save-iterates", "--out", "a.hv", status=1)
