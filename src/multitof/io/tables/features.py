"""What a detector measures of each hit, from a table's columns `NAME1` and `NAME2`."""

from collections.abc import Iterable

import numpy as np

from multitof.io.tables.cells import Cells
from multitof.model.events import feature_name

_ROLE = "feature {} of hit {}"


def feature_columns(names: Iterable[str]) -> dict[str, str]:
    """The table's names for the roles that `features_of` reads."""
    return {_ROLE.format(feature_name(name), hit): f"{name}{hit}" for name in names for hit in "12"}


def features_of(cells: Cells, names: Iterable[str], swapped: np.ndarray | bool = False) -> dict[str, np.ndarray]:
    """Those that were read. `swapped` marks the events whose detections will be stored in the other order."""
    features = {}
    for name in (name for name in names if _ROLE.format(name, 1) in cells.columns):
        pairs = np.column_stack([cells.numbers(_ROLE.format(name, hit)) for hit in "12"])
        features[name] = np.where(np.reshape(swapped, (-1, 1)), pairs[:, ::-1], pairs)
    return features
