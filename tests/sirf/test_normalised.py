import numpy as np
import pytest

import multitof as mt
from multitof.simulation.phantom import ball_share
from tests import prototype_scenes as prototype
from tests.support import require_framework

require_framework("sirf.STIR")
require_framework("cil.optimisation.algorithms")

from multitof.cil import TOFDecompMLEM  # noqa: E402
from multitof.sirf import KernelAcquisitionModel  # noqa: E402
from multitof.sirf.containers import grid_of  # noqa: E402


def test_a_normalisation_gives_sirfs_models_an_image_in_bq_per_ml(stir, cli):
    trues, level = prototype.trues_scan()
    mt.save("trues.h5", trues)
    mt.save_scanner("normalised.toml", mt.normalise(*prototype.phantom_scan()))
    cli("convert", "trues.h5", "--scanner", "normalised.toml", "--units", "Bq/ml", "--out", "s.hs")
    data, factors = (
        [stir.AcquisitionData(f"s_{name}.hs") for name in ("fast", "slow")],
        stir.AcquisitionData("s_mult_factors.hs"),
    )
    models, start = (
        [KernelAcquisitionModel(c.kernel, c.fraction) for c in trues.classes],
        data[0].create_uniform_image(1),
    )
    for model, counts in zip(models, data, strict=True):
        model.set_acquisition_sensitivity(stir.AcquisitionSensitivityModel(factors))
        model.set_up(counts, start)
    (mlem := TOFDecompMLEM(data, models, check=False)).run(12, verbose=0)
    grid = grid_of(start)
    middle = (ball_share(grid, (0, 0, None), 45) > 0.9) & (np.abs(grid.axes_mm()[0]) < 12)[:, None, None]
    assert mlem.solution.as_array()[middle].mean() == pytest.approx(level, rel=0.04)
