"""The CIL classes give the CPU's image."""

import pytest

from tests import scenes
from tests.support import relative_error, require_framework


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("TOFDecompADMM", {"prior": "tv", "prior_strength": 1.0, "post_filter_fwhm_mm": 5}),
        ("TOFDecompMLEM", {"subsets": 3}),
        ("TOFMixMLEM", {}),
        ("TOFDecompSVRG", {"subsets": 4, "update_objective_interval": 1}),
        ("SelfTunedMLEM", {}),
    ],
)
def test_an_algorithm(on_both, name, options):
    require_framework("cil.optimisation.algorithms")
    import multitof.cil

    def run(device):
        algorithm = getattr(multitof.cil, name)(scenes.scan(), device=device, check=False, **options)
        algorithm.run(3, verbose=0)
        return algorithm

    ours, cpu = on_both(run)
    assert relative_error(ours.solution.as_array(), cpu.solution.as_array()) < 1e-3
    assert ours.loss == pytest.approx(cpu.loss, rel=1e-4)


def test_the_likelihood_with_a_function_of_cil_as_its_prior(on_both):
    functions = require_framework("cil.optimisation.functions")
    from multitof.cil import NegativeLogLikelihood

    ours, cpu = on_both(NegativeLogLikelihood, scenes.scan(), prior=functions.L2NormSquared(), check=False)
    image = cpu.sensitivity() * 0 + 1
    assert ours(image) == pytest.approx(cpu(image), rel=1e-4)
    assert relative_error(ours.gradient(image).as_array(), cpu.gradient(image).as_array()) < 1e-3
