"""The sensitivity image of `long`: its time in passes over 100 M events, and its error against the sum of all lines.

It takes a folder for its scans, and the voxel sizes to try.
"""

import os
import sys
import tempfile
from dataclasses import replace

import numpy as np
from common import Targets, timed
from long import scene

import multitof
from multitof.algorithms.estimates import uniform_image
from multitof.algorithms.mlem import MLEM
from multitof.forward.build import forward_model
from multitof.geometry.lines import Lines
from multitof.geometry.pairs import pair_efficiencies
from multitof.geometry.stacks import stacks_of
from multitof.projectors.lines import LineProjector, transmission
from multitof.projectors.sensitivity import sensitivity_image

MOST_PASSES, SLABS = {4: 3, 2: 10}, 12
# The body is moved off the scanner's middle. The columns are on the axis, in the body, and at its rim.
CENTRE_MM, COLUMNS_MM = (20, -40, 30), ((0, 0), (-60, -80), (160, -40))


def uneven(scanner):
    """Modules differ by 12 % and crystals by 10 %, and one crystal in 200 is dead."""
    rng, count = np.random.default_rng(1), scanner.crystals
    of_module = rng.normal(1, 0.12, len(scanner.module_pairs))[scanner.module]
    return replace(scanner, efficiencies=of_module * rng.normal(1, 0.1, count) * (rng.random(count) > 0.005))


def full_sum(scanner, column, attenuation):
    """On a grid of one column, by the events' projector, over every line that comes near it."""
    stacks, total = stacks_of(scanner), 0.0
    first, second = np.triu_indices(len(stacks.feet_mm), 1)
    (x, y, _), (dx, dy, _) = (
        (stacks.feet_mm[first] - column.centre_mm).T,
        (stacks.feet_mm[second] - stacks.feet_mm[first]).T,
    )
    near = np.flatnonzero(np.abs(x * dy - y * dx) < 1.01 * column.voxel_size[2] * np.maximum(abs(dx), abs(dy)))
    for some in np.array_split(near, len(near) // 32):
        ends = np.broadcast_arrays(stacks.crystals.T[first[some], :, None], stacks.crystals.T[second[some], None])
        lines = Lines(scanner.positions_mm, scanner.positions_mm, np.stack(ends, -1).reshape(-1, 2))
        factors = pair_efficiencies(scanner, lines.pairs) * transmission(attenuation, lines)
        total += LineProjector.of(column, lines).backward(factors).astype(float)
    return total


def errors_against_all_lines(scanner, grid):
    attenuation = multitof.Image(0.0096 * scene.body_voxels(scene.grid_of(4), 0, CENTRE_MM), scene.grid_of(4)).cropped()
    for x, y in np.add(COLUMNS_MM, grid.voxel_size[2] / 2):
        column = replace(grid, shape=(grid.shape[0], 1, 1), centre_mm=(x, y, 0))
        ratios = sensitivity_image(scanner, column, attenuation) / full_sum(scanner, column, attenuation)
        yield from ratios[scene.body_voxels(column, 0, CENTRE_MM)] - 1


def spreads(image, grid):
    """The greatest departure from the mean of any plane, and of any ring around the axis, well inside the body.

    The rings' come with their standard errors, from slabs of one half of the body. The other half is its mirror image.
    """
    inside, (z, y, x) = scene.body_voxels(grid, 14), np.ix_(*grid.axes_mm())

    def departures(place, among):
        groups = np.unique(np.broadcast_to(place, grid.shape)[among], return_inverse=True)[1]
        return np.bincount(groups, image[among]) / np.bincount(groups) / image[among].mean() - 1

    ring, slabs = np.hypot(x, y) // 8, np.array_split(z[inside.any(axis=(1, 2)) & (z.ravel() > 0)], SLABS)
    noise = np.std([departures(ring, inside & np.isin(z, slab)) for slab in slabs], axis=0, ddof=1) / SLABS**0.5
    return np.abs(departures(np.rint(z - z.min()), inside)).max(), departures(ring, inside), noise


def main(folder, *voxels_mm):
    targets, scan = Targets(), multitof.load(scene.scan_file(folder))
    scanner = uneven(scan.scanner)
    sensitivity_image(scan.scanner, scene.grid_of(64), scan.attenuation_per_mm)  # It compiles, and shades the crystals.
    for voxel_mm in map(int, voxels_mm or MOST_PASSES):
        grid = scene.grid_of(voxel_mm)
        seconds, _ = timed(lambda grid=grid: sensitivity_image(scan.scanner, grid, scan.attenuation_per_mm))
        terms = forward_model(scan).problem(grid).terms
        pass_s, _ = timed((solver := MLEM(terms, uniform_image(terms))).step, 3 if voxel_mm == 4 else 1)
        print(f"{voxel_mm} mm: the sensitivity image takes {seconds:.1f} s, and a pass {pass_s:.1f} s")
        targets.check("  passes", seconds / pass_s, at_most=MOST_PASSES[voxel_mm])
        if voxel_mm == 4:
            plane, rings, noise = (100 * each for each in spreads(solver.image, grid))
            targets.check("  the uniform body's worst plane, in %", plane, at_most=2)
            print(
                "  its rings, in %:", *(f"{mean:+.1f} ± {error:.1f}" for mean, error in zip(rings, noise, strict=True))
            )
            targets.check("  its worst ring, less twice its noise", (np.abs(rings) - 2 * noise).max(), at_most=2)
        del terms, solver
        errors = 100 * np.array(list(errors_against_all_lines(scanner, grid)))
        targets.check(f"  worst error in % (RMS {np.sqrt(np.mean(errors**2)):.2f})", np.abs(errors).max(), at_most=1)
    targets.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["MULTITOF_CACHE"]:
        main(*sys.argv[1:])
