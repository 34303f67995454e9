"""A cell's value must not depend on its table, its batch or its reader."""

import datetime
import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kms_jax._inputs.samples import as_samples
from kms_jax._tools.tables.dataset import prepare
from kms_jax._tools.tables.reading import text
from kms_jax._tools.tables.reading.files import read_file
from kms_jax._tools.tables.reading.in_memory import read_frame
from kms_jax._tools.tables.reading.table import ReadOptions
from kms_jax._tools.tables.selection import Selection
from kms_jax._tools.tables.stream import fit_encoder
from kms_jax._tools.tables.ties import without_rounding
from tests.helpers import SEEDS, openpyxl, pl


def typed(*tables, **choices):
    return prepare(
        [read_frame(name, t) for name, t in zip("ab", tables, strict=False)], Selection(**choices)
    )


def cells(variable):
    if variable.levels is None:
        return variable.values.tolist()
    return [np.nan if np.isnan(code) else variable.levels[int(code)] for code in variable.values]


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


# From a whole number, its cell and the value that this stands for.
SPELLINGS = {
    "unit": lambda k: (f"{k / 10} kg", k / 10),
    "unit on some": lambda k: (f"{k / 10} kg" if k % 3 else str(k / 10), k / 10),
    "two units": lambda k: (f"{k} g" if k % 7 == 0 else f"{k / 1000} kg", k / 1000),
    "commas": lambda k: (f"{100 * k + 1:,}", 100 * k + 1),
    "points": lambda k: (european(100 * k + 1), 100 * k + 1),
    "decimal comma": lambda k: (european(k / 1000), k / 1000),
    "per cent": lambda k: (f"{k / 100}%", k / 10_000),
    "money": lambda k: (f"${k / 1000}M" if k > 999 else f"${k}K", 1000 * k),
    "clock": lambda k: (f"{k // 60}:{k % 60:02}", k),
    "pandas duration": lambda k: (str(pd.Timedelta(seconds=20 * k)), 20 * k),
    "Python duration": lambda k: (str(datetime.timedelta(seconds=20 * k)), 20 * k),
    "spoken duration": lambda k: (f"{k // 60}h {k % 60}m" if k % 2 else f"{k} min", 60 * k),
    "ISO duration": lambda k: (f"PT{k // 60}M{k % 60}S", k),
    "words among numbers": lambda k: ("refused", np.nan) if k % 11 == 0 else (str(k / 2), k / 2),
    "codes": lambda k: (f"{k % 9}{'ABCD'[k % 4]}", f"{k % 9}{'abcd'[k % 4]}"),
    "styles": lambda k: (style := ["1Story", "2Story", "1.5Fin", "SLvl"][k % 4], style.lower()),
    "numbers among codes": lambda k: ("X" if k % 5 == 0 else str(k % 5), str(k % 5 or "x")),
}


def amounts(rng, count):
    """Few of them are large enough to need a second thousands mark."""
    return [*rng.integers(10, 9000, count - 2).tolist(), 12_340, 23_450]


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(SEEDS, st.sampled_from([1, 2, 5, 20, 60, 119]))
def test_every_cell_has_its_value_under_any_split(spelling, seed, n):
    rng = np.random.default_rng(seed)
    written, expected = zip(
        *map(SPELLINGS[spelling], rng.permutation(amounts(rng, 120)).tolist()), strict=True
    )
    found = typed({"v": written[:n]}, {"v": written[n:]})
    assert cells(found.variables[0]) == pytest.approx(list(expected), nan_ok=True)


@pytest.mark.parametrize("spelling", ["unit", "points", "money", "clock", "two units"])
def test_a_stream_keeps_the_typing_of_its_reference_row_by_row(spelling):
    written, expected = zip(
        *map(SPELLINGS[spelling], amounts(np.random.default_rng(0), 60)), strict=True
    )
    table, selection = read_frame("a", {"v": written}), Selection(stream=True)
    encoder, _ = fit_encoder(table, selection)
    rows = [encoder.encode("row", {"v": [cell]})[0, 0] for cell in written]
    np.testing.assert_allclose(rows, expected)


@given(
    SEEDS,
    st.lists(st.sampled_from(list(SPELLINGS)), min_size=1, max_size=3),
    st.sampled_from(",\t"),
)
def test_a_file_is_typed_as_its_cells_are_in_memory(seed, spellings, delimiter):
    rng, count = np.random.default_rng(seed), 700
    columns = {name: [SPELLINGS[name](k)[0] for k in amounts(rng, count)] for name in spellings}
    # These look plain at the top, and only a late cell tells what their points are.
    columns["price"] = list(map(european, rng.integers(1000, 999_999, count).tolist()))
    columns["discount"] = ["0"] * (count - 1) + [rng.choice(["2,5", "2.5", "0", "1.234.567"])]
    data = pd.DataFrame(columns).to_csv(index=False, sep=delimiter).encode()

    def outcome(table):
        try:
            return [(v.name, cells(v)) for v in prepare([table, table], Selection()).variables]
        except ValueError as error:
            return str(error)

    found = outcome(text.read_text("a", data, ReadOptions()))
    np.testing.assert_equal(found, outcome(read_frame("a", columns)))


