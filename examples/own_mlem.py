"""MLEM in five lines, on multitof's operator. Change them to try an algorithm of your own."""

import numpy as np

import multitof
from multitof.evaluation import psnr
from multitof.simulation import brain_phantom, simulate

phantom = brain_phantom(multitof.ImageGrid(shape=(17, 44, 38), voxel_size=(5, 5, 5)))
classes, _ = multitof.load_classes("bgo")
scan = simulate(phantom, multitof.load_scanner("small"), classes, events=300_000, randoms_fraction=0.2, seed=1)

model = multitof.operator(scan)
image = np.ones(scan.grid.shape, np.float32)
for _ in range(8):
    expected = model.forward(image) + model.additive
    image *= model.adjoint(1 / expected.clip(1e-12)) / model.sensitivity.clip(1e-12)

theirs = multitof.reconstruct(scan, "decomp-mlem", 8, initial=np.ones(scan.grid.shape)).image
for name, values in (("these five lines", image), ("reconstruct", theirs)):
    print(f"{name}: {psnr(values, phantom.activity.values, phantom.regions['inside']):.2f} dB")
