"""Small Interfile sinograms, written by the tests themselves."""

import re

import numpy as np

import multitof as mt
from multitof.io.interfile.header import Header
from multitof.io.interfile.sinogram import write_sinogram
from multitof.io.interfile.sinogram_header import SinogramHeader
from multitof.model.sinograms import Sinogram
from multitof.projectors.sinogram import SinogramProjector
from multitof.simulation.phantom import ball_share

GRID = mt.ImageGrid((5, 19, 19), (5.0, 7.0, 7.0))
FRACTIONS, FWHMS_PS = (0.25, 0.75), (70, 400)
# Eleven bins of 90 ps reach only 74 mm, so the window cuts the slow kernel.
SMALL = {
    "!matrix size [5]": 11,
    "!matrix size [4]": 3,
    "!matrix size [3]": 15,
    "!matrix size [2]": "{2,3,2}",
    "!matrix size [1]": 21,
    "minimum ring difference per segment": "{-1,0,1}",
    "maximum ring difference per segment": "{-1,0,1}",
    "Number of rings": 3,
    "Number of detectors per ring": 60,
    "Inner ring diameter (cm)": 24,
    "Default bin size (cm)": 0.7,
    "View offset (degrees)": 2.5,
    "Maximum number of (unmashed) TOF time bins": 33,
    "Size of unmashed TOF time bins (ps)": 30,
    "Number of crystals per block in axial direction": 1,
    "Number of crystals per block in transaxial direction": 1,
}


def with_keys(text, changes):
    for key, value in changes.items():
        text, found = re.subn(rf"(?m)^(\s*{re.escape(key)}\s*:=).*$", lambda m, v=value: f"{m[1]} {v}", text)
        assert found, key
    return text


def template(folder, name="template", changes=None):
    """A header with a data file of zeros."""
    path = folder / f"{name}.hs"
    changes = SMALL | {"name of data file": f"{name}.s"} | (changes or {})
    path.write_text(with_keys(mt.template_path("slow.hs").read_text(), changes))
    np.zeros(SinogramHeader.parse(Header.read(path)).layout.shape, np.float32).tofile(path.with_suffix(".s"))
    return path


def truth(grid=GRID):
    return ball_share(grid, (4, -3, None), 45) + 3 * ball_share(grid, (20, -18, 3), 14)


def write(path, values, header, fwhm_ps=None):
    layout = header.layout if len(values) > 1 else header.layout.without_tof()
    write_sinogram(path, Sinogram.from_array(layout, np.float32(values)), header, fwhm_ps)
    return path


def write_case(folder, level=4.0):
    """fast.hs, slow.hs, their additive terms, mult_factors.hs with dead bins, and initial.hv."""
    rng, header = np.random.default_rng(0), SinogramHeader.read(template(folder))
    factors = rng.uniform(0.5, 1.5, (1, *header.layout.shape[1:])) * (rng.random(header.layout.shape[1:]) > 0.05)
    write(folder / "mult_factors.hs", factors, header)
    for name, fraction, fwhm_ps in zip(("fast", "slow"), FRACTIONS, FWHMS_PS, strict=True):
        projection = SinogramProjector(header.layout, GRID, mt.GaussianKernel(fwhm_ps)).forward(level * truth())
        additive = fraction * rng.uniform(0.05, 0.15, header.layout.shape)
        write(folder / f"{name}_additive.hs", additive, header, fwhm_ps)
        write(
            folder / f"{name}.hs", rng.poisson(factors * (fraction * projection.to_array() + additive)), header, fwhm_ps
        )
    mt.save_image(folder / "initial.hv", mt.Image(np.full(GRID.shape, level), GRID))
    return folder


def load_case(folder):
    return mt.load_sinograms(
        [folder / "fast.hs", folder / "slow.hs"],
        mult_factors=folder / "mult_factors.hs",
        additive=[folder / "fast_additive.hs", folder / "slow_additive.hs"],
    )
