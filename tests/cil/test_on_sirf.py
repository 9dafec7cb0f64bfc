"""The CIL classes on SIRF sinograms."""

import re
from dataclasses import replace

import numpy as np
import pytest

import multitof as mt
from multitof.algorithms.priors import RelativeDifferencePrior
from tests import sinogram_scenes
from tests.sinogram_scenes import FRACTIONS, GRID
from tests.support import relative_error, require_framework

STIR = require_framework("sirf.STIR")
require_framework("cil.optimisation.algorithms")

from cil.optimisation.algorithms import ISTA, Algorithm  # noqa: E402
from cil.optimisation.functions import IndicatorBox, SAGAFunction, SVRGFunction  # noqa: E402
from cil.optimisation.utilities import Preconditioner, Sampler  # noqa: E402
from sirf.Utilities import error as SirfError  # noqa: E402

from multitof.cil import AutoStop, NegativeLogLikelihood, TOFDecompADMM, TOFDecompMLEM, TOFDecompSVRG, TOFMixMLEM  # noqa: E402
from multitof.sirf import KernelAcquisitionModel, MixedKernelAcquisitionModel, header_kernel  # noqa: E402
from multitof.sirf.containers import filled_like  # noqa: E402

CLASSES = {"admm": TOFDecompADMM, "decomp-mlem": TOFDecompMLEM, "mix-mlem": TOFMixMLEM}

BLOCK_SPACINGS_CM = {
    "crystals in axial": 1,
    "crystals in transaxial": 1.25,
    "blocks in axial": 1,
    "blocks in transaxial": 7.8,
}


def load(folder, fractions=FRACTIONS, kind="auto"):
    """(data, models, initial). A stock model takes its fraction in through its factors."""
    initial, factors = STIR.ImageData(str(folder / "initial.hv")), STIR.AcquisitionData(str(folder / "mult_factors.hs"))
    data, models = [], []
    for name, fraction in zip(("fast", "slow"), fractions, strict=True):
        y, additive = (STIR.AcquisitionData(str(folder / f"{name}{end}.hs")) for end in ("", "_additive"))
        if kind == "stock":
            model = STIR.AcquisitionModelUsingParallelproj()
            model.set_acquisition_sensitivity(
                STIR.AcquisitionSensitivityModel(filled_like(y, fraction * factors.as_array() + 0 * y.as_array()))
            )
            model.set_additive_term(additive / fraction)
        else:
            model = KernelAcquisitionModel(header_kernel(y), fraction, projector=kind)
            model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(factors))
            model.set_additive_term(additive)
        model.set_up(y, initial)
        data.append(y)
        models.append(model)
    return data, models, initial


@pytest.fixture
def case(stir, sinogram_case):
    return load(sinogram_case)


def run(algorithm, iterations):
    algorithm.run(iterations, verbose=0)
    return algorithm.solution.as_array()


def stir_prior(strength=1.0):
    prior = STIR.RelativeDifferencePrior()
    prior.set_epsilon(0.02)
    prior.set_penalisation_factor(strength)
    return prior


@pytest.mark.parametrize("name", CLASSES)
def test_matches_the_reference(stir, stir_reference, name):
    folder, settings = stir_reference
    data, models, initial = load(folder, settings["fractions"])
    algorithm = CLASSES[name](
        data=data, models=models, initial=initial, **({"rho": settings["rho"]} if name == "admm" else {})
    )
    expected = STIR.ImageData(str(folder / f"expected_{name.replace('-', '_')}.hv"))
    assert relative_error(run(algorithm, settings["iterations"]), expected.as_array()) < 0.01
    assert isinstance(algorithm, Algorithm) and isinstance(algorithm.solution, STIR.ImageData)


@pytest.mark.parametrize("kind", ["auto", "stir", "stock"])
@pytest.mark.parametrize("name", CLASSES)
def test_every_route_gives_the_cores_image_and_loss(stir, sinogram_case, name, kind):
    algorithm = CLASSES[name](*load(sinogram_case, kind=kind), subsets=3)
    scan = sinogram_scenes.load_case(sinogram_case)
    core = mt.reconstruct(
        scan, name, 2, subsets=3, fractions=FRACTIONS, initial=mt.load_image(sinogram_case / "initial.hv"), record=True
    )
    assert relative_error(run(algorithm, 2), core.image) < 5e-3
    if name != "mix-mlem":
        assert algorithm.loss[-1] == pytest.approx(-core.history["log_likelihood"][-1].sum(), rel=1e-3)


