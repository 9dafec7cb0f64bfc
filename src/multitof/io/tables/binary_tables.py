"""NPZ and Parquet tables, read a part at a time."""

import math
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from multitof.errors import InputError, blaming, import_extra
from multitof.io.tables.columns import ROWS_PER_CHUNK, Chunk, Table, numbered_rows
from multitof.support.atomic import PathLike
from multitof.support.limits import MAX_EVENTS, check_expansion, check_limit

_MAX_CELL_BYTES, _LEAST_ROW_BYTES = 1024, 8
_DAMAGE = (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error)
_NOT_NPZ, _NOT_PARQUET = (f"is truncated, damaged or not {kind} file" for kind in ("an NPZ", "a Parquet"))


def open_npz(path: PathLike) -> Table:
    """One array of one dimension per column. `numpy.load` would read each whole."""
    with blaming(_NOT_NPZ, *_DAMAGE), zipfile.ZipFile(path) as archive:
        members = archive.namelist()

    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        with blaming(_NOT_NPZ, *_DAMAGE), zipfile.ZipFile(path) as archive, ExitStack() as stack:
            files = [stack.enter_context(archive.open(members[index])) for index in indices]
            lengths, dtypes = zip(*map(_array_header, files), strict=True)
            check_expansion(lengths[0] * _LEAST_ROW_BYTES, Path(path).stat().st_size)
            if len(set(lengths)) > 1:
                raise InputError(f"the columns differ in length: {lengths}")
            for first in range(0, lengths[0], ROWS_PER_CHUNK):
                count = min(ROWS_PER_CHUNK, lengths[0] - first)
                parts = zip(files, dtypes, strict=True)
                columns = [np.frombuffer(file.read(count * dtype.itemsize), dtype, count) for file, dtype in parts]
                yield Chunk(columns, numbered_rows(first))

    return Table([member.removesuffix(".npy") for member in members], read)


def _array_header(file: IO[bytes]) -> tuple[int, np.dtype]:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    if len(shape) == 0 or math.prod(shape[1:]) != 1 or dtype.kind not in "fiubUS" or dtype.itemsize > _MAX_CELL_BYTES:
        raise InputError(f"{file.name} must be one column of numbers or text, not {dtype} of shape {shape}")
    check_limit(f"rows of {file.name}", shape[0], MAX_EVENTS)
    return shape[0], dtype


def open_parquet(path: PathLike) -> Table:
    parquet = import_extra("pyarrow.parquet", "Reading Parquet", "parquet")
    with blaming(_NOT_PARQUET, *_DAMAGE), parquet.ParquetFile(path) as file:
        check_limit("rows", file.metadata.num_rows, MAX_EVENTS)
        check_expansion(file.metadata.num_rows * _LEAST_ROW_BYTES, Path(path).stat().st_size)
        names = file.schema_arrow.names

    def read(indices: Sequence[int]) -> Iterator[Chunk]:
        wanted, first = [names[index] for index in indices], 0
        with blaming(_NOT_PARQUET, *_DAMAGE), parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(ROWS_PER_CHUNK, columns=wanted):
                yield Chunk(
                    [batch.column(name).to_numpy(zero_copy_only=False) for name in wanted], numbered_rows(first)
                )
                first += batch.num_rows

    return Table(names, read)
