"""Find the prompts and the delayeds among GATE's output files."""

from collections.abc import Sequence
from pathlib import Path

from multitof.errors import InputError, naming, warn
from multitof.io.gate.ascii import ascii_collections
from multitof.io.gate.collection import Collection
from multitof.io.gate.root import root_collections
from multitof.io.gate.run import warn_of_continuations
from multitof.io.tables.root_table import MAGIC
from multitof.io.text import plain_suffix, read_start

GATE_SUFFIXES = (".root", ".dat")


def is_gate_file(path: Path) -> bool:
    with naming(path):
        return read_start(path, len(MAGIC)) == MAGIC or plain_suffix(path) in GATE_SUFFIXES


def collections_in(path: Path) -> list[Collection]:
    """Those that hold any coincidences."""
    with naming(path):
        is_ascii = plain_suffix(path) == ".dat" and read_start(path, len(MAGIC)) != MAGIC
        found = (ascii_collections if is_ascii else root_collections)(path)
    return [part for item in found if item.entries != 0 for part in item.parted()]


def choose_collections(paths: Sequence[Path], trees: Sequence[str]) -> tuple[list[Collection], list[Collection]]:
    """The prompts and the delayeds. `trees` names those to take, where a file has several of a kind."""
    chosen: tuple[list[Collection], list[Collection]] = ([], [])
    empty, names = [], set()
    for path in paths:
        if not (found := collections_in(path)):
            empty.append(str(path))
        names |= {item.name for item in found}
        for is_delayed, kept in enumerate(chosen):
            candidates = [item for item in found if item.is_delayed == is_delayed]
            candidates = [item for item in candidates if item.name in trees] or candidates
            if len(candidates) > 1:
                kind, listed = "delayeds" if is_delayed else "prompts", ", ".join(item.name for item in candidates)
                raise InputError(f"{path}: has several trees of {kind} ({listed}); choose one with --tree")
            kept += candidates
    if unknown := set(trees) - names:
        raise InputError(
            f"--tree: no file has coincidences in a tree {min(unknown)!r}; they have {', '.join(sorted(names))}"
        )
    if not chosen[0]:
        cause = "holds only delayeds; give the file of the prompts too" if chosen[1] else "holds no events"
        raise InputError(f"{', '.join(map(str, paths))}: {cause}")
    warn_of_continuations(paths)
    if empty:
        warn(f"{', '.join(empty)}: holds no events, and is left out")
    return chosen
