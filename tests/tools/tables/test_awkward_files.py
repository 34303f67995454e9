"""Small files that are easy to misread, each with the columns that it really has."""

import bz2
import io
import json
import lzma

import numpy as np
import pytest

from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.following import follow
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import Selection

GROUPS = "aaabbb"
X = [0.5, 2.25, 1.75, 4.5, 3.0, 0.25]


def with_columns(**columns):
    columns = {"g": GROUPS, "x": X} | columns
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(*contents, options=None, **choices):
        tables = []
        for name, content in zip("ab", contents, strict=False):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            tables.append(read_file(str(tmp_path / name), ReadOptions(**options or {})))
        group_by = "g" if len(tables) == 1 else None
        return prepare(tables, Selection(**{"flags": True, "group_by": group_by} | choices))

    return read


def columns(dataset):
    def cells(own):
        spell = float if own.levels is None else lambda code: own.spellings[int(code)]
        return [None if np.isnan(value) else spell(value) for value in own.values]

    return {own.name: cells(own) for own in dataset.variables}


RECORDS = [{"g": g, "x": x} for g, x in zip(GROUPS, X, strict=True)]
PLAIN = with_columns()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("\n".join(map(json.dumps, RECORDS)), None),
        (json.dumps(RECORDS, indent=2), None),
        (bz2.compress(PLAIN.encode()), None),
        (bz2.compress(PLAIN.encode(), 1), None),
        (lzma.compress(PLAIN.encode()), None),
        ("% A, B\n@relation r\n@attribute g {a,b}\n@attribute x real\n@data\n" + PLAIN[4:], None),
        ("# made by us, today\n# version 2\n" + PLAIN, "2 comment lines"),
        (PLAIN.replace("x\n", "x\n,metres\n"), "as units"),
        (PLAIN + ",7.5\n", "1 row with no 'g'"),
        (with_columns(rowid=[21, 4, 8, 130, 102, 117]), None),
    ],
)
def test_forms_of_one_table(read, content, note):
    found = read(content)
    assert columns(found) == {"x": X}
    assert [note in own for own in found.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("NO", [1.5, 2.5, 3.5, 0.5, 1.0, 2.0], None),
        ("number", [14, 35, 6, 900, 730, 820], None),
        ("balance", ["2.5-", "3", "(1)"] * 2, [-2.5, 3, -1] * 2),
        ("vote", ["Yes", "No", "Unsure"] * 2, None),
        ("phone", ["yes", "none", "yes"] * 2, None),
        ("chromosome", ["1", "2", "X", "1", "3", "Y"], None),
        ("remark", ["", "late", "", "", "", ""], [None, "late", None, None, None, None]),
        ("remark", ['"late, again\n"', *["fine"] * 5], ["late, again", *["fine"] * 5]),
        ("town", ["O'Hara", "O\u2019Hara", "Rye"] * 2, ["O'Hara", "O'Hara", "Rye"] * 2),
    ],
)
def test_columns_get_their_type_and_no_row_is_lost(read, name, cells, expected):
    assert columns(read(with_columns(**{name: cells}))) == {"x": X, name: expected or cells}


def test_flags_force_either_type(read):
    content = with_columns(code=[1, 2, "X", 1, 3, "Y"], zone=["01", "02", "01"] * 2)
    found = columns(read(content, numeric=["code"], categorical=["zone"]))
    assert found["code"] == [1, 2, None, 1, 3, None]
    assert found["zone"] == ["01", "02", "01"] * 2


def test_spaces_in_cells_do_not_make_the_delimiter(read):
    content = "week,route,seats\n" + "".join(f"1999 W{i},MEL,{i**2}\n" for i in range(10, 14))
    assert columns(read(content, content))["seats"] == [100, 121, 144, 169] * 2


def test_years_are_a_header(read):
    content = "land,2001,2002\nLaos,0.5,3.5\nTogo,2.5,4.5\nOman,1.5,2.5\n"
    assert columns(read(content, content))["2001"] == [0.5, 2.5, 1.5] * 2


def test_a_code_for_missing_gets_a_note_and_a_flag(read):
    content = with_columns(ozone=[3.5, -200, 2.5, -200, 1.5, -200])
    assert "--na_values=-200" in read(content).notes[0]
    found = read(content, na_values={"ozone": ["-200"]})
    assert (columns(found)["ozone"], found.notes) == ([3.5, None, 2.5, None, 1.5, None], [])


def test_dropping_names_the_columns_and_counts(read):
    with pytest.raises(ValueError, match=r"'remark' in 5.*--exclude"):
        read(with_columns(remark=["", "late", "", "", "", ""]), missing="drop")


def test_three_groups_name_the_way_on(read):
    content = with_columns(g="aabbcc")
    with pytest.raises(ValueError, match=r"'a', 'b', 'c'.*--groups=a,b"):
        read(content)
    assert columns(read(content, groups=["c", "a"])) == {"x": X[4:] + X[:2]}


def test_samples_as_columns(read):
    content = "gene,s1,s2,s3\nabc,1.5,2.5,3.5\nxyz,7,8,2\n"
    found = read(content, content, options={"transpose": True}, exclude=["gene"])
    assert columns(found) == {"abc": [1.5, 2.5, 3.5] * 2, "xyz": [7, 8, 2] * 2}


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("<html><body>1, 2\n3, 4</body></html>", "HTML"),
        ('<?xml version="1.0"?>\n<a>1, 2</a>', "XML"),
        ("| g | x |\n|---|---|\n| a | 1 |\n", "Markdown"),
        ("- g: a\n  x: 1\n- g: b\n  x: 2\n", "YAML"),
        ("1 1:0.5 2:3\n0 1:2 3:4\n", "LIBSVM"),
        ("CREATE TABLE t (g, x);\nINSERT INTO t VALUES (1, 2);\n", "SQL"),
        (b"%PDF-1.4\n1 0 obj\n", "PDF"),
    ],
)
def test_other_formats_are_refused_by_name(read, content, name):
    with pytest.raises(ValueError, match=name):
        read(content)


def test_tabs_after_an_empty_first_column(read):
    """The patterns of other formats must not backtrack through each indented line."""
    rows = "".join(f"\t{g}\t{x}\n" for g, x in zip(10 * GROUPS, 10 * X, strict=True))
    assert columns(read("note\tg\tx\n" + rows)) == {"x": 10 * X[:3] + 10 * X[3:]}


def test_one_column_with_a_gap_at_its_top(read):
    content = 'x\n""\n0.5\n2.25\n1.75\n'
    assert columns(read(content, content)) == {"x": 2 * [None, 0.5, 2.25, 1.75]}


def test_nested_records_have_the_same_names_when_followed():
    source = io.BytesIO(b'{"m": {"y": 1}}\n')
    ((table, _),) = follow("the stream", source, ReadOptions(), ["m.y"], [1], id)
    assert table.names == ["m.y"]
    assert table.columns[0].cells.tolist() == [1]
