"""GATE's ASCII coincidences: no header, and the same columns for each of the two detections."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from multitof.errors import InputError
from multitof.io.gate.collection import Collection
from multitof.io.tables.columns import Chunk, Table
from multitof.io.tables.csv_table import text_chunk, text_lines
from multitof.io.text import open_text

_SOURCE_POSITION, _GLOBAL_POSITION = ([f"{name}{axis}" for axis in "XYZ"] for name in ("sourcePos", "globalPos"))
_BEFORE_IDS = ("runID", "eventID", "sourceID", *_SOURCE_POSITION, "time", "energy", *_GLOBAL_POSITION)
_AFTER_IDS = ("comptonPhantom", "comptonCrystal", "RayleighPhantom", "RayleighCrystal", "axialPos", "rotationAngle")
_CYLINDRICAL_IDS = ("gantryID", "rsectorID", "moduleID", "submoduleID", "crystalID", "layerID")
_LINES_PER_CHUNK = 2**14


def ascii_collections(path: Path) -> list[Collection]:
    _, first = next(_rows(path), (0, None))
    if first is None:
        return []
    ids = len(first) // 2 - len(_BEFORE_IDS) - len(_AFTER_IDS)
    # The two detections of a coincidence are in one run.
    if len(first) % 2 or not 1 <= ids <= 2 * len(_CYLINDRICAL_IDS) or first[0] != first[len(first) // 2]:
        raise InputError(
            f"has {len(first)} columns, which are not those of GATE's ASCII coincidences (46 for a cylindricalPET). "
            "Singles, hits and output with a column mask cannot be read; a table with a header must end in .csv"
        )
    id_names = _CYLINDRICAL_IDS if ids == len(_CYLINDRICAL_IDS) else [f"volumeID{level}_" for level in range(ids)]
    names = [f"{name}{number}" for number in "12" for name in (*_BEFORE_IDS, *id_names, *_AFTER_IDS)]
    names[-2:] = _AFTER_IDS[-2:]
    return [Collection(path, "", Table(names, partial(_read, path, len(names))))]


def _rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    with open_text(path) as file:
        for number, line in enumerate(text_lines(file), 1):
            if (words := line.replace("\ufeff", "").rstrip("\x1a").split()) and not words[0].startswith("#"):
                yield number, words


def _read(path: Path, width: int, indices: Sequence[int]) -> Iterator[Chunk]:
    rows = _rows(path)
    while batch := list(itertools.islice(rows, _LINES_PER_CHUNK)):
        for number, words in batch:
            if len(words) != width:
                raise InputError(
                    f"line {number} has {len(words)} columns, and the first {width}; is the file cut short?"
                )
        yield text_chunk([words for _, words in batch], [number for number, _ in batch], indices)
