"""List-mode scans in the format that their content or name says."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import h5py

from multitof.errors import InputError, naming
from multitof.geometry.grid import Image
from multitof.io.castor.read import is_castor, read_castor
from multitof.io.foreign import refuse_foreign
from multitof.io.gate.files import is_gate_file
from multitof.io.petsird.read import read_petsird
from multitof.io.petsird.write import write_petsird
from multitof.io.petsird.yardl import is_yardl
from multitof.io.petsys.files import petsys_form
from multitof.io.scan_file import read_scan, write_scan
from multitof.io.tables.opening import TABLE_SUFFIXES
from multitof.io.text import plain_suffix, read_content_start
from multitof.model.classes import TimingClass
from multitof.model.scan import Scan
from multitof.support.atomic import PathLike, check_suffix

_WRITERS = {".h5": write_scan, ".hdf5": write_scan, ".petsird": write_petsird}
SCAN_SUFFIXES = tuple(_WRITERS)


def load(
    path: PathLike,
    *,
    classes: Sequence[TimingClass] | None = None,
    attenuation_per_mm: Image | None = None,
    progress: bool = False,
) -> Scan:
    """Read a list-mode scan.

    Args:
        path: A multitof scan (.h5), CASToR's list mode (.cdh), or PETSIRD as binary or NDJSON, gzipped or not.
        classes: They replace the file's kernels, and whatever else they give. For PETSIRD, their `detector_kinds` can
            also assign events to classes by energy bin.
        attenuation_per_mm: It replaces the file's map, or CASToR's attenuation factors.
        progress: Show a progress bar.
    """
    scan = _read(path, classes, attenuation_per_mm is not None, progress)
    return scan if attenuation_per_mm is None else replace(scan, attenuation_per_mm=attenuation_per_mm)


def _read(path: PathLike, classes: Sequence[TimingClass] | None, gets_map: bool, progress: bool) -> Scan:
    suffix = plain_suffix(path)
    with naming(path):
        if is_yardl(read_content_start(path, 64)) or suffix == ".petsird":
            return read_petsird(path, classes, progress)
        if suffix in TABLE_SUFFIXES:
            raise InputError("is an event table; turn it into a scan with multitof convert")
        if suffix == ".hs":
            raise InputError("is a sinogram, not a list-mode scan; open it with load_sinograms")
        if is_castor(path):
            return _with_classes(read_castor(path, gets_map), classes)
        refuse_foreign(path)
        if not h5py.is_hdf5(path) and petsys_form(Path(path)):
            raise InputError("is PETsys' output; turn it into a scan with multitof convert")
        if is_gate_file(Path(path)) and not h5py.is_hdf5(path):
            raise InputError("is GATE's output; turn it into a scan with multitof convert")
        return _with_classes(read_scan(path), classes)


def _with_classes(scan: Scan, classes: Sequence[TimingClass] | None) -> Scan:
    if classes is None:
        return scan
    if len(classes) == len(scan.classes):
        return scan.with_classes([_laid_over(new, old) for new, old in zip(classes, scan.classes, strict=True)])
    shared = replace(scan.classes[0], name="", fraction=None, background_share=None, detector_kinds=None)
    return scan.with_classes([_laid_over(new, shared) for new in classes])


def _laid_over(new: TimingClass, old: TimingClass) -> TimingClass:
    given = {name: value for name, value in vars(new).items() if value not in (None, "")}
    return replace(replace(old, from_features=None), **given)


def save(path: PathLike, scan: Scan) -> None:
    """In a format that needs no forward model. `export.save` has the others too."""
    check_suffix(path, "a scan", *SCAN_SUFFIXES)
    _WRITERS[Path(path).suffix.lower()](path, scan)  # type: ignore[operator]
