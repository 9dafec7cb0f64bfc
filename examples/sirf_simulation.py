"""From a phantom to an image in SIRF, with attenuation, normalisation and randoms.

Only the model and the algorithm differ from a script with one timing kernel.
"""

from typing import NamedTuple

import numpy as np
from sirf import STIR

import multitof
from multitof.cil import AutoStop, TOFDecompADMM
from multitof.evaluation import psnr
from multitof.simulation import brain_phantom
from multitof.sirf import KernelAcquisitionModel, filled_like

KERNELS = (multitof.GaussianKernel(fwhm_ps=70), multitof.GaussianKernel(fwhm_ps=400))
FRACTIONS = (0.25, 0.75)


class Experiment(NamedTuple):
    truth: STIR.ImageData
    inside: np.ndarray
    mult_factors: STIR.AcquisitionData
    models: list[KernelAcquisitionModel]
    data: list[STIR.AcquisitionData]


def simulate(true_counts=1e6, randoms_share=0.2, seed=0):
    STIR.set_verbosity(0)
    STIR.AcquisitionData.set_storage_scheme("memory")
    rng = np.random.default_rng(seed)
    # The template has no data, which STIR reports as an error before it goes on.
    template = STIR.AcquisitionData(str(multitof.template_path("slow.hs"))).get_uniform_copy(0)
    image = template.create_uniform_image(0)
    phantom = brain_phantom(multitof.ImageGrid(image.dimensions(), image.voxel_sizes()))
    truth = filled_like(image, phantom.activity.values)

    non_tof = STIR.AcquisitionData(str(multitof.template_path("non_tof.hs"))).get_uniform_copy(0)
    attenuation_per_cm = filled_like(image, 10 * phantom.attenuation_per_mm.values)
    attenuation = STIR.AcquisitionSensitivityModel(attenuation_per_cm, STIR.AcquisitionModelUsingRayTracingMatrix())
    attenuation.set_up(non_tof)
    mult_factors = attenuation.forward(filled_like(non_tof, rng.uniform(0.8, 1.2, non_tof.dimensions())))
    # All of a line's TOF bins add up to its line integral, which sets the scale for the counts.
    plain = STIR.AcquisitionModelUsingRayTracingMatrix()
    plain.set_up(non_tof, image)
    mult_factors *= true_counts / mult_factors.dot(plain.forward(truth))

    models, data = [], []
    randoms_per_bin = true_counts * randoms_share / (1 - randoms_share) / np.prod(template.dimensions())
    for kernel, fraction in zip(KERNELS, FRACTIONS, strict=True):
        model = KernelAcquisitionModel(kernel, fraction)
        model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(mult_factors))
        model.set_background_term(template.get_uniform_copy(fraction * randoms_per_bin))
        model.set_up(template, image)
        models.append(model)
        data.append(filled_like(template, rng.poisson(model.forward(truth).as_array())))
    return Experiment(truth, phantom.regions["inside"], mult_factors, models, data)


if __name__ == "__main__":
    experiment = simulate()
    admm = TOFDecompADMM(data=experiment.data, models=experiment.models)
    admm.run(100, callbacks=[AutoStop()])
    admm.solution.write("admm.hv")
    score_db = psnr(admm.solution.as_array(), experiment.truth.as_array(), experiment.inside)
    print(f"admm: {score_db:.2f} dB after {admm.iteration} iterations")
