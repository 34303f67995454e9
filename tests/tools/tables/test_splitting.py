"""Every row keeps its cells and its line, as Python's own reader has them."""

import csv
import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading import table as limits
from kms_jax._tools.tables.reading import text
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


def read(content):
    data = content.encode() if isinstance(content, str) else content
    return text.read_text("a", data, ReadOptions())


def rows_of(table):
    return [list(row) for row in zip(*(column.texts for column in table.columns), strict=True)]


EXPECTED = list(csv.reader(io.StringIO(CLEAN)))[1:]


@pytest.mark.parametrize(
    ("content", "lines_above", "lines_within"),
    [
        (CLEAN, 1, 0),
        (CLEAN.replace("\n", "\r\n") + "\r\n\r\n\x1a", 1, 0),
        (CLEAN.replace("\n", "\r", 400), 1, 0),
        ("# from the lab\nSizes of May\n" + CLEAN, 3, 0),
        (CLEAN.split("\n", 1)[1], 0, 0),
        (CLEAN.encode("utf-16"), 1, 0),
        (CLEAN.encode("utf-32"), 1, 0),
        (CLEAN.encode("cp1252"), 1, 0),
        (CLEAN.replace(",", "\t").replace("Rye\t", "Rye,"), 1, 0),
        (with_line(",,,\n"), 1, 1),
        (with_line("\n \n,\n"), 1, 3),
        (with_line("# checked\n"), 1, 1),
        ("# from the lab\n" + with_line("# one, two, three, four\n"), 2, 1),
        (with_line("----,--,--,--\n=====\n"), 1, 2),
        (CLEAN + "Total,1,2,3\n", 1, 0),
    ],
    ids=itertools.count(),
)
def test_what_stands_among_the_rows_moves_only_their_numbers(content, lines_above, lines_within):
    table, places = read(content), np.arange(ROWS)
    assert rows_of(table) == EXPECTED
    lines = 1 + lines_above + places + lines_within * (places >= LATE - 1)
    assert table.row_numbers.tolist() == lines.tolist()


CELLS = st.sampled_from(
    ["a", "b c", "1.5", "x,y", 'say "no"', "two\nlines", "gap\n\nhere", "é", ""]
)


@settings(max_examples=200)
@given(
    st.lists(st.tuples(CELLS, CELLS, st.sampled_from(["\n", "\n\n", ",,\n", "\r\n"])), max_size=9),
    st.sampled_from([",", ", "]),
)
def test_awkward_cells_against_pythons_reader(rows, delimiter):
    content, lines = CLEAN, []
    for *cells, end in rows:
        quoted = ['"' + own.replace('"', '""') + '"' for own in cells]
        lines.append(content.count("\n") + 1)
        content += delimiter.join([*quoted, "01", "7"]) + end
    table = read(content)
    assert rows_of(table) == EXPECTED + [[a, b, "01", "7"] for a, b, _ in rows]
    assert table.row_numbers[ROWS:].tolist() == lines


@pytest.mark.parametrize(
    ("cell", "value"),
    {
        "": np.nan,
        "NA": np.nan,
        "-": np.nan,
        " 2.5 ": 2.5,
        "+3": 3,
        "1_0": np.nan,
        "0x1f": np.nan,
        "12%": 0.12,
        "1,234.5": 1234.5,
    }.items(),
)
def test_a_late_cell_among_plain_numbers(cell, value):
    found = prepare([read(with_cell("size", cell))], Selection(stream=True)).variables[1]
    np.testing.assert_equal(found.values, np.where(np.arange(ROWS) == LATE, value, TABLE["size"]))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Rye,1.5\n", "row 701: 2 cells"),
        ("Rye,1.5,01,3,4\n", "row 701: 5 cells"),
        ('"Rye,1.5,01,3\n', "quote opened in row 701"),
        ('Rye,1.5,01,"3\n', "quote opened in row 701"),
    ],
)
def test_a_broken_row_is_named(line, message):
    for content in with_line(line), with_line(line).replace('"Rye, East"', "Rye"):
        with pytest.raises(ValueError, match=message):
            read(content)


def test_rows_of_many_blocks_keep_their_lines():
    table = read("a,b\n" + '1.5,"x\ny"\n# note\n' * 100_000)
    assert table.row_numbers.tolist() == list(range(2, 300_000, 3))