@pytest.mark.parametrize("scheme", ["memory", "file"])
def test_one_class_equals_stirs_osmaposl(stir, sinogram_case, scheme):
    stir.AcquisitionData.set_storage_scheme(scheme)
    (_, y), (_, ours), initial = load(sinogram_case)
    theirs = load(sinogram_case, kind="stock")[1][1]
    osem = STIR.OSMAPOSLReconstructor()
    osem.set_objective_function(STIR.make_Poisson_loglikelihood(y, acq_model=theirs))
    osem.set_num_subsets(1)
    osem.set_num_subiterations(6)
    osem.set_up(image := initial.copy())
    osem.reconstruct(image)
    assert relative_error(run(TOFDecompMLEM([y], [ours], initial), 6), image.as_array()) < 0.01


def test_background_terms_and_image_processors_take_the_fast_route_too(stir, sinogram_case):
    images = []
    for kind in ("auto", "stir"):
        data, models, initial = load(sinogram_case, kind=kind)
        blur = STIR.SeparableGaussianImageFilter()
        blur.set_fwhms((5, 10, 10))
        blur.set_up(initial)
        for model, y in zip(models, data, strict=True):
            model.set_image_data_processor(blur)
            model.set_background_term(y.get_uniform_copy(0.2))
        images.append(run(TOFDecompMLEM(data, models, initial), 3))
    assert relative_error(*images) < 5e-3 < relative_error(images[0], run(TOFDecompMLEM(*load(sinogram_case)), 3)) / 10


def test_a_mixed_model_on_summed_data_equals_the_class_models(case):
    data, models, initial = case
    mixed = MixedKernelAcquisitionModel([model.kernel for model in models], FRACTIONS)
    mixed.set_acquisition_sensitivity(models[0].asm)
    mixed.set_additive_term(filled_like(data[0], sum(model.at.as_array() for model in models)))
    mixed.set_up(prompts := filled_like(data[0], sum(y.as_array() for y in data)), initial)
    assert relative_error(run(TOFMixMLEM(prompts, mixed, initial), 3), run(TOFMixMLEM(*case), 3)) < 1e-5


def test_a_ray_tracing_model_without_tof_works_with_its_own_subsets(stir, sinogram_case):
    template = (
        STIR.AcquisitionData(str(mt.template_path("slow.hs"))).get_uniform_copy(0).rebin(1, num_tof_bins_to_combine=25)
    )
    model, truth = STIR.AcquisitionModelUsingRayTracingMatrix(), template.create_uniform_image(2)
    model.set_background_term(template.get_uniform_copy(1))
    model.set_up(template, truth)
    function = NegativeLogLikelihood(model.forward(truth), model)
    assert sum(part(truth) for part in function.subsets(4)) == pytest.approx(function(truth), rel=1e-5)
    assert np.abs(function.gradient(truth).as_array()).max() < 1e-4 * function.sensitivity().max()


def test_a_stock_model_of_a_block_scanner_works(stir, tmp_path):
    blocks = {
        "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)": "BlocksOnCylindrical\n"
        + "".join(f"distance between {key} direction (cm) := {cm}\n" for key, cm in BLOCK_SPACINGS_CM.items()),
        "Number of crystals per block in transaxial direction": 6,
        "Number of blocks per bucket in axial direction": 3,
        "!matrix size [3]": 30,
    }
    path = sinogram_scenes.template(tmp_path, changes=blocks)
    with pytest.raises(SirfError):  # STIR cannot read it with TOF, so our models have not been run on one.
        STIR.AcquisitionData(str(path))
    without_tof = re.sub(r".*(\[5\]|TOF).*\n", "", path.read_text()).replace("dimensions := 5", "dimensions := 4")
    path.write_text(without_tof)
    model, truth = STIR.AcquisitionModelUsingParallelproj(), STIR.AcquisitionData(str(path)).create_uniform_image(2)
    model.set_up(STIR.AcquisitionData(str(path)), truth)
    image = run(TOFDecompMLEM(model.forward(truth), model, truth / 2), 1)
    np.testing.assert_allclose(image[image > 0], 2, rtol=1e-4)


def test_confusion_and_psf_match_the_core(case, sinogram_case):
    confusion = [[0.8, 0.2], [0.2, 0.8]]
    scan = replace(sinogram_scenes.load_case(sinogram_case), confusion=confusion)
    core = mt.reconstruct(
        scan, "decomp-mlem", 3, fractions=FRACTIONS, initial=mt.load_image(sinogram_case / "initial.hv"), psf_fwhm_mm=8
    )
    assert relative_error(run(TOFDecompMLEM(*case, confusion=confusion, psf_fwhm_mm=8), 3), core.image) < 1e-4


def test_auto_stop_chooses_as_the_core_does(stir, sinogram_case):
    def in_cil(kind, seed):
        (algorithm := TOFDecompMLEM(*load(sinogram_case, kind=kind)[:2])).run(50, callbacks=[stop := AutoStop(seed)])
        assert algorithm.iteration == stop.iterations
        return stop.iterations

    scan, options = sinogram_scenes.load_case(sinogram_case), {"grid": GRID, "fractions": FRACTIONS}
    in_core = [
        mt.reconstruct(scan, "decomp-mlem", "least-error", seed=seed, **options).iterations for seed in range(24)
    ]
    assert [in_cil("auto", seed) for seed in range(3)] == in_core[:3]
    # A stock model holds out other counts, and on so small an object the choice varies with them by about 1.
    assert np.mean([in_cil("stock", seed) for seed in range(8)]) == pytest.approx(np.mean(in_core), abs=1)


