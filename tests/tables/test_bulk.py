"""Arrow's quick path must give what the careful reader gives, or leave the file to it."""

import numpy as np
import pandas as pd
import pytest

from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading import bulk, text
from kms_jax._tools.tables.reading import table as limits
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.stream import fit_encoder

ROWS, LATE = 800, 700
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "town": _rng.choice(["Köln", "Le Mans", "Rye, East"], ROWS),
        "size": _rng.normal(size=ROWS).round(4),
        "zone": _rng.choice(["01", "02", "1.50"], ROWS),
        "count": _rng.integers(5000, size=ROWS),
    }
)
CLEAN = TABLE.to_csv(index=False)


def with_cell(column, cell, **options):
    table = TABLE.astype(object)
    table.loc[LATE, column] = cell
    return table.to_csv(index=False, **options)


def with_line(line):
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[:LATE], line, *lines[LATE:]])


QUICK = {
    "clean": CLEAN,
    "CRLF and blank lines at the end": CLEAN.replace("\n", "\r\n") + "\r\n\r\n",
    "title and comment": "# from the lab\nSizes of May\n" + CLEAN,
    "no header": TABLE.to_csv(index=False, header=False),
    "decimal commas": TABLE.assign(zone="a").to_csv(index=False, sep=";", decimal=","),
    "UTF-16": CLEAN.encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    **{
        f"a late {cell!r}": with_cell("size", cell)
        for cell in [
            "",
            "NA",
            "nan",
            "-",
            "inf",
            "broken",
            " 2.5 ",
            "1_0",
            "12%",
            "1,234.5",
            "0x1f",
        ]
    },
}
CAREFUL = {
    "empty row": with_line(",,,\n"),
    "blank line": with_line("\n"),
    "comment": with_line("# checked\n"),
    "total": CLEAN + "Total,1,2,3\n",
    "line break in a cell": with_cell("town", "Le\nMans"),
    "quote after a space": with_line(' "Rye",1.5,01,3\n'),
    "short row": with_line("Rye,1.5\n"),
    "open quote": with_line('"Rye,1.5,01,3\n'),
}


def outcome(content, monkeypatch, threshold):
    monkeypatch.setattr(text, "_LARGE_BYTES", threshold)
    data = content.encode() if isinstance(content, str) else content
    try:
        tables = [text.read_text("a", data, ReadOptions()) for _ in "ab"]
    except ValueError as error:
        return False, str(error)
    found = prepare(tables, Selection(categorical=["zone" if tables[0].names else "3"]))
    variables = [(v.name, v.spellings, np.nan_to_num(v.values, nan=-7.7)) for v in found.variables]
    return any(column.parsed for column in tables[0].columns), [
        variables,
        found.notes,
        found.row_numbers,
    ]


@pytest.mark.parametrize("name", [*QUICK, *CAREFUL])
def test_both_readers_agree(name, monkeypatch):
    content = (QUICK | CAREFUL)[name]
    (was_quick, found), (_, expected) = (outcome(content, monkeypatch, own) for own in (0, 2**30))
    np.testing.assert_equal(found, expected)
    assert was_quick == (name in QUICK)


def test_a_file_past_the_limit_is_refused_before_it_is_split(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 4 * (ROWS - 10))
    monkeypatch.setattr(bulk, "_split", pytest.fail)
    assert "more than 3,160 cells" in outcome(CLEAN + "not, a row\n", monkeypatch, 0)[1]


def test_line_breaks_in_cells_do_not_count_as_rows(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", ROWS)
    assert len(outcome(with_cell("town", "a\n" * 99), monkeypatch, 0)[1][2][0]) == ROWS


def test_a_large_stream_with_its_columns_in_another_order(monkeypatch):
    monkeypatch.setattr(text, "_LARGE_BYTES", 0)
    table = TABLE.assign(zone="z" + TABLE.zone)
    reference, stream = (
        text.read_text("a", own.to_csv(index=False).encode(), ReadOptions())
        for own in (table, table[["zone", "count", "town", "size"]])
    )
    encoder, expected = fit_encoder(reference, Selection(stream=True))
    assert stream.columns[0].known_distinct
    np.testing.assert_array_equal(encoder.encode("stream", stream), expected)