def test_a_file_past_the_limit_is_refused_before_it_is_split(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 4 * (ROWS - 10))
    monkeypatch.setattr("pyarrow.csv.read_csv", pytest.fail)
    with pytest.raises(ValueError, match="more than 3,160 cells"):
        read(CLEAN.replace('"Rye, East"', "Rye"))


def test_line_breaks_in_cells_do_not_count_as_rows(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", ROWS)
    assert len(read(with_cell("town", "a\n" * 99)).row_numbers) == ROWS


def test_a_stream_with_its_columns_in_another_order():
    table = TABLE.assign(zone="z" + TABLE.zone)
    reference, stream = (
        read(own.to_csv(index=False)) for own in (table, table[["zone", "count", "town", "size"]])
    )
    encoder, expected = fit_encoder(reference, Selection(stream=True))
    np.testing.assert_array_equal(encoder.encode("stream", stream), expected)


@pytest.mark.parametrize(
    ("page", "word"),
    [
        *(("cp1252", own) for own in ["René", "µg/m³", "£", "°C", "Hélène", "Größe", "año", "½"]),
        ("cp1250", "Příliš žluťoučký"),
        ("cp1251", "температура воздуха"),
        ("cp932", "東京都"),
        ("cp949", "서울특별시"),
        *((own, "Größe") for own in ["utf-16", "utf-16-le", "utf-16-be", "utf-8-sig"]),
    ],
)
def test_one_word_shows_a_short_files_encoding(page, word):
    assert read(f"who,n\nAnn,1.5\nBo,2\n{word},3\n".encode(page)).columns[0].texts[-1] == word


def test_a_byte_order_mark_rules_out_a_code_page():
    with pytest.raises(ValueError, match="row 3: a damaged character in UTF-8"):
        read("who,n\nAnn,1.5\n".encode("utf-8-sig") + b"Ren\xe9,2\n")


@pytest.mark.parametrize(
    "cells",
    [
        ["New York", "San Jose", "Los Angeles"],
        ["New York", "Paris", "San Luis Obispo"],
        ["Broadway", "Strand", "Route 66"],
        ["Rock - Pop", "Folk - Blues"],
        ["red", "green", "red|green"],
    ],
)
def test_one_column_of_text_stays_one(cells):
    table = read("\n".join(["first choice", *cells * 8]))
    assert (table.names, list(table.columns[0].texts)) == (["first choice"], cells * 8)


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("cell", ["one; two| three, " * 200 + "end", "a, b\nc; d\n" * 7 + "end"])
def test_quoted_text_does_not_choose_the_delimiter(cell, delimiter):
    table = pd.DataFrame({"remark": cell, "size": TABLE["size"][:40]})
    found = read(table.to_csv(index=False, sep=delimiter, quoting=csv.QUOTE_NONNUMERIC))
    assert rows_of(found) == table.astype(str).to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "@relation r\n@attribute s string\n@attribute d date 'yyyy-MM-dd'\n@data\n"
            "'a b',2024-01-31\nc,2024-02-01\n",
            [["a b", "2024-01-31"], ["c", "2024-02-01"]],
        ),
        (
            "@relation r\n@attribute n numeric\n@attribute k {a,b}\n@data\n{0 1.5, 1 b}\n{}\n",
            [["1.5", "b"], ["0", "a"]],
        ),
        ('{\n  "a": {\n    "b": "x"\n  }\n}\n{\n  "a": {\n    "b": "y"\n  }\n}\n', [["x"], ["y"]]),
    ],
    ids=["ARFF", "sparse ARFF", "jq"],
)
def test_records_keep_their_cells(content, expected):
    assert rows_of(read(content)) == expected


@pytest.mark.parametrize(
    ("page", "towns"),
    [("koi8_r", ["Москва", "Казань", "Самара"]), ("cp874", ["กรุงเทพ", "เชียงใหม่"])],
)
def test_a_column_shows_a_rarer_code_page(page, towns):
    assert list(read("\n".join(["town", *towns * 8]).encode(page)).columns[0].texts) == towns * 8


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize("columns", [["town", "zone"], ["size", "count"], ["town", "size"]])
def test_a_file_with_every_cell_quoted(columns, delimiter):
    table = TABLE[columns].astype(str)
    found = read(table.to_csv(index=False, sep=delimiter, quoting=csv.QUOTE_ALL))
    assert rows_of(found) == table.to_numpy().tolist()