def test_the_function_and_our_prior_have_stirs_sign_and_scale(stir, sinogram_case):
    (_, y), (_, ours), initial = load(sinogram_case)
    objective = STIR.make_Poisson_loglikelihood(y, acq_model=load(sinogram_case, kind="stock")[1][1])
    objective.set_prior(stir_prior(5))
    objective.set_up(initial)
    image = filled_like(initial, 4 * sinogram_scenes.truth() + np.random.default_rng(0).random(GRID.shape))
    function = NegativeLogLikelihood(y, ours, prior=stir_prior(5))
    assert function(image) - function(initial) == pytest.approx(objective(initial) - objective(image), rel=3e-3)
    assert relative_error(function.gradient(image).as_array(), -objective.gradient(image).as_array()) < 0.01
    built_in = RelativeDifferencePrior(GRID, 5, epsilon=0.02)
    assert built_in(image.as_array()) == pytest.approx(objective.get_prior()(image), rel=1e-5)
    assert relative_error(built_in.gradient(image.as_array()), objective.get_prior().gradient(image).as_array()) < 1e-5


class EMScaling(Preconditioner):
    def __init__(self, sensitivity):
        self.inverse = filled_like(
            sensitivity, (sensitivity.as_array() > 0) / (sensitivity.as_array() + 0.1 * sensitivity.max())
        )

    def apply(self, algorithm, gradient, out=None):
        return gradient.multiply((algorithm.x + 0.05) * self.inverse, out=out)


@pytest.mark.parametrize("estimator", [None, SVRGFunction, SAGAFunction])
def test_cils_own_algorithms_reach_admms_penalised_optimum(case, estimator):
    data, models, initial = case
    optimum = run(TOFDecompADMM(*case, prior=stir_prior(), kappa=3, update_objective_interval=0), 150)
    function = NegativeLogLikelihood(data, models, prior=stir_prior())
    start, f = filled_like(initial, 4.0 * (function.sensitivity().as_array() > 0)), function
    if estimator is not None:
        f = estimator(function.subsets(3), Sampler.random_without_replacement(3, seed=0))
    ista = ISTA(
        start,
        f,
        IndicatorBox(lower=0, accelerated=False),
        step_size=0.4,
        preconditioner=EMScaling(function.sensitivity()),
        update_objective_interval=0,
    )
    assert relative_error(run(ista, 400), optimum) < 0.01


def test_bad_input_gets_clear_errors(case, tmp_path):
    data, models, initial = case
    other = STIR.AcquisitionData(str(sinogram_scenes.template(tmp_path, changes={"!matrix size [3]": 30})))
    for arguments, cause in (
        ((data, [KernelAcquisitionModel(mt.GaussianKernel(70)), models[1]]), r"models\[0\]: call set_up"),
        ((data, [models[0], STIR.AcquisitionModelUsingParallelproj()]), r"models\[1\]: call set_up"),
        (([data[0], other], models), r"data\[1\].*geometry differs"),
        (([data[0], data[1].rebin(1, num_tof_bins_to_combine=11)], models), r"data\[1\].*no TOF bins"),
        (([data[0], -1 * data[1]], models), r"data\[1\].*must not be negative"),
        (([data[0].get_uniform_copy(np.nan), data[1]], models), r"data\[0\].*must be finite"),
        ((data, models[:1]), "2 sinograms for 1 models"),
        ((data, [models[0]] * 2), "must sum to 1"),
        ((data, models, data[0].create_uniform_image(1, xy=11)), "was set up for"),
        ((data, models, initial, -1.0), "rho must be positive"),
    ):
        with pytest.raises(mt.InputError, match=cause):
            TOFDecompADMM(*arguments)


def test_svrg_computes_stirs_weighted_prior_itself_only_where_the_two_agree(case):
    kappa = filled_like(case[2], 0.5 + np.random.default_rng(0).random(GRID.shape))
    (prior := stir_prior()).set_kappa(kappa)
    by_stir, by_us = (TOFDecompSVRG(*case, prior=prior, prior_kappa=given, subsets=4) for given in (None, kappa))
    assert [isinstance(each._prior, RelativeDifferencePrior) for each in (by_stir, by_us)] == [False, True]
    assert relative_error(run(by_us, 10), run(by_stir, 10)) < 1e-3
    with pytest.warns(mt.MultitofWarning, match="is not what prior_kappa gives"):
        TOFDecompSVRG(*case, prior=prior, prior_kappa=2 * kappa)
