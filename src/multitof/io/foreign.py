"""List-mode formats that multitof knows but does not read, and what to do with each."""

from pathlib import Path

from multitof.errors import InputError
from multitof.io.text import read_start
from multitof.support.atomic import PathLike

_THROUGH_SIRF = "Histogram it with SIRF's ListmodeToSinograms or STIR's lm_to_projdata, and give the sinograms"
_SIEMENS = ("Siemens list mode, as the mMR writes it", _THROUGH_SIRF)
_SAFIR = ("SAFIR list mode", _THROUGH_SIRF)
_HROOT = ("STIR's header for a GATE file", "Give the ROOT file that it names to multitof convert, with --scanner")
_CASTOR = ("CASToR's data without their header", "Give the .cdh file that names it")
_BY_SUFFIX = {
    **dict.fromkeys((".l", ".bf", ".ptd"), _SIEMENS),
    ".cdf": _CASTOR,
    ".safir": _SAFIR,
    ".hroot": _HROOT,
    ".blf": ("GE list mode", _THROUGH_SIRF),
}
_BY_CONTENT = {b"clistmodedata": _SAFIR, b"petlink": _SIEMENS, b"gate scanner type": _HROOT}


def refuse_foreign(path: PathLike) -> None:
    start = read_start(path, 4096).lower()
    is_header = start.lstrip().startswith(b"!interfile") and Path(path).suffix.lower() != ".hs"
    found = [
        kind for mark, kind in _BY_CONTENT.items() if mark in start and not start.startswith((b"\x89hdf", b"yardl"))
    ]
    found += filter(None, [_BY_SUFFIX.get(Path(path).suffix.lower())])
    if is_header and b"list mode" in start:
        found.append(_SIEMENS)
    if found:
        raise InputError(f"is {found[0][0]}, which multitof does not read. {found[0][1]}")
