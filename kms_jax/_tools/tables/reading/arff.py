"""Weka's ARFF format, which declares each column's type."""

import re
from collections.abc import Iterable, Iterator

from kms_jax._tools.tables.reading.layout import Line, Row, collect
from kms_jax._tools.tables.reading.table import Column, Kind, Table

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S)", re.IGNORECASE)
_CELL = re.compile(rf"\s*({_QUOTED}|[^,]*)\s*,")


def is_arff(first_line: str) -> bool:
    """Takes the first line that is no comment."""
    return first_line.lstrip().lower().startswith(("@relation", "@attribute"))


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if re.fullmatch(_QUOTED, text) else text


def read_arff(path: str, lines: Iterable[Line]) -> Table:
    texts = ((number, line.strip()) for number, line in lines)
    content = ((number, line) for number, line in texts if line and not line.startswith("%"))
    names, kinds = [], []
    for _, line in content:
        if line.lower().startswith("@data"):
            break
        if declared := _ATTRIBUTE.match(line):
            kinds.append(Kind.CATEGORIES if declared[2] == "{" else None)
            names.append(_unquote(declared[1]))

    def rows() -> Iterator[Row]:
        for number, line in content:
            if line.startswith("{"):
                raise ValueError(f"{path} is sparse ARFF, which is not read: save it dense.")
            yield number, [_unquote(cell) for cell in _CELL.findall(line + ",")]

    grid, numbers = collect(path, rows(), max(len(names), 1))
    if not len(grid):
        raise ValueError(f"{path} has names but no rows of data.")
    return Table(path, names, list(map(Column, grid.T, kinds or [None])), numbers)
