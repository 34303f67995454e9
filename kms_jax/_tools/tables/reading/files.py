"""Opens a file of any supported format, which its first bytes tell, or a folder of shards."""

import bz2
import dataclasses
import gzip
import io
import lzma
import os
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from kms_jax._tools.method import read_npy
from kms_jax._tools.tables.reading.binary import (
    read_archive,
    read_array,
    read_arrow,
    read_safetensors,
)
from kms_jax._tools.tables.reading.cells import is_number, spell_cell
from kms_jax._tools.tables.reading.formats import refuse_other_binary
from kms_jax._tools.tables.reading.shards import find_shards, join_shards
from kms_jax._tools.tables.reading.table import Column, Kind, ReadOptions, Table, check_size
from kms_jax._tools.tables.reading.text import read_text

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    # The digit is the level of compression.
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}


def read_file(path: str, options: ReadOptions) -> Table:
    if os.path.isdir(path):
        table = join_shards(path, (_read_any(str(own), options) for own in find_shards(path)))
    else:
        table = _read_any(path, options)
    return _transpose(table) if options.transpose else table


def _read_any(path: str, options: ReadOptions) -> Table:
    try:
        with open(path, "rb") as file:
            data = _read_limited(path, file)
        for start, unpack in _UNPACKERS.items():
            if data.startswith(start):
                data = _read_limited(path, unpack(io.BytesIO(data)))
        if data.startswith(b"\x93NUMPY"):
            return read_array(path, read_npy(path, data))
        if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or 0 in data[:4096]):
            return read_arrow(path, data, "Parquet")
        if data.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
            return read_arrow(path, data, "Arrow")
        if data.startswith(b"PK\x03\x04"):
            return read_archive(path, data, options)
        if data[4:10] == b'\0\0\0\0{"':
            return read_safetensors(path, data, options)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"Cannot read {path}: {reason}.") from None
    refuse_other_binary(path, data)
    return read_text(path, data, options)


def _transpose(table: Table) -> Table:
    """Makes each column a row. A first column of text then gives the names."""
    if table.array is not None:
        return Table.of_array(table.path, np.moveaxis(table.array, -1, 0), 1)
    if any(column.kind is Kind.VECTORS for column in table.columns):
        raise ValueError(f"{table.path} has a column of vectors, so it cannot be transposed.")
    texts = [c.texts if c.is_text else list(map(spell_cell, c.cells)) for c in table.columns]
    grid = np.array(texts, object)
    names, cells, first = None, list(grid.T), 1
    if (table.names and not table.names[0]) or not all(map(is_number, grid[0])):
        names, cells, first = grid[0].tolist(), list(grid[1:].T), 2
        if len(grid) == 1:
            raise ValueError(f"{table.path} has only names in its one column: omit --transpose.")
        if table.names and table.is_named:
            # The old names may hold the groups.
            names.insert(0, table.names[0] or "name")
            cells.insert(0, table.names[1:])
    columns, numbers = list(map(Column.of_texts, cells)), np.arange(first, len(grid) + 1)
    return dataclasses.replace(table, names=names, columns=columns, row_numbers=numbers)


def _read_limited(path: str, file: IO[bytes]) -> bytes:
    if isinstance(file, io.BufferedReader) and os.path.isfile(path):
        check_size(path, unpacked=file.seek(0, io.SEEK_END))
        file.seek(0)
        return file.read()
    data = io.BytesIO()
    while chunk := file.read(2**24):
        data.write(chunk)
        check_size(path, unpacked=data.tell())
    return data.getvalue()
