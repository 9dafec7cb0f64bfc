"""Open a table in the format that its name says."""

from collections.abc import Iterable, Sequence

from multitof.errors import warn
from multitof.io.tables.binary_tables import open_npz, open_parquet
from multitof.io.tables.columns import Table, comparable
from multitof.io.tables.csv_table import open_csv
from multitof.io.text import plain_suffix, read_start
from multitof.support.atomic import PathLike

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".npz", ".parquet")


def open_table(path: PathLike, key_columns: Sequence[str], other_columns: Sequence[str], advice: str) -> Table:
    """The other arguments find the header of a CSV file, and say what to do if it has none."""
    read_start(path, 1)
    opener = {".npz": open_npz, ".parquet": open_parquet}.get(plain_suffix(path))
    return open_csv(path, key_columns, other_columns, advice) if opener is None else opener(path)


def warn_of_ignored(path: PathLike, table: Table, used: Iterable[str]) -> None:
    known = {"", *map(comparable, used)}
    if ignored := [name for name in table.names if comparable(name) not in known]:
        warn(f"{path}: these columns are ignored: {', '.join(ignored)[:300]}")
