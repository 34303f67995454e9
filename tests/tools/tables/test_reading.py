"""Each form of a file must give the clean file's samples."""

import csv
import gzip
import io
import pickle
import types

import numpy as np
import pandas as pd
import pytest

from kms_jax._tools.cli.fields import as_arrays, reading_fields
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading import table as limits
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import Selection


def frame(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "Größe": rng.normal(1700, 100, 30).round(2),
            "net weight": rng.normal(0, 3, 30).round(3),
            "count": rng.integers(0, 9, 30),
            "colour": rng.choice(["red", "grün", "light blue"], 30),
        }
    )


A, B = frame(0), frame(1)
CLEAN = B.to_csv(index=False, lineterminator="\n")
NUMBERS = ["Größe", "net weight", "count"]


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def load(paths, options, standardize=True, **choices):
    selection = Selection(
        **{"missing": "error", "flags": True, "decimal": options[0].decimal} | choices
    )
    prepared = as_arrays(prepare(list(map(read_file, paths, options)), selection), standardize)
    fields = reading_fields(prepared)
    return types.SimpleNamespace(
        **fields | {"labels": fields["samples"], "samples": prepared.samples}
    )


@pytest.fixture
def read(tmp_path):
    def read(content, first=None, selection=None, **options):
        paths = [
            write(tmp_path / "a", A.to_csv(index=False) if first is None else first),
            write(tmp_path / "b", content() if callable(content) else content),
        ]
        return load(paths, [ReadOptions(**options)] * 2, **selection or {})

    return read


