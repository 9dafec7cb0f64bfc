"""Simulate a data set in PETRIC's layout: python make_dataset.py FOLDER 0|1|2 (the number of TOF classes)."""

import argparse
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.optimize import Bounds, minimize
from sirf import STIR

import multitof
from multitof.cil import NegativeLogLikelihood, TOFDecompMLEM
from multitof.simulation import brain_phantom, iq_phantom
from multitof.sirf import KernelAcquisitionModel, filled_like, header_kernel

CLASSES = {0: {"non_tof": 1.0}, 1: {"slow": 1.0}, 2: {"fast": 0.25, "slow": 0.75}}
EFFICIENCY, ADDITIVE_PER_BIN, PENALTY_STRENGTH = 0.25, 0.15, 0.01


def simulate(folder, fractions, make_phantom, dose, rng):
    """Write the sinograms. Returns them with their models, and the phantom."""
    templates = {
        name: STIR.AcquisitionData(str(multitof.template_path(f"{name}.hs"))).get_uniform_copy(0) for name in fractions
    }
    slow = [*templates.values()][-1]
    additive_per_bin = ADDITIVE_PER_BIN * 25 / slow.dimensions()[0]
    image = slow.create_uniform_image(0)
    phantom = make_phantom(multitof.ImageGrid(image.dimensions(), image.voxel_sizes()))
    non_tof = STIR.AcquisitionData(str(multitof.template_path("non_tof.hs"))).get_uniform_copy(0)
    mult_factors = filled_like(non_tof, dose * EFFICIENCY * rng.uniform(0.5, 1.5, non_tof.dimensions()))
    data, models = [], []
    for name, template in templates.items():
        model = KernelAcquisitionModel(None if name == "non_tof" else header_kernel(template), fractions[name])
        model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(mult_factors))
        model.set_additive_term(template.get_uniform_copy(fractions[name] * additive_per_bin))
        model.set_up(template, image)
        models.append(model)
        data.append(
            filled_like(template, rng.poisson(model.forward(filled_like(image, phantom.activity.values)).as_array()))
        )
        if len(fractions) > 1:
            data[-1].write(str(folder / f"prompts_{name}.hs"))
            model.get_additive_term().write(str(folder / f"additive_term_{name}.hs"))
            np.savetxt(folder / "fractions.txt", list(fractions.values()))
    filled_like(slow, sum(prompts.as_array() for prompts in data)).write(str(folder / "prompts.hs"))
    slow.get_uniform_copy(additive_per_bin).write(str(folder / "additive_term.hs"))
    if len(fractions) == 1:  # The harness's own examples take subsets, for which STIR needs factors with TOF bins.
        mult_factors = filled_like(slow, np.broadcast_to(mult_factors.as_array(), slow.dimensions()))
    mult_factors.write(str(folder / "mult_factors.hs"))
    return data, models, phantom


def optimum(objective, start, kappa):
    """By L-BFGS-B, so that the reference owes nothing to ADMM."""
    scale = 1 / np.maximum(kappa.as_array(), 1e-3 * kappa.max()).ravel()

    def image_of(scaled):
        return filled_like(start, (scaled * scale).reshape(start.dimensions()))

    def value_and_gradient(scaled):
        image = image_of(scaled)
        return objective(image), objective.gradient(image).as_array().ravel() * np.float64(scale)

    bounds = Bounds(0, np.where(objective.sensitivity().as_array().ravel() > 0, np.inf, 0))
    options = {"maxiter": 300, "ftol": 0, "gtol": 0}
    first = start.as_array().ravel() / scale
    return image_of(minimize(value_and_gradient, first, jac=True, bounds=bounds, method="L-BFGS-B", options=options).x)


def main(folder, class_count, brain, dose):
    STIR.set_verbosity(0)
    STIR.AcquisitionData.set_storage_scheme("memory")
    (folder / "PETRIC").mkdir(parents=True, exist_ok=True)
    data, models, phantom = simulate(
        folder, CLASSES[class_count], brain_phantom if brain else iq_phantom, dose, np.random.default_rng(0)
    )
    osem = TOFDecompMLEM(data, models, subsets=2, update_objective_interval=0)
    osem.run(4, callbacks=[])
    start = osem.solution

    # PETRIC's κ is the root of the Hessian's row sums, here from a finite difference.
    likelihood = NegativeLogLikelihood(data, models)
    row_sums = (likelihood.gradient(start + 0.01) - likelihood.gradient(start)) / 0.01
    kappa = filled_like(start, np.sqrt(np.maximum(row_sums.as_array(), 0)))
    prior = STIR.RelativeDifferencePrior()
    prior.set_epsilon(1e-3 * start.max())
    prior.set_penalisation_factor(PENALTY_STRENGTH)
    prior.set_kappa(kappa)

    start.write(str(folder / "OSEM_image.hv"))
    kappa.write(str(folder / "kappa.hv"))
    np.savetxt(folder / "penalisation_factor.txt", [PENALTY_STRENGTH])
    optimum(NegativeLogLikelihood(data, models, prior=prior), start, kappa).write(
        str(folder / "PETRIC/reference_image.hv")
    )
    whole_object = binary_erosion(phantom.regions["inside"])
    background = phantom.activity.values > 0.9 if brain else phantom.regions["core"]
    regions = {
        name: phantom.regions[name] for name in (("tumour_1", "tumour_3") if brain else ("sphere_22", "sphere_37"))
    }
    for name, mask in (regions | {"whole_object": whole_object, "background": background & whole_object}).items():
        filled_like(start, mask.astype(np.float32)).write(str(folder / f"PETRIC/VOI_{name}.hv"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("class_count", type=int, choices=CLASSES, help="0 for one class without TOF")
    parser.add_argument("--brain", action="store_true", help="in place of the IQ phantom")
    parser.add_argument("--dose", type=float, default=1.0, help="scales the counts")
    main(**vars(parser.parse_args()))
