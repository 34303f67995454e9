"""Files that libraries read for us: arrays, workbooks and Arrow tables."""

import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._tools.method import read_npy
from kms_jax._tools.spelling import listing
from kms_jax._tools.tables.reading.arrow import as_strings, pa, parquet
from kms_jax._tools.tables.reading.cells import spell_cell
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.layout import HEAD_ROWS, find_top
from kms_jax._tools.tables.reading.table import (
    MAX_CELLS,
    Column,
    Kind,
    ReadOptions,
    Table,
    check_size,
)
from kms_jax._tools.tables.reading.tidying import Tidying

# A program that writes a formula may store no value for it, which would read as a blank.
_BARE_FORMULA = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[ >][^<]*</f>(?:<v ?/>|<v></v>)?</c>'
# A sheet is held whole, with the empty cells between such a column and such a row.
_FAR_CELLS = rb'<c r="[C-X][A-Z]{2}\d+"[^>/]*>', rb'<c r="[A-Z]+\d{6,}"[^>/]*>'


def _choose(path: str, available: Sequence[str], wanted: str | None, flag: str) -> str:
    if wanted is not None and wanted in available:
        return wanted
    if wanted is None and len(available) == 1:
        return available[0]
    if not available:
        raise ValueError(f"{path} is empty.")
    problem = f"has several {flag}s" if wanted is None else f"has no {flag} {wanted!r}"
    raise ValueError(f"{path} {problem}: choose one of {listing(available)} with --{flag}.")


def read_array(path: str, array: np.ndarray) -> Table:
    if not array.ndim or not array.size:
        raise ValueError(f"{path} must hold rows of real numbers, but has shape {array.shape}.")
    check_size(path, rows=len(array), columns=array[0].size)
    return Table.of_array(path, array, 1)


def read_safetensors(path: str, data: bytes, options: ReadOptions) -> Table:
    import safetensors

    try:
        tensors = dict(safetensors.deserialize(data))
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is a damaged safetensors file: {error}") from None
    tensor = tensors[_choose(path, sorted(tensors), options.array, "array")]
    if not (found := re.fullmatch(r"(BF|F|I|U)(\d+)", tensor["dtype"])):
        raise ValueError(f"{path} has the type {tensor['dtype']}: save it as float16 or wider.")
    dtype = jnp.bfloat16 if found[1] == "BF" else f"<{found[1].lower()}{int(found[2]) // 8}"
    return read_array(path, np.frombuffer(tensor["data"], dtype).reshape(tensor["shape"]))


def read_archive(path: str, data: bytes, options: ReadOptions) -> Table:
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(path, unpacked=sum(member.file_size for member in archive.infolist()))
    if "xl/workbook.xml" in (members := archive.namelist()):
        sheets = {n: archive.read(n) for n in members if n.startswith("xl/worksheets/")}
        return _read_workbook(path, data, options, sheets)
    if any(name.endswith("/data.pkl") for name in members):
        raise ValueError(f"{path} is PyTorch's pickle, which could run code: save safetensors.")
    if not (arrays := [name.removesuffix(".npy") for name in members if name.endswith(".npy")]):
        raise ValueError(f"{path} is an archive, but neither xlsx nor .npz: unpack it first.")
    if {"mu", "sigma"} <= set(arrays) and options.array in (None, "mu", "sigma"):
        raise ValueError(
            f"{path} holds FID's statistics, a mean and a covariance. KMS needs the rows that "
            "they came from: save the embeddings themselves."
        )
    name = _choose(path, arrays, options.array, "array")
    return read_array(path, read_npy(path, archive.read(f"{name}.npy")))


def _spell(cell: Any) -> str:
    """A sheet holds every number as a float."""
    return spell_cell(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell)


def _read_workbook(path: str, data: bytes, options: ReadOptions, xml: dict[str, bytes]) -> Table:
    import python_calamine as calamine

    if any(all(re.search(far, sheet) for far in _FAR_CELLS) for sheet in xml.values()):
        raise ValueError(f"{path} has more than {MAX_CELLS:,} cells: clear those far outside.")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is a damaged xlsx file: {error}") from None
    name = _choose(
        path, [n for n in sheets if sheets[n].height] or [*sheets], options.sheet, "sheet"
    )
    own = xml.get(f"xl/worksheets/sheet{book.sheet_names.index(name) + 1}.xml", b"")
    if bare := re.search(_BARE_FORMULA, own):
        raise ValueError(
            f"{path}: the formula in {bare[1].decode()} has no stored value. Open the workbook in "
            "a spreadsheet program, and save it again."
        )
    check_size(path, rows=sheets[name].height - 1, columns=sheets[name].width)
    spelled = (list(map(_spell, row)) for row in sheets[name].to_python(skip_empty_area=False))
    rows = [row for row in enumerate(spelled, 1) if row[0] > options.skip_rows and any(row[1])]
    tidying = Tidying(rows[:HEAD_ROWS], options.tidy)
    top = find_top(path, list(filter(tidying.is_kept, rows[:HEAD_ROWS])), options)
    rows = [row for row in rows if row[0] >= top.start]
    columns = list(map(as_strings, zip(*(cells for _, cells in rows), strict=True)))
    return tidying.table(path, top, columns, np.array([number for number, _ in rows], int))


def read_arrow(path: str, data: bytes, kind: str) -> Table:
    try:
        if kind == "Parquet":
            file = parquet.ParquetFile(pa.BufferReader(data))
            meta = file.metadata
            unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
            check_size(path, rows=meta.num_rows, columns=meta.num_columns, unpacked=unpacked)
            stored = file.read()
        else:
            opener = pa.ipc.open_file if data.startswith(b"ARROW1") else pa.ipc.open_stream
            stored = opener(pa.BufferReader(data)).read_all()
            check_size(path, rows=stored.num_rows, columns=stored.num_columns)
    except (pa.ArrowException, OSError) as error:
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
