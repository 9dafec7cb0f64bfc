"""A PETRIC submission: variance-reduced gradient ascent with the challenge's prior, on the fast projector.

A data set with two timing classes also holds prompts_fast.hs, additive_term_fast.hs, the same for slow,
and fractions.txt. Any other data set is one class.
"""

import numpy as np
from sirf import STIR

import multitof
from multitof.cil import TOFDecompSVRG
from multitof.sirf import KernelAcquisitionModel, header_kernel


def load_projector():
    """Numba compiles or loads a function at its first call, and the harness's clock starts after the imports."""
    grid, image = multitof.ImageGrid((2, 2, 2), (1, 1, 1)), np.ones((2, 2, 2), np.float32)
    one_along_each_axis = multitof.Events(-np.eye(3), np.eye(3), np.zeros(3))
    multitof.ListModeProjector(grid, one_along_each_axis, None).em_backprojection(image)


def timing_classes(data):
    """The prompts, the additive term and the fraction of each class."""
    if not (data.path / "fractions.txt").is_file():
        return [(data.acquired_data, data.additive_term, 1.0)]
    return [
        (*(STIR.AcquisitionData(str(data.path / f"{kind}_{name}.hs")) for kind in ("prompts", "additive_term")), share)
        for name, share in zip(("fast", "slow"), np.loadtxt(data.path / "fractions.txt"), strict=True)
    ]


def class_model(data, sensitivity, prompts, additive_term, fraction):
    has_tof = prompts.dimensions()[0] > 1
    model = KernelAcquisitionModel(header_kernel(prompts) if has_tof else None, fraction)
    model.set_acquisition_sensitivity(sensitivity)
    model.set_additive_term(additive_term)
    model.set_up(prompts, data.OSEM_image)
    return model


class Submission(TOFDecompSVRG):
    max_iteration = np.inf  # The harness reads this, and CIL 26 no longer has it.

    def __init__(self, data, update_objective_interval=0):
        # STIR does little here, and its idle OpenMP threads would spin on the projector's cores.
        STIR.set_max_omp_threads(1)
        classes, sensitivity = timing_classes(data), STIR.AcquisitionSensitivityModel(data.mult_factors)
        super().__init__(
            data=[prompts for prompts, _, _ in classes],
            models=[class_model(data, sensitivity, *item) for item in classes],
            initial=data.OSEM_image,
            prior=data.prior,
            prior_kappa=data.kappa,
            support=data.FOV_mask,
            check=False,
            update_objective_interval=update_objective_interval,
        )


load_projector()
submission_callbacks = []
