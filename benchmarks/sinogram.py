"""One MLEM iteration on a GE Signa TOF sinogram with 2 % of its bins filled, beside STIR with parallelproj.

The sinogram keeps all its views, tangential positions and TOF bins, and is cut to its direct planes so that STIR fits
in memory.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import Targets, hand_back, in_own_process, timed

import multitof
from multitof.algorithms.mlem import MLEM
from multitof.forward.build import forward_model

FILLED_SHARE = 0.02


def import_stir():
    from sirf import STIR

    STIR.set_verbosity(0)
    STIR.AcquisitionData.set_storage_scheme("memory")
    return STIR


def make(folder):
    """Counts from a 30 cm cylinder, whose sinogram is the same in every plane."""
    from multitof.projectors.sinogram import SinogramProjector
    from multitof.simulation.phantom import ball_share
    from multitof.sirf.containers import layout_of

    stir = import_stir()
    data = stir.AcquisitionData("GE Signa PET/MR", span=2, max_ring_diff=1, tof_mash_factor=13)
    layout, rng = layout_of(data), np.random.default_rng(0)
    grid = multitof.ImageGrid((89, 191, 191), (2.78, 3.125, 3.125))
    one_plane = type(layout)(**vars(layout) | {"segments": (layout.segments[0]._replace(planes=1),)})
    mean = (
        SinogramProjector(one_plane, grid, multitof.GaussianKernel(390))
        .forward(ball_share(grid, (0, 0, None), 150))
        .to_array()
    )
    scales = np.geomspace(1e-3, 10, 400)
    mean *= np.interp(FILLED_SHARE, [np.mean(-np.expm1(-scale * mean[:, :, ::16])) for scale in scales], scales)
    counts = np.stack([rng.poisson(part, layout.shape[1:]).astype(np.float32) for part in mean])
    data.fill(counts)
    data.write(str(folder / "prompts.hs"))
    multitof.save_image(folder / "initial.hv", multitof.Image(np.ones(grid.shape), grid))
    hand_back(bins=counts.size, filled=int(np.count_nonzero(counts)))


def ours(folder):
    start = multitof.load_image(folder / "initial.hv")
    set_up_s, problem = timed(
        lambda: forward_model(multitof.load_sinograms([folder / "prompts.hs"])).problem(start.grid)
    )
    solver = MLEM(problem.terms, start.values)
    solver.step()
    np.save(folder / "ours.npy", solver.image)
    hand_back(set_up=set_up_s, iteration=timed(solver.step, 3)[0])


def theirs(folder):
    stir = import_stir()
    image = stir.ImageData(str(folder / "initial.hv"))

    def set_up():
        model = stir.AcquisitionModelUsingParallelproj()
        osem = stir.OSMAPOSLReconstructor()
        osem.set_objective_function(
            stir.make_Poisson_loglikelihood(stir.AcquisitionData(str(folder / "prompts.hs")), acq_model=model)
        )
        osem.set_num_subsets(1)
        osem.set_num_subiterations(2)
        osem.set_up(image)
        return osem

    set_up_s, osem = timed(set_up)
    iteration_s, _ = timed(lambda: osem.update(image))
    np.save(folder / "theirs.npy", image.as_array())
    hand_back(set_up=set_up_s, iteration=iteration_s)


def main():
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        made, our, their = (
            in_own_process(__file__, step, folder, MULTITOF_CACHE=folder) for step in ("make", "ours", "theirs")
        )
        our_image, their_image = (np.load(Path(folder, f"{name}.npy")) for name in ("ours", "theirs"))
    print(f"{made['bins']:,} bins, {100 * made['filled'] / made['bins']:.2f} % filled")
    for name, run in (("multitof", our), ("STIR", their)):
        print(
            f"{name}: {run['iteration']:.2f} s an iteration, {run['set_up']:.1f} s of set-up, {run['peak_gb']:.2f} GB"
        )
    targets.check("speed-up", their["iteration"] / our["iteration"], at_least=20)
    targets.check("share of STIR's memory", our["peak_gb"] / their["peak_gb"], at_most=0.5)
    targets.check(
        "difference in %", 100 * np.linalg.norm(our_image - their_image) / np.linalg.norm(their_image), at_most=1
    )
    targets.finish()


if __name__ == "__main__":
    {"make": make, "ours": ours, "theirs": theirs}[sys.argv[1]](Path(sys.argv[2])) if sys.argv[1:] else main()
