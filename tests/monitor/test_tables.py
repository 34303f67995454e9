import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from kms_jax import monitor
from tests.helpers import pl
from tests.monitor.streams import calibrate, normal, table, table_detector


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("shift", "weekend", "rare or new values 0% -> 100%"),
        ("shift", "Night", "'(night|day)' \\d+% -> (100|0)%"),
        ("age", np.nan, "missing 5% -> 100%"),
        ("load", 900.0, "-> 900"),
    ],
)
def test_an_alarm_speaks_of_the_tables_own_columns(name, value, words):
    stream = table(2, 100)
    stream.loc[25:, name] = value
    alarm = table_detector().explain(stream)[0]
    assert 25 <= alarm.row < 41
    assert list(alarm.columns) == [name]
    assert re.search(words, str(alarm))


def test_only_a_row_that_holds_nothing_is_skipped():
    stream = table(1, 100)
    stream.loc[3, "age"], stream.loc[5, "load"], stream.loc[8, "shift"] = np.nan, np.nan, None
    stream.loc[12, ["age", "load", "shift"]] = np.nan, np.nan, None
    assert np.flatnonzero(table_detector().run(stream).skipped).tolist() == [12]
    assert table_detector().left_out == {"id": "identifiers"}


ROWS = {
    "one-row frames": lambda own: (own.iloc[[i]] for i in range(len(own))),
    "Series": lambda own: (row for _, row in own.iterrows()),
    "named tuples": lambda own: own.itertuples(index=False),
    "dicts": lambda own: own.to_dict("records"),
    "polars frames": lambda own: pl.from_pandas(own).iter_slices(1),
    "polars rows": lambda own: pl.from_pandas(own).iter_rows(named=True),
}


@pytest.fixture(scope="module")
def numeric():
    frames = [pd.DataFrame(normal(i) * [1, 10, 100], columns=list("abc")) for i in (0, 1)]
    return calibrate(frames[0], statistic=monitor.KMS(rank=24)), frames[1][:25]


@pytest.mark.parametrize("kind", ROWS)
def test_rows_are_matched_by_name(kind, numeric):
    for detector, stream in [(table_detector(), table(1, 25)), numeric]:
        state = detector.init()
        for row in ROWS[kind](stream.iloc[:, ::-1]):
            state, _ = detector.step(state, row)
        assert state.statistic == detector.run(stream).statistic[-1] > 0


def test_empty_batches_and_sparse_matrices(numeric):
    state = table_detector().init()
    for empty in (table(1)[:0], table(1)[:0].to_dict("list"), []):
        assert table_detector().update(state, empty)[1].alarm.shape == (0,)
    detector, stream = numeric
    found = detector.run(sparse.csr_array(stream.to_numpy())).statistic
    np.testing.assert_array_equal(found, detector.run(stream).statistic)


def test_other_columns_are_named():
    stream = table(1, 30)
    with pytest.raises(
        ValueError, match=r"only the reference has 'load'; only stream has 'weight'"
    ):
        table_detector().run(stream.rename(columns={"load": "weight"}))
    with pytest.warns(UserWarning, match="'weight', so that is not watched"):
        table_detector().run(stream.assign(weight=1))
    with pytest.raises(ValueError, match="one row"):
        table_detector().step(table_detector().init(), stream)
    with pytest.raises(ValueError, match="state must come from"):
        table_detector().update(None, stream)
