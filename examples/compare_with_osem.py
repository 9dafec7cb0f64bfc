"""The three algorithms beside STIR's OSMAPOSLReconstructor, which knows one kernel: the header's 400 ps."""

import numpy as np
from matplotlib.figure import Figure
from sirf import STIR
from sirf_simulation import simulate

from multitof.cil import TOFDecompADMM, TOFDecompMLEM, TOFMixMLEM
from multitof.evaluation import psnr
from multitof.sirf import filled_like

ITERATIONS, OSEM_SUBSETS, OSEM_UPDATES = 20, 2, 10


def our_iterates(algorithm):
    for _ in range(ITERATIONS):
        algorithm.run(1, callbacks=[])
        yield algorithm.solution.as_array()


def osem_iterates(experiment):
    prompts = experiment.data[0] + experiment.data[1]
    randoms = sum(model.get_background_term().as_array() for model in experiment.models)
    model = STIR.AcquisitionModelUsingParallelproj()
    model.set_acquisition_sensitivity(STIR.AcquisitionSensitivityModel(experiment.mult_factors))
    # STIR's reconstructors use only the additive term, so the randoms go there.
    model.set_additive_term(filled_like(prompts, randoms / experiment.mult_factors.as_array()))
    objective = STIR.make_Poisson_loglikelihood(prompts, acq_model=model)
    osem = STIR.OSMAPOSLReconstructor()
    osem.set_objective_function(objective)
    osem.set_num_subsets(OSEM_SUBSETS)
    osem.set_num_subiterations(OSEM_UPDATES)
    osem.set_up(image := experiment.truth.get_uniform_copy(1))
    osem.set_current_estimate(image)
    for _ in range(OSEM_UPDATES):
        osem.update_current_estimate()
        yield osem.get_current_estimate().as_array()


def main():
    experiment = simulate()
    truth, inputs = experiment.truth.as_array(), (experiment.data, experiment.models)
    runs = {
        "STIR OSEM": osem_iterates(experiment),
        "TOF-mix MLEM": our_iterates(TOFMixMLEM(*inputs)),
        "TOF-decomp MLEM": our_iterates(TOFDecompMLEM(*inputs)),
        "TOF-decomp ADMM": our_iterates(TOFDecompADMM(*inputs)),
    }
    figure = Figure(figsize=(12, 6), layout="constrained")
    panels = figure.subplot_mosaic([["truth", *runs], ["curves"] * 5])
    best = {"truth": truth}
    for name, iterates in runs.items():
        images = list(iterates)
        scores_db = [psnr(image, truth, experiment.inside) for image in images]
        best[name] = images[np.argmax(scores_db)]
        panels["curves"].plot(np.arange(1, len(images) + 1), scores_db, ".-", label=name)
        print(f"{name}: {max(scores_db):.2f} dB after {np.argmax(scores_db) + 1} updates")
    for name, image in best.items():
        picture = panels[name].imshow(image[4], cmap="gray_r", vmin=0, vmax=truth.max())
        panels[name].set(title=name, xticks=[], yticks=[])
    figure.colorbar(picture, ax=[panels[name] for name in best], label="activity", shrink=0.8)
    figure.suptitle("Each algorithm at its best PSNR")
    panels["curves"].set(xlabel="image updates", ylabel="PSNR (dB)", xticks=range(2, ITERATIONS + 1, 2))
    panels["curves"].legend()
    figure.savefig("compare_with_osem.png", dpi=90)


if __name__ == "__main__":
    main()
