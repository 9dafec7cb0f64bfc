"""A deep image prior beside OSEM: a small network's weights are fitted to the scan's likelihood. It needs PyTorch.

The network starts from an early, smooth image. Each method is shown at its best step, which only the truth can tell.
"""

import sys
from functools import partial

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import multitof
from multitof.evaluation import psnr
from multitof.simulation import brain_phantom, simulate
from multitof.torch import Projection

steps = int(sys.argv[1]) if sys.argv[1:] else 200
phantom = brain_phantom(multitof.ImageGrid(shape=(17, 44, 38), voxel_size=(5, 5, 5)))
classes, _ = multitof.load_classes("bgo")
scan = simulate(phantom, multitof.load_scanner("small"), classes, events=300_000, randoms_fraction=0.2, seed=1)
score_db = partial(psnr, truth=phantom.activity.values, inside=phantom.regions["inside"])

iterates = multitof.reconstruct(scan, "decomp-mlem", 12, subsets=2, save_iterates=True).image
filtered = [gaussian_filter(image, sigma) for image in iterates for sigma in (0.4, 0.5, 0.6, 0.8)]
print(f"OSEM: {max(map(score_db, iterates)):.2f} dB")
print(f"OSEM with its best filter: {max(map(score_db, filtered)):.2f} dB")

torch.manual_seed(0)
convolution = partial(torch.nn.Conv3d, kernel_size=3, padding=1)
network = torch.nn.Sequential(convolution(1, 8), torch.nn.ELU(), convolution(8, 8), torch.nn.ELU(), convolution(8, 1))
model, level = multitof.operator(scan), float(np.quantile(iterates[0], 0.95))
projection, optimiser = Projection(model), torch.optim.Adam(network.parameters(), lr=3e-3)
start = torch.from_numpy(iterates[0] / level)[None, None]
additive, sensitivity = torch.from_numpy(model.additive), torch.from_numpy(model.sensitivity)

scores_db = []
for _ in range(steps):
    image = level * (start * network(start).exp())[0, 0]
    loss = (sensitivity * image).sum() - (projection(image) + additive + 1e-12).log().sum()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    scores_db.append(score_db(image.detach().numpy()))
print(f"deep image prior: {max(scores_db):.2f} dB")
