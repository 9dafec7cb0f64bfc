"""`reconstruct` against dense transcriptions and STIR's results, and on awkward input."""

from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.projectors.sensitivity import sensitivity_image
from multitof.simulation import simulate
from tests import dense, scenes, sinogram_scenes
from tests.support import relative_error

THREE = ("admm", "decomp-mlem", "mix-mlem")
COARSE = mt.ImageGrid((6, 16, 16), (8, 8, 8))


@pytest.mark.parametrize("weighting", [False, True], ids=["exact", "paper"])
@pytest.mark.parametrize("algorithm", THREE)
def test_equals_a_dense_float64_transcription(algorithm, weighting):
    widths_ps, fractions, attenuation = (150, 400), (0.25, 0.75), scenes.phantom().attenuation_per_mm
    classes = [mt.TimingClass(mt.GaussianKernel(w), f) for w, f in zip(widths_ps, fractions, strict=True)]
    scan = simulate(scenes.phantom(), scenes.scanner(), classes, events=1500)
    whole = scan.calibration * sensitivity_image(scan.scanner, COARSE, None if weighting else attenuation)

    def dense_class(events, density, fraction):
        weights = np.ones(len(events))
        if weighting:
            weights = np.exp(
                dense.joseph_matrix(attenuation.grid, events.start, events.end) @ attenuation.values.ravel()
            )
        return dense.DenseClass(
            dense.joseph_matrix(COARSE, events.start, events.end, events.tof_mm, density), weights, fraction * whole
        )

    fast, slow = map(dense.gaussian_density, widths_ps)
    rho, start = 1 / float(whole.mean()), np.ones(whole.size)
    if algorithm == "mix-mlem":
        expected = dense.mlem([dense_class(scan.events, lambda e: 0.25 * fast(e) + 0.75 * slow(e), 1)], start, 4)
    else:
        parts = [dense_class(scan.events[scan.events.label == k], d, fractions[k]) for k, d in enumerate((fast, slow))]
        expected = dense.algorithm_1(*parts, start, rho, 4)[0] if algorithm == "admm" else dense.mlem(parts, start, 4)
    result = mt.reconstruct(
        scan,
        algorithm,
        4,
        rho=rho if algorithm == "admm" else None,
        grid=COARSE,
        initial=start.reshape(COARSE.shape),
        attenuation_weighting=weighting,
    )
    assert relative_error(result.image.ravel(), expected) < 5e-3


@pytest.mark.parametrize("algorithm", THREE)
def test_sinograms_give_the_results_of_stir(stir_reference, algorithm):
    folder, case = stir_reference
    case = case if algorithm == "admm" else case | {"rho": None}
    result = mt.reconstruct(
        sinogram_scenes.load_case(folder), algorithm, **case, initial=mt.load_image(folder / "initial.hv")
    )
    assert (
        relative_error(result.image, mt.load_image(folder / f"expected_{algorithm.replace('-', '_')}.hv").values) < 0.01
    )


def test_mlem_never_lowers_the_likelihood_and_admm_reaches_its_optimum():
    scan, grid = scenes.scan(20_000), mt.ImageGrid((3, 8, 8), (16, 14, 14))
    mlem, admm = (mt.reconstruct(scan, name, 150, grid=grid, record=True) for name in ("decomp-mlem", "admm"))
    assert mlem.history["log_likelihood"].shape == (150, 2)
    assert np.diff(mlem.history["log_likelihood"].sum(axis=1)).min() > -0.02  # Rounding, on a sum of 20,000 terms.
    assert relative_error(admm.image, mlem.image) < 0.01
    assert all(admm.history[name][-1] < admm.history[name][0] / 100 for name in ("primal_residual", "dual_residual"))


@pytest.mark.parametrize("algorithm", THREE)
def test_no_voxel_is_nan_or_negative_after_200_iterations(algorithm):
    past_the_crystals = mt.ImageGrid((10, 24, 24), (8, 10, 10))
    image = mt.reconstruct(scenes.scan(2000), algorithm, 200, grid=past_the_crystals).image
    assert np.isfinite(image).all() and image.min() >= 0 and image.max() > 0


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_rescaling_the_units_changes_nothing_else(scale):
    plain = mt.reconstruct(scan := scenes.scan())
    result = mt.reconstruct(replace(scan, calibration=scan.calibration / scale))
    assert result.iterations == plain.iterations
    assert result.rho == pytest.approx(plain.rho * scale**2, rel=0.01)
    assert relative_error(result.image / scale, plain.image) < 1e-3