def test_numbers_that_gain_a_unit_are_read_alike_in_any_batch():
    table, selection = read_frame("a", {"v": np.sqrt(np.arange(30.0))}), Selection(stream=True)
    encoder, _ = fit_encoder(table, selection)
    written = [f"{k}.5 kg" for k in range(40)]
    assert encoder.encode("row", {"v": written[:1]}).tolist() == [[0.5]]
    np.testing.assert_array_equal(encoder.encode("all", {"v": written})[:, 0], np.arange(40) + 0.5)


def test_a_late_decimal_comma_makes_thousands_of_a_large_files_points():
    prices = np.random.default_rng(0).integers(1000, 999_999, 800).tolist()
    lines = [f"{european(price)}\t{'2,5' if i == 799 else 0}" for i, price in enumerate(prices)]
    table = text.read_text("a", "\n".join(["price\tdiscount", *lines]).encode(), ReadOptions())
    assert cells(prepare([table], Selection(stream=True)).variables[0]) == prices


def test_values_that_differ_by_rounding_are_one_and_no_others():
    def distinct(x, y):
        return np.unique(without_rounding(typed({"v": x}, {"v": y}).variables[0]).values).tolist()

    steps = np.arange(-8, 8)
    assert distinct(steps / 10, np.arange(-0.8, 0.75, 0.1)) == (steps / 10).tolist()
    assert distinct(steps / 10, np.float32(steps / 10).astype(float)) == (steps / 10).tolist()
    for close in (
        1e9 + steps / 10,
        2.0**52 + steps,
        np.r_[0, 1e9 + steps / 10],
        np.exp(9.0 * steps),
    ):
        assert distinct(close, close) == close.tolist()
    x, y = (pd.Categorical((steps / 10).astype(kind)) for kind in (np.float32, float))
    assert len(typed({"v": x}, {"v": y}).variables[0].levels) == len(steps)


def test_values_outrank_names():
    rng = np.random.default_rng(0)
    compared = {
        "model_ID": pd.Categorical(rng.choice(["m1", "m2"], 60)),
        "variant_id": rng.integers(3, size=60),
        "BID": rng.normal(size=60),
        "spend_to_date": rng.lognormal(size=60),
        "up_to_date": rng.choice(["fresh", "stale"], 60),
        "lap": [f"{12 + i % 3}:{i:02}" for i in range(60)],
    }
    left_out = {
        "user_id": rng.integers(10**6, size=60),
        "date": 20240100 + rng.integers(1, 29, 60),
        "opened": [f"{rng.integers(8, 19)}:{i:02}" for i in range(60)],
    }
    table = pd.DataFrame(compared | left_out)
    for n in (3, 30):
        assert list(typed(table[:n], table[n:].assign(run_id=1)).left_out) == [*left_out, "run_id"]


def body(form):
    return "".join(form.format(i=i, a=i * 7 % 11 + 0.5, b=i * 5 % 7 + 0.25) for i in range(1, 13))


@pytest.mark.parametrize(
    ("top", "form", "ends", "rows", "names"),
    [
        ("day;north;south;spare\n", "{i:02}/01/2020;{a};{b}\n", ("", ""), 12, ["north", "south"]),
        ("town,jobs,rate\nAlby,**,**\n", "T{i},{a},{b}\n", ("", ""), 13, ["jobs", "rate"]),
        ("town,jobs,rate\nAlby,secret,secret\n", "T{i},{a},{b}\n", ("", ""), 13, ["jobs", "rate"]),
        ("jobs,rate\n**,**\n", "{a},{b}\n", ("", ""), 13, ["jobs", "rate"]),
        (
            ",Votes,,\narea,red,green,blue\n",
            "T{i},{a},{b},{a}\n",
            ("", ""),
            12,
            ["red", "green", "blue"],
        ),
        ("who,n\n", "Ann,{a}\n", ("René,3\n", "Jörg,3\n"), 13, ["who", "n"]),
        ("cd4,cd8\n", "+,+\n", ("-,-\n", "-,-\n"), 13, ["cd4", "cd8"]),
        ("who,n\n-----,--\n", "Ann,{a}\n", ("=======\n", "-,-\n"), 12, ["who", "n"]),
    ],
)
def test_awkward_tops_lose_no_name_and_no_row(top, form, ends, rows, names):
    files = [(top + body(form) + end).encode("cp1252") for end in ends]
    found = prepare([text.read_text("a", data, ReadOptions()) for data in files], Selection())
    assert [len(numbers) for numbers in found.row_numbers] == [rows, rows]
    assert [variable.name for variable in found.variables] == names


