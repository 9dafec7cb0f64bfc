"""The scatter estimate on SIRF's containers, against STIR's single-scatter simulation."""

import numpy as np
import pytest

import multitof as mt
from multitof.simulation.phantom import ball_share
from tests import sinogram_scenes
from tests.support import relative_error, require_framework

require_framework("sirf.STIR")

from multitof.sirf import KernelAcquisitionModel, additive_terms  # noqa: E402
from multitof.sirf.containers import filled_like  # noqa: E402

GRID = mt.ImageGrid((15, 41, 41), (6.0, 5.0, 5.0))
RINGS = 8
SCANNER = {
    "!matrix size [5]": 15,
    "!matrix size [4]": 7,
    "!matrix size [3]": 32,
    "!matrix size [2]": "{5,6,7,8,7,6,5}",
    "!matrix size [1]": 31,
    "minimum ring difference per segment": "{-3,-2,-1,0,1,2,3}",
    "maximum ring difference per segment": "{-3,-2,-1,0,1,2,3}",
    "Number of rings": RINGS,
    "Number of detectors per ring": 64,
    "Inner ring diameter (cm)": 40,
    "Distance between rings (cm)": 1.2,
    "View offset (degrees)": 0,
    "Maximum number of (unmashed) TOF time bins": 45,
    "Size of unmashed TOF time bins (ps)": 70,
}
ENERGIES = "number of energy windows := 1\nenergy window lower level[1] := 425\nenergy window upper level[1] := 650\n"


@pytest.fixture
def scene(stir, tmp_path):
    """A template, and an off-centre water cylinder with a hot sphere."""
    path = sinogram_scenes.template(tmp_path, changes=SCANNER)
    text = path.read_text().replace("!END OF INTERFILE", ENERGIES + "!END OF INTERFILE")
    path.write_text(
        text.replace("End scanner", "Energy resolution := 0.12\nReference energy (in keV) := 511\nEnd scanner")
    )
    body = ball_share(GRID, (12, -8, None), 80)
    body[[0, -1]] = 0
    for name, values in (("activity", body + 5 * ball_share(GRID, (50, -20, 6), 20)), ("mu", 0.096 * body)):
        mt.save_image(f"{name}.hv", mt.Image(values, GRID))
    return stir.AcquisitionData(str(path)), stir.ImageData("activity.hv"), stir.ImageData("mu.hv")


def attenuated_models(stir, template, activity, attenuation):
    projector = stir.AcquisitionModelUsingParallelproj()
    projector.set_up(plain := template.rebin(1, num_tof_bins_to_combine=15), attenuation)
    escape = np.exp(-projector.forward(attenuation).as_array() * GRID.voxel_size[2] / 10)
    sensitivity = stir.AcquisitionSensitivityModel(filled_like(plain, escape))
    models = [KernelAcquisitionModel(mt.GaussianKernel(width), share) for width, share in ((70, 0.25), (400, 0.75))]
    for model in models:
        model.set_acquisition_sensitivity(sensitivity)
        model.set_up(template, activity)
    return models, escape, plain


def test_single_scatter_has_the_shape_of_stirs(stir, scene):
    template, activity, attenuation = scene
    models, escape, plain = attenuated_models(stir, *scene)
    terms = additive_terms([template] * 2, models, attenuation, activity=activity, multiple_scatter=False)
    ours = sum(term.as_array().sum(axis=0) for term in terms) * escape[0]
    simulator = stir.SingleScatterSimulator()
    simulator.set_attenuation_image(attenuation)
    simulator.set_up(plain, activity)
    theirs = simulator.forward(activity).as_array()[0]
    assert relative_error(ours / ours.sum(), theirs / theirs.sum()) < 0.1


def test_the_estimate_from_counts_finds_the_scatter_that_made_them(stir, scene):
    template, activity, attenuation = scene
    (models, escape, _), rng = attenuated_models(stir, *scene), np.random.default_rng(0)
    scatter = additive_terms([template] * 2, models, attenuation, activity=activity)
    data = []
    for model, term in zip(models, scatter, strict=True):
        model.set_background_term(template.get_uniform_copy(0.05 * model.fraction))
        data.append(filled_like(template, rng.poisson(model.forward(activity).as_array() + escape * term.as_array())))
    for found, expected in zip(additive_terms(data, models, attenuation), scatter, strict=True):
        assert relative_error(found.as_array() * escape, expected.as_array() * escape) < 0.09