def test_the_default_step_has_kappa_1_on_the_true_image():
    scan, inside = scenes.scan(), scenes.phantom().regions["inside"]
    sensitivity = scan.calibration * sensitivity_image(scan.scanner, scan.grid, scan.attenuation_per_mm)
    kappa = (
        mt.reconstruct(scan, iterations=1).rho
        * sensitivity[inside].mean()
        / scenes.phantom().activity.values[inside].mean()
    )
    assert kappa == pytest.approx(1, abs=0.2)


@pytest.mark.threads
def test_the_same_input_gives_the_same_image():
    np.testing.assert_array_equal(*(mt.reconstruct(scenes.scan(), subsets=2).image for _ in range(2)))


@pytest.mark.slow
def test_counted_events_equal_repeated_events():
    scan = scenes.scan(2000)
    counts = np.random.default_rng(0).integers(0, 4, 2000)
    variants = (scan.events.replace(counts=counts), scan.events[np.repeat(np.arange(2000), counts)])
    assert relative_error(*(mt.reconstruct(replace(scan, events=e), iterations=3).image for e in variants)) < 1e-4


def test_fractions_are_estimated_unless_given():
    scan = replace(scenes.scan(), classes=[replace(item, fraction=None) for item in scenes.classes()])
    assert mt.reconstruct(scan, iterations=1).fractions[0] == pytest.approx((scan.events.label == 0).mean())
    assert mt.reconstruct(scan, iterations=1, fractions=[0.3, 0.7]).fractions == (0.3, 0.7)


def test_an_empty_class_is_left_out_with_a_warning():
    slow = scenes.scan().events[scenes.scan().events.label == 1]
    scan = replace(scenes.scan(), events=slow, classes=[replace(item, fraction=None) for item in scenes.classes()])
    alone = replace(scan, events=slow.replace(label=None), classes=scan.classes[1:])
    with pytest.warns(mt.MultitofWarning, match="class fast has no counts"):
        result = mt.reconstruct(scan, iterations=3)
    np.testing.assert_array_equal(result.image, mt.reconstruct(alone, "decomp-mlem", 3).image)


def test_events_that_miss_the_image_are_counted():
    scan, grid = scenes.scan(), mt.ImageGrid((4, 6, 6), (6, 6, 6))
    projectors = [
        mt.ListModeProjector(grid, scan.events[scan.events.label == k], c.kernel) for k, c in enumerate(scan.classes)
    ]
    assert (
        mt.reconstruct(scan, iterations=1, grid=grid).missed_events == sum(p.missed_events for p in projectors) > 1000
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rho": 0}, "rho must be positive"),
        ({"rho": -1}, "rho must be positive"),
        ({"rho": np.nan}, "rho must be a finite"),
        ({"fractions": [0.3, 0.3]}, "must sum to 1"),
        ({"fractions": [1]}, "1 values for 2 classes"),
        ({"fractions": [0, 1]}, "its fraction is 0"),
        ({"algorithm": "osem"}, "algorithm must be one of"),
        ({"iterations": 0}, "iterations"),
        ({"iterations": "soon"}, "iterations"),
        ({"subsets": 0}, "subsets"),
        ({"m1": 0}, "m1"),
        ({"sub_iterations": [1]}, "one value for each of 2"),
        ({"initial": np.ones((3, 3, 3))}, "initial has shape"),
        ({"initial": np.zeros(scenes.GRID.shape)}, "zero everywhere"),
        ({"initial": -np.ones(scenes.GRID.shape)}, "negative"),
        ({"initial": scenes.phantom().activity, "grid": COARSE}, "but the grid is"),
        ({"grid": mt.ImageGrid((2, 2, 2), (1, 1, 1), (900, 0, 0))}, "no event meets the image"),
        ({"algorithm": "mix-mlem", "rdp_strength": 1}, "prior needs the admm"),
        ({"psf_fwhm_mm": -1}, "psf_fwhm_mm"),
        ({"resume": True}, "checkpoint"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(mt.InputError, match=cause):
        mt.reconstruct(scenes.scan(), **options)
