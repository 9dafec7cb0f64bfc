"""`multitof info`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from multitof.calibration.check import check_raw
from multitof.errors import InputError, warn
from multitof.io.describe import describe_frames, describe_image, describe_scan, describe_sinogram, printable
from multitof.io.gate.describe import describe_gate
from multitof.io.gate.files import is_gate_file
from multitof.io.images import IMAGE_SUFFIXES, load_image
from multitof.io.metaimage import METAIMAGE_SUFFIXES
from multitof.io.nifti import read_frames
from multitof.io.petsys.files import describe_petsys, petsys_form
from multitof.io.scans import load


def info(
    files: Annotated[
        list[Path], Argument(metavar="FILE", help="Scans, PETsys' or GATE's output, sinograms, images or a DICOM CT.")
    ],
) -> None:
    """Describe files. For a scan: each class's count, fraction and TOF histogram, the count rate and a quick check."""
    for path in files:
        name = path.name.lower()
        lines: Iterable[str]
        if name.endswith((".nii", ".nii.gz")):
            lines = describe_frames(read_frames(path))
        elif path.is_dir() or name.endswith((*IMAGE_SUFFIXES, *METAIMAGE_SUFFIXES)):
            lines = describe_image(load_image(path))
        elif name.endswith(".hs"):
            lines = describe_sinogram(path)
        elif form := petsys_form(path):
            lines = describe_petsys(path, form)
        elif is_gate_file(path):
            lines = describe_gate(path)
        else:
            scan = load(path, progress=True)
            try:
                check_raw(scan, path)
            except InputError as error:  # A scan that cannot be reconstructed can still be described.
                warn(f"{path}: {error}")
            lines = describe_scan(scan)
        echo(f"{printable(str(path))}: " + "\n".join(lines))