def test_one_word_in_two_code_pages_is_refused():
    files = [
        f"who,n\n{body('Ann,{a}' + chr(10))}Jörg,3\n".encode(page)
        for page in ("cp1252", "mac_roman")
    ]
    with pytest.raises(ValueError, match="--encoding"):
        prepare([text.read_text("a", data, ReadOptions()) for data in files], Selection())


def test_a_typed_number_is_never_taken_for_thousands(tmp_path):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["a", "b"], [1.234, "1,5"], [2.345, "2,5"], [7.125, 1.234]):
        book.active.append(row)
    book.save(saved)
    (tmp_path / "a").write_bytes(saved.getvalue())
    found = prepare([read_file(str(tmp_path / "a"), ReadOptions())], Selection(stream=True))
    assert list(map(cells, found.variables)) == [[1.234, 2.345, 7.125], [1.5, 2.5, 1.234]]
    assert cells(typed({"v": ["1,5", 1.234]}, stream=True).variables[0]) == [1.5, 1.234]


def test_arrow_columns_and_batches_are_their_table():
    table = pa.table({"c": pa.array(["a", None, "b", None]).dictionary_encode()})
    for other in ({"c": table["c"]}, {"c": table["c"].chunk(0)}, table.to_batches()[0]):
        np.testing.assert_equal(
            cells(typed(other, table).variables[0]), ["a", np.nan, "b", np.nan] * 2
        )
    batch = pa.record_batch({"v": [1.0, 2.0]})
    assert as_samples(batch, batch, recentre=False).x.tolist() == [[1], [2]]


class Tensor:
    """Refuses NumPy as a PyTorch tensor does, until each of its obstacles is gone."""

    def __init__(self, values, *obstacles):
        self.values, self.obstacles = values, set(obstacles)
        self.dtype = "torch.bfloat16" if "bfloat16" in obstacles else "torch.float32"

    def __getattr__(self, name):
        removed = {"detach": "grad", "cpu": "device", "to_dense": "sparse", "float": "bfloat16"}
        if name not in removed:
            raise AttributeError(name)
        return lambda: Tensor(self.values, *self.obstacles - {removed[name]})

    def numpy(self, *_, **__):
        if self.obstacles:
            raise RuntimeError(self.obstacles)
        return self.values

    __array__ = numpy


def test_tensors_of_any_kind_give_their_values():
    values = np.float32([[0.5, 1], [2, 3], [8, 5]])
    tensor = Tensor(values, "grad", "device", "sparse", "bfloat16")
    assert read_frame("a", tensor).array.dtype == jnp.bfloat16
    np.testing.assert_array_equal(as_samples(tensor, values, recentre=False).x, values)
    np.testing.assert_array_equal(typed({"v": tensor}).variables[0].vectors, values)


VECTORS = np.random.default_rng(0).normal(size=(40, 3)).round(3)
LISTS = [*VECTORS[:-1].tolist(), None]


@pytest.mark.parametrize(
    "table",
    [
        {"v": LISTS},
        pd.DataFrame({"v": [*VECTORS[:-1], np.nan]}),
        lambda: pl.DataFrame({"v": LISTS}),
        lambda: pl.DataFrame({"v": LISTS}, {"v": pl.Array(pl.Float64, 3)}),
        pa.table({"v": LISTS}),
        {"v": [*map(str, LISTS[:-1]), ""]},
        {"v": np.vstack([VECTORS[:-1], [1, np.nan, 2]])},
    ],
)
def test_vectors_are_one_variable_however_they_are_held(table):
    (variable,) = typed(table() if callable(table) else table, {"v": VECTORS}).variables
    np.testing.assert_array_equal(variable.vectors, [*VECTORS[:-1], [0, 0, 0], *VECTORS])
    assert np.flatnonzero(np.isnan(variable.values)).tolist() == [39]


def test_vectors_of_differing_lengths_are_refused_unless_left_out():
    x, y = ({"v": v, "w": VECTORS[:, 0]} for v in (LISTS, [[1, 2], *LISTS[1:]]))
    with pytest.raises(
        ValueError, match="b, row 0, column 'v': a vector of length 2, where most have 3"
    ):
        typed(x, y)
    assert typed(x, y, exclude=["v"]).left_out == {"v": "excluded"}


def test_a_sheet_with_a_far_cell_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="clear those far outside"):
        read_file(str(tmp_path / "a.xlsx"), ReadOptions())
