"""Simulate a four-class BGO scan with randoms and reconstruct it. It needs neither SIRF nor CIL."""

import multitof
from multitof.evaluation import psnr
from multitof.simulation import brain_phantom, simulate

grid = multitof.ImageGrid(shape=(17, 44, 38), voxel_size=(5, 5, 5))
phantom = brain_phantom(grid)
classes, _ = multitof.load_classes("bgo")
scan = simulate(phantom, multitof.load_scanner("small"), classes, events=500_000, randoms_fraction=0.2, seed=1)

for algorithm in ("mix-mlem", "decomp-mlem", "admm"):
    result = multitof.reconstruct(scan, algorithm, iterations="least-error")
    result.save(f"bgo_{algorithm}.nii.gz")
    score_db = psnr(result.image, phantom.activity.values, phantom.regions["inside"])
    print(f"{algorithm}: {score_db:.2f} dB after {result.iterations} iterations")