def binary(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def text(table=B, **options):
    return table.to_csv(**{"index": False} | options)


def with_column(name, values):
    return text(pd.concat([pd.DataFrame({name: values}), B], axis=1))


FORMS = {
    "tabs": text(sep="\t"),
    "spaces": text(sep=" "),
    "pipes": text(sep="|"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xlsx": lambda: binary(B.to_excel, index=False),
    "xlsx with margins and index": lambda: binary(B.to_excel, startrow=2, startcol=1),
    "parquet": binary(B.to_parquet),
    "parquet with index": binary(B.set_axis(np.arange(30) ** 2).to_parquet),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "Excel's sep line": "sep=;\n" + text(sep=";"),
    "thousands": text(B.assign(**{"Größe": B["Größe"].map("{:,.2f}".format)})),
    "quoted numbers": text(quoting=csv.QUOTE_ALL),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "padded cells": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "title": "Measurements, May 2024\n\n" + CLEAN,
    "padded title": "Measurements,,,\n" + CLEAN,
    "NumPy's header": "# " + CLEAN,
    "no header": text(header=False),
    "default pandas header": text(B.set_axis(range(4), axis=1), index=True),
    "other order and case": text(B.iloc[:, ::-1].rename(columns=lambda name: f" {name.title()} ")),
    "categories in capitals": text(B.assign(colour=B.colour.str.upper())),
    "full-width characters": CLEAN.replace("red", "\uff52ed").replace("5", "\uff15"),
    "categories with a full stop": CLEAN.replace("red", "red."),
    "pandas index": text(index=True),
    "R's row names": text(index=True, index_label=False),
    "row numbers": with_column("n", range(101, 131)),
    "shuffled numbers": with_column("case", np.random.default_rng(0).permutation(30)),
    "numeric IDs": with_column("PatientID", np.arange(30) * 37 % 11),
    "text IDs": with_column("sample", [f"S-{i}" for i in range(30)]),
    "dates": with_column("when", pd.date_range("2024-01-01", periods=30, freq="7h")),
    "German dates": with_column(
        "Tag", pd.date_range("2024-01-01", periods=30).strftime("%d.%m.%Y")
    ),
    "epoch seconds": with_column("logged", 1.7e9 + 0.5 * np.arange(30)),
    "totals row": with_column("id", range(30)) + "Total,1,2,3,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(read, form):
    clean, found = read(CLEAN), read(FORMS[form])
    assert found.columns == clean.columns
    for own, expected in zip(found.samples, clean.samples, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-12)


def test_the_clean_result_is_standardised_and_encoded(read):
    found, both = read(CLEAN), pd.concat([A, B])
    numbers = (both[NUMBERS] - A[NUMBERS].mean()) / A[NUMBERS].std(ddof=0)
    np.testing.assert_allclose(
        np.vstack(found.samples), np.hstack([numbers, pd.get_dummies(both.colour)]), atol=1e-12
    )
    assert found.encoded == {"colour": ["grün", "light blue", "red"]}
    np.testing.assert_array_equal(
        read(CLEAN, selection={"standardize": False}).samples[1][:, :3], B[NUMBERS]
    )


def test_a_cyrillic_code_page(read):
    names = ["температура воздуха", "скорость ветра", "количество осадков"]
    first, second = (text(own[NUMBERS].set_axis(names, axis=1)) for own in (A, B))
    assert read(second.encode("cp1251"), first).columns == names
    assert read(second.encode("cp866"), first, encoding="cp866").columns == names


def test_what_is_left_out_is_reported_and_can_be_kept(read):
    numbered = FORMS["row numbers"]
    assert read(numbered).left_out == {"n": "row numbers"}
    assert read(numbered, numbered, {"columns": ["N", "count"]}).columns == ["n", "count"]
    assert "b has 1 unnamed value" in read(CLEAN.replace("red", "rot", 1)).notes[0]
    found = read(CLEAN, selection={"exclude": ["COLOUR"]})
    assert (found.columns, found.left_out) == (NUMBERS, {"colour": "excluded"})


def test_measurements_are_not_mistaken_for_bookkeeping(read):
    table = text(
        pd.DataFrame(
            {
                "time": B["net weight"],
                "acid": B["count"],
                "heat index": B["Größe"],
                "age": np.sort(B["count"]),
            }
        )
    )
    assert read(table, table).left_out == {}
    assert read("1\n2\n3\n4\n5\n6\n", "2\n3\n4\n5\n6\n7\n").samples[0].shape == (6, 1)


def test_group_by(read, tmp_path):
    path = write(
        tmp_path / "both",
        text(pd.concat([A.assign(arm="x"), B.assign(arm="y")], ignore_index=True), index=True),
    )
    found = load([path], [ReadOptions()], group_by="Arm")
    assert found.labels == ["arm = x", "arm = y"]
    np.testing.assert_allclose(found.samples, read(CLEAN).samples, atol=1e-12)
    with pytest.raises(ValueError, match="must have two values, but has 3"):
        load([path], [ReadOptions()], group_by="colour")


def test_arrays_are_left_as_they_are(read):
    images = np.arange(60, dtype=">i2").reshape(10, 2, 3)
    found = read(binary(np.savez_compressed, only=images), binary(np.save, images))
    np.testing.assert_array_equal(found.samples, [images, images])
    assert not found.standardized
    two = binary(np.savez, p=images, q=images + 1)
    assert read(two, two, array="q").samples[0].min() == 1


def spoiled(cell, column="count"):
    table = B.astype(object)
    table.loc[4, column] = cell
    return text(table)


@pytest.mark.parametrize("cell", ["", "NA", "broken", "inf", "1_0"])
def test_a_bad_cell_is_named_or_dropped(read, cell):
    with pytest.raises(ValueError, match=r"b, row 6, column 'count': .*--missing=drop"):
        read(spoiled(cell))
    dropped = read(spoiled(cell), selection={"missing": "drop"})
    assert dropped.dropped_rows == [0, 1]
    np.testing.assert_allclose(dropped.samples[1], read(text(B.drop(index=4))).samples[1])


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("a;b\n1,234;1\n2,500;5\n", "--decimal", {"decimal": ","}),
        ("1,5\n2,25\n3,0\n", "--delimiter", {"delimiter": ","}),
        ("age,19,20\n1.5,2,3\n2.5,5,1\n", "--header", {"header": True}),
    ],
)
def test_an_ambiguous_form_names_the_flag_that_settles_it(read, content, message, options):
    with pytest.raises(ValueError, match=message):
        read(content, content)
    assert len(read(content, content, **options).samples[0]) >= 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.splitlines()[0], "no rows of data"),
        (CLEAN + "1,2\n", "row 32: 2 cells where the table has 4"),
        (CLEAN.replace(",red\n", ',"red\n', 1), "quote opened in row"),
        (spoiled("", "colour"), "row 6, column 'colour': missing"),
        (CLEAN.replace("count", "total"), "a has 'count'; only .*b has 'total'"),
        (text(B.assign(COUNT=1)), "two columns named"),
        (text(B[NUMBERS], header=False), "same dimension"),
        (CLEAN.encode().replace(b"red", b"r\xe9d", 1), "a damaged character"),
        (pickle.dumps(B), "pickle"),
        (binary(np.save, np.array([{}])), "pickled"),
        (binary(np.save, np.eye(40))[:-9], "cut short"),
        (binary(np.savez, p=[1], q=[2]), "--array"),
        (FORMS["gzip"][:-20], "Cannot read"),
        (lambda: FORMS["xlsx"]()[:-200], "Cannot read"),
        (FORMS["parquet"][:-20], "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "is not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("limit", "value", "forms"),
    [
        ("MAX_ROWS", 29, ["tabs", "xlsx", "parquet"]),
        ("MAX_COLUMNS", 3, ["tabs", "xlsx", "parquet"]),
        ("MAX_CELLS", 100, ["tabs", "xlsx", "parquet"]),
        ("MAX_UNPACKED_BYTES", len(CLEAN) - 1, ["tabs", "gzip"]),
    ],
)
def test_limits(read, monkeypatch, limit, value, forms):
    monkeypatch.setattr(limits, limit, value)
    for form in forms:
        with pytest.raises(ValueError, match=f"b has more than {value}"):
            read(FORMS[form], "1\n")
