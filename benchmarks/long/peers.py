"""Run YRT-PET and CASToR on our events. YRTPET_RECONSTRUCT and CASTOR_RECON name their programs.

Each starts from an image of ones with a sensitivity of ones, so its first iterate is its EM back projection.
"""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import nibabel
import numba
import numpy as np

from multitof.model.kernels import MM_PER_PS

# CASToR's default. Our kernels reach 3.5 sigmas, so the peers do less work than we do.
SIGMAS = 3


class Peer:
    """`arguments` run it, and `iteration` matches the line that it prints as each begins."""

    def pass_seconds(self):
        """One whole iteration, without reading or writing."""
        began = []
        with subprocess.Popen(self.arguments(2), stdout=subprocess.PIPE, text=True, cwd=self.folder) as run:
            for line in run.stdout:
                began += [time.perf_counter()] * bool(re.search(self.iteration, line))
                if len(began) == 2:
                    run.kill()
                    return began[1] - began[0]
        raise RuntimeError(f"{self.name} ended with status {run.returncode}")

    def backprojection(self):
        subprocess.run(self.arguments(1), stdout=subprocess.DEVNULL, cwd=self.folder, check=True)
        return self.image()


class YrtPet(Peer):
    name, iteration = "YRT-PET", r"MLEM iteration \d"

    def __init__(self, folder, scanner, grid, events, kernel):
        self.folder, self.kernel, layout = Path(folder), kernel, scanner.layout
        np.column_stack([scanner.positions_mm, scanner.normals()]).astype("<f4").tofile(self.folder / "yrt.lut")
        keys = {
            "VERSION": 3.2, "scannerName": "peer", "detCoord": "yrt.lut", "axialFOV": 2000.0, "crystalDepth": 1.0,
            "crystalSize_z": layout.crystal_size_mm[0], "crystalSize_trans": layout.crystal_size_mm[1],
            "scannerRadius": layout.radius_mm, "detsPerRing": layout.crystals_per_ring, "numRings": layout.rings,
            "numDOI": 1, "maxRingDiff": layout.rings - 1, "minAngDiff": 2,
        }  # fmt: skip
        (self.folder / "yrt.json").write_text(json.dumps(keys))
        rows = np.zeros(len(events), [("ms", "<u4"), ("crystals", "<u4", 2), ("ps", "<f4")])
        rows["crystals"], rows["ps"] = events.crystals, events.tof_mm / MM_PER_PS
        rows.tofile(self.folder / "yrt.lmDat")
        affine = nibabel.affines.from_matvec(np.diag(grid.voxel_size[::-1]), grid.first_voxel_mm) * [
            [-1],
            [-1],
            [1],
            [1],
        ]
        nibabel.save(nibabel.Nifti1Image(np.ones(grid.shape[::-1], "f4"), affine), self.folder / "ones.nii")

    def osem_seconds(self, iterations, subsets):
        """The whole command."""
        began = time.perf_counter()
        command = [*self.arguments(iterations), "--num_subsets", str(subsets)]
        subprocess.run(command, stdout=subprocess.DEVNULL, cwd=self.folder, check=True)
        return time.perf_counter() - began

    def arguments(self, iterations):
        options = (
            f"-s yrt.json -i yrt.lmDat -f LM --flag_tof --sens ones.nii --initial_estimate ones.nii -o yrt.nii "
            f"--tof_width_ps {self.kernel.fwhm_ps} --tof_n_std {SIGMAS} --projector S --num_iterations {iterations} "
            f"--num_threads {numba.get_num_threads()}"
        )
        return [os.environ["YRTPET_RECONSTRUCT"], *options.split()]

    def image(self):
        return nibabel.load(self.folder / "yrt.nii").get_fdata().T


class Castor(Peer):
    name, iteration = "CASToR", r"Start iteration|Iteration \d"

    def __init__(self, folder, scanner, grid, events, kernel):
        self.folder, self.grid, self.program = Path(folder), grid, Path(os.environ["CASTOR_RECON"])
        for shipped in (self.program.parents[1] / "config").iterdir():
            (own := self.folder / "config" / shipped.name).parent.mkdir(exist_ok=True)
            own.mkdir(exist_ok=True) if shipped.name == "scanner" else own.exists() or own.symlink_to(shipped)
        lut = np.column_stack([scanner.positions_mm, scanner.normals()])
        lut.astype("<f4").tofile(self.folder / "config/scanner/PEER.lut")
        self._write("config/scanner/PEER.hscan", ": ", {
            "modality": "PET", "scanner name": "PEER", "description": "peer", "number of elements": scanner.crystals,
            "number of layers": 1, "number of crystals in layer": scanner.crystals, "crystals size depth": 1,
            "voxels number transaxial": 1, "voxels number axial": 1, "field of view transaxial": 1,
            "field of view axial": 1, "mean depth of interaction": -1,
        })  # fmt: skip
        rows = np.zeros(len(events), [("ms", "<u4"), ("ps", "<f4"), ("crystals", "<u4", 2)])
        rows["crystals"], rows["ps"] = events.crystals, events.tof_mm / MM_PER_PS
        rows.tofile(self.folder / "castor.cdf")
        self._write("castor.cdh", ": ", {
            "Data filename": "castor.cdf", "Number of events": len(events), "Data mode": "list-mode",
            "Data type": "PET", "Start time (s)": 0, "Duration (s)": 1, "Scanner name": "PEER",
            "TOF information flag": 1, "TOF resolution (ps)": kernel.fwhm_ps, "List TOF measurement range (ps)": 10_000,
        })  # fmt: skip
        np.ones(grid.shape, "<f4").tofile(self.folder / "ones.img")
        keys = {"!INTERFILE": "", "!name of data file": "ones.img", "imagedata byte order": "LITTLEENDIAN"}
        keys |= {"!number format": "short float", "!number of bytes per pixel": 4, "number of dimensions": 3}
        for axis, (count, size_mm) in enumerate(zip(grid.shape[::-1], grid.voxel_size[::-1], strict=True), 1):
            keys |= {f"!matrix size [{axis}]": count, f"scaling factor (mm/pixel) [{axis}]": size_mm}
        self._write("ones.hdr", " := ", keys | {"!total number of images": grid.shape[0]})

    def _write(self, name, separator, keys):
        (self.folder / name).write_text("".join(f"{key}{separator}{value}\n" for key, value in keys.items()))

    def arguments(self, iterations):
        dim, vox = (",".join(map(str, values[::-1])) for values in (self.grid.shape, self.grid.voxel_size))
        options = (
            f"-df castor.cdh -conf config/ -sens ones.hdr -img ones.hdr -fout castor -dim {dim} -vox {vox} -oit -1 "
            f"-opti MLEM,1,1e-30,0,0 -proj joseph -it {iterations}:1 -th {numba.get_num_threads()} -vb 1"
        )
        return [self.program, *options.split()]

    def image(self):
        return np.fromfile(self.folder / "castor_it1.img", "<f4").reshape(self.grid.shape)
