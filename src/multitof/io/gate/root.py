"""GATE's trees in a ROOT file."""

from pathlib import Path

from multitof.errors import InputError
from multitof.io.gate.collection import BRANCHES, Collection
from multitof.io.tables.root_table import root_tables
from multitof.support.limits import MAX_EVENTS, check_expansion, check_limit

_LEAST_ROW_BYTES = 8
_SECOND_DETECTION = {name for role, names in BRANCHES.items() if role.endswith("2") for name in names}


def root_collections(path: Path) -> list[Collection]:
    """The trees that hold coincidences."""
    trees = root_tables(path)
    found = [Collection(path, name, *tree) for name, tree in trees.items() if _SECOND_DETECTION & set(tree[0].names)]
    if trees and not found:
        raise InputError(
            f"holds no coincidences, only the trees {', '.join(trees)[:300]}; add a coincidence sorter in GATE"
        )
    check_limit("entries", sum(item.entries or 0 for item in found), MAX_EVENTS)
    check_expansion(_LEAST_ROW_BYTES * sum(item.entries or 0 for item in found), path.stat().st_size)
    return found
