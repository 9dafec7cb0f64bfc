"""MLEM on measured Siemens mMR data beside STIR with parallelproj: python benchmarks/non_tof.py LIST_MODE NORM

The two arguments are Interfile headers. The sinogram keeps three segments and half the views, so that STIR takes
minutes and not hours.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Targets, timed
from sirf import STIR

from multitof.cil import TOFDecompMLEM
from multitof.sirf import KernelAcquisitionModel

ITERATIONS = 2


def histogram(list_mode):
    converter = STIR.ListmodeToSinograms()
    converter.set_input(str(list_mode))
    converter.set_output_prefix("prompts")
    converter.set_template(STIR.AcquisitionData("Siemens_mMR", span=11, max_ring_diff=16, view_mash_factor=2))
    converter.set_time_interval(0, 900)
    converter.set_up()
    converter.process()
    return converter.get_output()


def main(list_mode, norm):
    STIR.set_verbosity(0)
    STIR.AcquisitionData.set_storage_scheme("memory")
    prompts = histogram(list_mode)
    start = prompts.create_uniform_image(1).zoom_image(zooms=(1, 0.5, 0.5), size=(-1, 143, 143))
    start.fill(1)
    ours, stock = KernelAcquisitionModel(None), STIR.AcquisitionModelUsingParallelproj()
    for model in (ours, stock):
        model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(str(norm)))
    ours.set_up(prompts, start)
    mlem = TOFDecompMLEM([prompts], [ours], start, update_objective_interval=0, check=False)
    osem, image = STIR.OSMAPOSLReconstructor(), start.clone()
    osem.set_objective_function(STIR.make_Poisson_loglikelihood(prompts, acq_model=stock))
    osem.set_num_subsets(1)
    osem.set_num_subiterations(ITERATIONS + 1)
    osem.set_up(image)
    our_s, _ = timed(lambda: mlem.run(1, callbacks=[]), ITERATIONS)
    their_s, _ = timed(lambda: osem.update(image), ITERATIONS)
    print(f"{prompts.sum():,.0f} counts in {prompts.size:,} bins: multitof {our_s:.2f} s, STIR {their_s:.1f} s")
    targets, expected = Targets(), image.as_array()
    targets.check("speed-up", their_s / our_s, at_least=50)
    difference = np.linalg.norm(mlem.solution.as_array() - expected) / np.linalg.norm(expected)
    targets.check("difference in %", 100 * difference, at_most=1)
    targets.finish()


if __name__ == "__main__":
    paths = [Path(argument).resolve() for argument in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main(*paths)
