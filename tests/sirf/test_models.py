"""Our models against SIRF's own AcquisitionModelUsingParallelproj."""

import subprocess
import sys

import numpy as np
import pytest

import multitof as mt
from tests import sinogram_scenes
from tests.sinogram_scenes import GRID
from tests.support import relative_error, require_framework

STIR = require_framework("sirf.STIR")

from multitof.sirf import KernelAcquisitionModel, MixedKernelAcquisitionModel, header_kernel  # noqa: E402
from multitof.sirf.containers import filled_like  # noqa: E402

FAST, SLOW = mt.GaussianKernel(70), mt.GaussianKernel(400)


class Files:
    def __init__(self, folder):
        for name in ("fast", "slow", "fast_additive", "slow_additive", "mult_factors"):
            setattr(self, name, STIR.AcquisitionData(str(folder / f"{name}.hs")))
        self.image = filled_like(STIR.ImageData(str(folder / "initial.hv")), sinogram_scenes.truth() + 0.1)


@pytest.fixture(params=["memory", "file"])
def files(request, stir, sinogram_case):
    stir.AcquisitionData.set_storage_scheme(request.param)
    return Files(sinogram_case)


@pytest.fixture
def in_memory(stir, sinogram_case):
    return Files(sinogram_case)


def agree(ours, theirs, tolerance=3e-3):
    assert relative_error(ours.as_array(), theirs.as_array()) < tolerance


def set_up(model, data, image, sensitivity=None):
    if sensitivity is not None:
        model.set_acquisition_sensitivity(sensitivity)
    model.set_up(data, image)
    return model


def stock(data, image, sensitivity=None):
    return set_up(STIR.AcquisitionModelUsingParallelproj(), data, image, sensitivity)


def gaussian_blur(files):
    blur = STIR.SeparableGaussianImageFilter()
    blur.set_fwhms((6, 12, 12))
    blur.set_up(files.image)
    return blur


def with_every_term(model, files):
    chain = STIR.AcquisitionSensitivityModel(*(STIR.AcquisitionSensitivityModel(files.mult_factors) for _ in range(2)))
    model.set_image_data_processor(gaussian_blur(files))
    model.set_additive_term(files.slow_additive)
    model.set_background_term(files.slow_additive * 3)
    return set_up(model, files.slow, files.image, chain)


@pytest.mark.parametrize("projector", ["auto", "stir"])
def test_every_method_agrees_with_sirf_and_no_term_is_dropped(files, projector):
    ours = with_every_term(KernelAcquisitionModel(SLOW, projector=projector), files)
    theirs = with_every_term(STIR.AcquisitionModelUsingParallelproj(), files)
    assert isinstance(ours, STIR.AcquisitionModel) and ours.is_affine() and not ours.is_linear()
    blur = gaussian_blur(files)  # STIR's parallelproj back projector forgets the processor, so apply it here.
    for subset in ((0, 1), (2, 3)):
        agree(ours.forward(files.image, *subset), theirs.forward(files.image, *subset))
        agree(ours.backward(files.slow, *subset), blur.process(theirs.backward(files.slow, *subset)))
    for getter in ("get_constant_term", "get_additive_term", "get_background_term"):
        agree(getattr(ours, getter)(), getattr(theirs, getter)())
    linear, their_linear = ours.get_linear_acquisition_model(), theirs.get_linear_acquisition_model()
    agree(linear.direct(files.image), their_linear.direct(files.image))
    agree(linear.adjoint(files.slow), blur.process(their_linear.adjoint(files.slow)))
    assert ours.range_geometry().dimensions() == theirs.range_geometry().dimensions()
    assert ours.domain_geometry().voxel_sizes() == theirs.domain_geometry().voxel_sizes()
    with pytest.raises(RuntimeError, match="const"):
        linear.set_additive_term(files.slow)
    with pytest.raises(Exception, match="not linear"):
        ours.direct(files.image)


def test_stirs_projector_takes_only_a_subsets_views_in_memory(in_memory):
    files, model = in_memory, KernelAcquisitionModel(SLOW, projector="stir")
    ours, theirs = set_up(model, files.slow, files.image), stock(files.slow, files.image)
    agree(ours.forward(files.image, 2, 3), theirs.forward(files.image, 2, 3))
    agree(ours.backward(files.slow, 2, 3), theirs.backward(files.slow, 2, 3))
    assert [views[:2] for views in ours._ready().projector._models] == [(2, 5)]


