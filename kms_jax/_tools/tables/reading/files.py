"""Opens a file of any supported format, which its first bytes tell."""

import bz2
import dataclasses
import gzip
import io
import itertools
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from kms_jax._inputs.npy import read_npy
from kms_jax._tools.tables.reading import table as limits
from kms_jax._tools.tables.reading.cells import is_number, spell_cell
from kms_jax._tools.tables.reading.formats import refuse_other_binary
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.layout import find_table
from kms_jax._tools.tables.reading.table import TEXT, Column, Kind, ReadOptions, Table, listing
from kms_jax._tools.tables.reading.text import read_text

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    # The digit is the level of compression.
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def read_file(path: str, options: ReadOptions) -> Table:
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
            return _read_npy(path, data)
        if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or 0 in data[:4096]):
            return _read_arrow(path, data, "Parquet")
        if data.startswith(b"ARROW1\0"):
            return _read_arrow(path, data, "Arrow")
        if data.startswith(b"PK\x03\x04"):
            return _read_archive(path, data, options)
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
    texts = [c.cells if c.is_text else list(map(spell_cell, c.cells)) for c in table.columns]
    grid = np.array(texts, TEXT)
    names, cells, first = None, list(grid.T), 1
    if (table.names and not table.names[0]) or not all(map(is_number, grid[0])):
        names, cells, first = grid[0].tolist(), list(grid[1:].T), 2
        if len(grid) == 1:
            raise ValueError(f"{table.path} has only names in its one column: omit --transpose.")
        if table.names and table.is_named:
            # The old names may hold the groups.
            names.insert(0, table.names[0] or "name")
            cells.insert(0, np.array(table.names[1:], TEXT))
    columns, numbers = list(map(Column, cells)), np.arange(first, len(grid) + 1)
    return dataclasses.replace(table, names=names, columns=columns, row_numbers=numbers)


def _read_limited(path: str, file: IO[bytes]) -> bytes:
    if isinstance(file, io.BufferedReader) and os.path.isfile(path):
        limits.check_size(path, unpacked=file.seek(0, io.SEEK_END))
        file.seek(0)
        return file.read()
    data = io.BytesIO()
    while chunk := file.read(min(2**24, limits.MAX_UNPACKED_BYTES + 1)):
        data.write(chunk)
        limits.check_size(path, unpacked=data.tell())
    return data.getvalue()


def _choose(path: str, available: Sequence[str], wanted: str | None, flag: str) -> str:
    if wanted is not None and wanted in available:
        return wanted
    if wanted is None and len(available) == 1:
        return available[0]
    if not available:
        raise ValueError(f"{path} is empty.")
    problem = f"has several {flag}s" if wanted is None else f"has no {flag} {wanted!r}"
    raise ValueError(f"{path} {problem}: choose one of {listing(available)} with --{flag}.")


def _read_npy(path: str, data: bytes) -> Table:
    array = read_npy(path, data)
    if not array.ndim or not array.size:
        raise ValueError(f"{path} must hold rows of real numbers, but has shape {array.shape}.")
    limits.check_size(path, rows=len(array), columns=array[0].size)
    return Table.of_array(path, array, 1)


def _read_archive(path: str, data: bytes, options: ReadOptions) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(data))
    limits.check_size(path, unpacked=sum(member.file_size for member in archive.infolist()))
    members = archive.namelist()
    if "xl/workbook.xml" in members:
        sheets = (archive.read(name) for name in members if name.startswith("xl/worksheets/"))
        return _read_workbook(path, data, options, any(map(_FORMULA.search, sheets)))
    arrays = [name.removesuffix(".npy") for name in members if name.endswith(".npy")]
    if not arrays:
        raise ValueError(f"{path} is an archive, but neither xlsx nor .npz: unpack it first.")
    return _read_npy(path, archive.read(_choose(path, arrays, options.array, "array") + ".npy"))


def _check_formulas(path: str, values: Any, formulas: Any) -> None:
    """A program that writes a formula may store no value for it, which would read as a blank."""
    for sheet in values, formulas:
        sheet.reset_dimensions()
    cells = (itertools.chain.from_iterable(sheet.iter_rows()) for sheet in (values, formulas))
    for stored, written in zip(*cells, strict=True):
        if written.data_type == "f" and stored.value is None and stored.data_type == "n":
            raise ValueError(
                f"{path}: the formula in {written.coordinate} has no stored value. Open the "
                "workbook in a spreadsheet program, and save it again."
            )


def _read_workbook(path: str, data: bytes, options: ReadOptions, has_formulas: bool) -> Table:
    import openpyxl

    def rows(sheet: Any) -> Any:
        # A stored size can be wrong, and would silently cut the table.
        sheet.reset_dimensions()
        return enumerate(sheet.iter_rows(values_only=True), 1)

    def has_values(sheet: Any) -> bool:
        return any(cell is not None for _, row in rows(sheet) for cell in row)

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            names = [sheet.title for sheet in book.worksheets if has_values(sheet)]
            cells, width = [], 0
            sheet = book[
                _choose(path, names or book.sheetnames * has_formulas, options.sheet, "sheet")
            ]
            if has_formulas:
                formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
                _check_formulas(path, sheet, formulas[sheet.title])
            for number, row in rows(sheet):
                texts = ["" if cell is None else spell_cell(cell) for cell in row]
                while texts and not texts[-1]:
                    texts.pop()
                if texts:
                    cells.append((number, texts))
                    width = max(width, len(texts))
                    limits.check_size(path, rows=len(cells), columns=width)
    except (KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"{path} is a damaged xlsx file: {error}") from None
    padded = ((n, row + [""] * (width - len(row))) for n, row in cells if n > options.skip_rows)
    return find_table(path, padded, options)


def _read_arrow(path: str, data: bytes, kind: str) -> Table:
    import pyarrow as pa
    import pyarrow.parquet

    try:
        if kind == "Parquet":
            file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
            meta = file.metadata
            unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
            limits.check_size(path, rows=meta.num_rows, columns=meta.num_columns, unpacked=unpacked)
            stored = file.read()
        else:
            stored = pa.ipc.open_file(pa.BufferReader(data)).read_all()
            limits.check_size(path, rows=stored.num_rows, columns=stored.num_columns)
    except pa.ArrowException as error:
        raise ValueError(f"{path} is a damaged {kind} file: {error}") from None
    if stored.num_rows == 0:
        raise ValueError(f"{path} has names but no rows of data.")
    index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    # Dates are never compared unasked, and groups may go by them.
    dates = [field.name for field in stored.schema if re.match("timestamp|date", str(field.type))]
    index = [name for name in stored.column_names if name in index and name not in dates]
    table = read_frame(path, stored.drop_columns(index))
    table.notes += [f"{path}: left out {name!r}, the pandas index." for name in index]
    # A dictionary in a file is a way to store text, and says nothing of its meaning.
    table.columns = [Column(c.cells) if c.kind is Kind.CATEGORIES else c for c in table.columns]
    table.row_numbers += 1
    return table
