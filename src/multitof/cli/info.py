"""`multitof info`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, echo

from multitof.calibration.tof_sign import warn_if_reversed
from multitof.io.describe import describe_image, describe_scan, describe_sinogram, printable
from multitof.io.images import IMAGE_SUFFIXES, load_image
from multitof.io.scans import load


def info(files: Annotated[list[Path], Argument(metavar="FILE", help="Scans, sinogram headers or images.")]) -> None:
    """Describe files. For a scan: each class's count, fraction and TOF histogram, and a check of the TOF sign."""
    for path in files:
        name = path.name.lower()
        if name.endswith(IMAGE_SUFFIXES):
            lines = describe_image(load_image(path))
        elif name.endswith(".hs"):
            lines = describe_sinogram(path)
        else:
            warn_if_reversed(scan := load(path, progress=True), path)
            lines = describe_scan(scan)
        echo(f"{printable(str(path))}: " + "\n".join(lines))