def test_the_norm_is_sirfs(in_memory):
    files, factors = in_memory, STIR.AcquisitionSensitivityModel(in_memory.mult_factors)
    ours = set_up(KernelAcquisitionModel(SLOW, 0.5), files.slow, files.image, factors)
    assert ours.norm() == pytest.approx(0.5 * stock(files.slow, files.image, factors).norm(num_iter=6), rel=0.01)


def test_out_and_the_subset_properties_work(files):
    model = set_up(KernelAcquisitionModel(SLOW), files.slow, files.image)
    model.num_subsets, model.subset_num = 3, 1
    data, image = files.slow.get_uniform_copy(9), files.image.get_uniform_copy(9)
    assert model.forward(files.image, out=data) is None and model.backward(files.slow, out=image) is None
    agree(data, model.forward(files.image, 1, 3), 1e-9)
    agree(image, model.backward(files.slow, 1, 3), 1e-9)
    assert model.direct(files.image, out=data) is data and model.adjoint(files.slow, out=image) is image
    assert not data.as_array()[:, :, ::3].any()


@pytest.mark.parametrize("projector", ["auto", "stir"])
def test_the_kernel_comes_from_the_model_and_the_fraction_scales_only_the_projection(files, projector):
    model = KernelAcquisitionModel(FAST, 0.25, projector=projector)
    model.set_additive_term(files.fast_additive)
    model.set_up(files.slow, files.image)
    expected = 0.25 * stock(files.fast, files.image).forward(files.image) + files.fast_additive
    agree(model.forward(files.image), expected)
    agree(model.backward(files.fast), 0.25 * stock(files.fast, files.image).backward(files.fast))
    assert (model.forward(files.image) + files.slow).sum() > 0  # It has the template's geometry.
    assert header_kernel(files.fast) == FAST


@pytest.mark.parametrize("projector", ["auto", "stir"])
def test_the_mixed_model_is_equation_1(in_memory, projector):
    files = in_memory
    mixed = MixedKernelAcquisitionModel(kernels=[FAST, SLOW], fractions=[0.25, 0.75], projector=projector)
    fast, slow = (stock(data, files.image).forward(files.image).as_array() for data in (files.fast, files.slow))
    assert (
        relative_error(
            set_up(mixed, files.fast, files.image).forward(files.image).as_array(), 0.25 * fast + 0.75 * slow
        )
        < 3e-3
    )


@pytest.mark.parametrize("source", ["mult_factors", "slow_additive", "fast_additive"])
def test_sensitivity_models_may_have_tof_bins_and_another_resolution(files, source):
    factors, model = getattr(files, source), set_up(KernelAcquisitionModel(FAST), files.fast, files.image)
    plain = model.forward(files.image).as_array()
    model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(factors))
    assert relative_error(model.forward(files.image).as_array(), plain * factors.as_array()) < 1e-5


def test_factors_rebinned_to_one_tof_bin_serve_all_bins(in_memory):
    factors = in_memory.slow_additive.rebin(1, num_tof_bins_to_combine=11)
    plain, scaled = (
        set_up(KernelAcquisitionModel(FAST), in_memory.fast, in_memory.image, sensitivity).forward(in_memory.image)
        for sensitivity in (None, STIR.AcquisitionSensitivityModel(factors))
    )
    assert relative_error(scaled.as_array(), plain.as_array() * factors.as_array()) < 1e-5


def test_attenuation_from_an_image_chains_with_normalisation(in_memory):
    files = in_memory

    def chain():
        mu = filled_like(files.image, 0.096 * (sinogram_scenes.truth() > 0))
        attenuation = STIR.AcquisitionSensitivityModel(mu, STIR.AcquisitionModelUsingParallelproj())
        return STIR.AcquisitionSensitivityModel(STIR.AcquisitionSensitivityModel(files.mult_factors), attenuation)

    (theirs := chain()).set_up(files.mult_factors)
    factors = theirs.forward(files.mult_factors.get_uniform_copy(1)).as_array()
    ours = set_up(KernelAcquisitionModel(FAST), files.fast, files.image, chain()).forward(files.image)
    assert (
        relative_error(ours.as_array(), factors * stock(files.fast, files.image).forward(files.image).as_array()) < 3e-3
    )


def test_a_stock_model_keeps_working_on_a_shared_sensitivity_model(in_memory):
    files, shared = in_memory, STIR.AcquisitionSensitivityModel(in_memory.mult_factors)
    theirs = stock(files.slow, files.image, shared)
    agree(
        set_up(KernelAcquisitionModel(SLOW), files.slow, files.image, shared).forward(files.image),
        theirs.forward(files.image),
    )


@pytest.mark.parametrize("projector", ["auto", "stir"])
@pytest.mark.parametrize("views", [[1, 6, 11], [14, 0, 3, 4], [7]])
def test_get_subset_data(in_memory, views, projector):
    files, model = in_memory, KernelAcquisitionModel(FAST, projector=projector)
    model.set_additive_term(files.fast_additive.get_subset(views))
    set_up(
        model,
        files.fast.get_subset(views),
        files.image,
        STIR.AcquisitionSensitivityModel(files.mult_factors.get_subset(views)),
    )
    whole = (
        files.mult_factors.as_array()
        * (stock(files.fast, files.image).forward(files.image) + files.fast_additive).as_array()
    )
    assert relative_error(model.forward(files.image).as_array(), whole[:, :, views]) < 3e-3


def test_stirs_own_code_refuses_our_models_and_names_the_alternative(in_memory):
    model = set_up(KernelAcquisitionModel(FAST), in_memory.fast, in_memory.image)
    for use in (
        lambda: STIR.make_Poisson_loglikelihood(in_memory.fast, acq_model=model),
        lambda: STIR.make_Poisson_loglikelihood(in_memory.fast).set_acquisition_model(model),
        lambda: STIR.AcquisitionSensitivityModel(in_memory.image, model),
    ):
        with pytest.raises(mt.InputError, match=r"multitof\.cil"):
            use()


def test_misuse_gets_clear_errors(in_memory, tmp_path):
    files, model = in_memory, KernelAcquisitionModel(FAST)
    other = STIR.AcquisitionData(str(sinogram_scenes.template(tmp_path, changes={"Inner ring diameter (cm)": 30})))
    for early in (
        lambda: model.forward(files.image),
        lambda: model.backward(files.fast),
        model.norm,
        model.range_geometry,
    ):
        with pytest.raises(mt.InputError, match="call set_up"):
            early()
    with pytest.raises(mt.InputError, match="no TOF bins"):
        model.set_up(files.mult_factors, files.image)
    model.set_up(files.fast, files.image)
    with pytest.raises(mt.InputError, match="inner_radius_mm is 150"):
        model.backward(other)
    with pytest.raises(mt.InputError, match="was set up for"):
        model.forward(files.fast.create_uniform_image(1, xy=11))
    with pytest.raises(mt.InputError, match="does not fit"):
        model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(files.mult_factors.get_subset([0])))
    with pytest.raises(mt.InputError, match="only Gaussians"):
        KernelAcquisitionModel(mt.LaplaceKernel(100), projector="stir").set_up(files.fast, files.image)
    with pytest.raises(mt.InputError, match="sum to 1"):
        MixedKernelAcquisitionModel([FAST, SLOW], [0.5, 0.6])


GEOMETRIES = {
    "even image": ({}, mt.ImageGrid((4, 18, 18), (5, 7, 7), (-3.5, -3.5, 0))),
    "shifted, oblong image": ({}, mt.ImageGrid((6, 20, 17), (4, 6, 7), (5, -9, 2.5))),
    "image wider than the bore": ({}, mt.ImageGrid((5, 41, 41), (5, 7, 7))),
    "even tangential bins": ({"!matrix size [1]": 20}, GRID),
    "arc correction": ({"applied corrections": "{arc correction}"}, GRID),
    "even span": (
        {
            "Number of rings": 6,
            "!matrix size [4]": 5,
            "!matrix size [2]": "{3,7,11,7,3}",
            "minimum ring difference per segment": "{-5,-3,-1,2,4}",
            "maximum ring difference per segment": "{-4,-2,1,3,5}",
        },
        mt.ImageGrid((11, 19, 19), (5, 7, 7)),
    ),
}


def assert_projections_agree(template, image):
    ours, theirs = set_up(KernelAcquisitionModel(header_kernel(template)), template, image), stock(template, image)
    agree(ours.forward(image), projection := theirs.forward(image), 0.02)
    agree(ours.backward(projection), theirs.backward(projection), 0.02)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_geometries_agree_with_live_stir(stir, tmp_path, name):
    changes, grid = GEOMETRIES[name]
    template = STIR.AcquisitionData(str(sinogram_scenes.template(tmp_path, changes=changes)))
    mt.save_image(tmp_path / "image.hv", mt.Image(np.random.default_rng(0).random(grid.shape) ** 4, grid))
    assert_projections_agree(template, STIR.ImageData(str(tmp_path / "image.hv")))


def test_a_cut_down_ge_signa_agrees_with_live_stir(stir):
    signa = STIR.AcquisitionData("GE Signa PET/MR", span=2, max_ring_diff=3, view_mash_factor=112, tof_mash_factor=39)
    image = STIR.ImageData()
    image.initialise((89, 24, 24), (2.78, 14.0, 14.0))
    image.fill(np.random.default_rng(0).random((89, 24, 24)) ** 4)
    assert_projections_agree(signa, image)


@pytest.mark.parametrize("name", ["fast", "slow"])
def test_projections_match_the_reference(stir, stir_reference, name):
    expected, truth = (
        STIR.AcquisitionData(str(stir_reference[0] / f"{name}_projection.hs")),
        STIR.ImageData(str(stir_reference[0] / "truth.hv")),
    )
    agree(set_up(KernelAcquisitionModel(header_kernel(expected)), expected, truth).forward(truth), expected, 0.005)


@pytest.mark.parametrize("shape", [(1, 161, 121), (1, 81, 121)])
def test_the_field_of_view_is_stirs_on_oblong_grids_in_a_small_bore(stir, tmp_path, shape):
    data = STIR.AcquisitionData(str(sinogram_scenes.template(tmp_path, changes={"Inner ring diameter (cm)": 8})))
    image = STIR.ImageData()
    image.initialise(shape, (5.0, 0.5, 0.5))
    image.fill(1)
    ours, theirs = set_up(KernelAcquisitionModel(SLOW), data, image), stock(data, image)
    assert ours.forward(image).as_array().sum() == pytest.approx(theirs.forward(image).as_array().sum(), rel=0.02)


def test_a_bed_position_with_many_digits_is_taken(stir, tmp_path):
    path, key = sinogram_scenes.template(tmp_path), "number of time frames"
    path.write_text(path.read_text().replace(key, f"start horizontal bed position (mm) := -1234.567\n{key}"))
    data = STIR.AcquisitionData(str(path))
    image, factors = data.create_uniform_image(1), STIR.AcquisitionSensitivityModel(data.get_uniform_copy(2))
    ours, plain = (
        set_up(KernelAcquisitionModel(SLOW), data, image, factors),
        set_up(KernelAcquisitionModel(SLOW), data, image),
    )
    agree(ours.forward(image), 2 * plain.forward(image))


def test_a_subset_without_parallelproj_in_stir_gets_the_way_out(in_memory, monkeypatch):
    monkeypatch.delattr(STIR, "AcquisitionModelUsingParallelproj")
    with pytest.raises(mt.InputError, match="use the algorithms' own subsets"):
        set_up(KernelAcquisitionModel(SLOW), in_memory.slow.get_subset([1, 6, 11]), in_memory.image)


def test_without_tof_it_equals_the_stock_model(in_memory):
    data, image = in_memory.mult_factors, in_memory.image
    ours, theirs = set_up(KernelAcquisitionModel(None), data, image), stock(data, image)
    agree(ours.forward(image), theirs.forward(image))
    agree(ours.backward(data), theirs.backward(data))


@pytest.mark.parametrize("name", ["fast.hs", "slow.hs", "non_tof.hs"])
def test_the_shipped_templates_load_as_zeros_without_a_read_error(stir, capfd, name):
    assert not STIR.AcquisitionData(str(mt.template_path(name))).as_array().any()
    assert "error" not in "".join(capfd.readouterr()).lower()


def test_setting_up_a_subset_takes_less_memory_than_twice_the_whole_sinogram():
    code = """
import resource, multitof as mt
from sirf import STIR
from multitof.sirf import KernelAcquisitionModel
STIR.AcquisitionData.set_storage_scheme("memory")
whole = STIR.AcquisitionData("Siemens mCT", span=11, max_ring_diff=5, view_mash_factor=7, tof_mash_factor=1)
whole.fill(0)
image, peaks_kib = whole.create_uniform_image(1).zoom_image(zooms=(1, 0.15, 0.15), size=(-1, 41, 41)), []
for template in (whole, whole.get_subset([0, 12])):
    KernelAcquisitionModel(mt.GaussianKernel(400)).set_up(template, image)
    peaks_kib.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print("ratio:", 1024 * (peaks_kib[1] - peaks_kib[0]) / (4 * whole.size))
"""
    if sys.platform != "linux":
        pytest.skip("the peak's unit is that of Linux")
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert float(done.stdout.partition("ratio:")[2].split()[0]) < 2  # STIR prints too.
