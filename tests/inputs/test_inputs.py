"""Tables, float types, keys and meshes, as arguments of the array functions."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given

import kms_jax as kms
from kms_jax._inputs.samples import as_samples
from tests.helpers import KEY, SEEDS, M, N, approx, pair, pl

X, Y = pair(shift=[2, 0, 0])
NAMED = dict(zip("abc", X.T, strict=True))


@pytest.mark.parametrize("coarse", [np.float32, np.float16, jnp.bfloat16])
def test_a_constant_is_the_same_in_two_float_types(coarse):
    x, y = np.full((N, 3), 0.1, coarse), np.full((M, 3), 0.1)
    assert kms.two_sample_test(x, y, key=KEY).pvalue == 1
    with jax.enable_x64():
        for samples in (
            as_samples(x, y),
            jax.jit(as_samples)(x, y),
            jax.jit(lambda y: as_samples(x, y))(y),
        ):
            assert np.ptp(samples.pooled) == 0


def test_float_types_are_shared_column_by_column():
    y = pd.DataFrame({"a": np.full(M, 0.1), "b": 1e9 + np.arange(M)})
    samples = as_samples(y.astype({"a": np.float32}), y[["b", "a"]])
    np.testing.assert_array_equal(samples.x, samples.y)
    assert np.ptp(samples.pooled, axis=0).tolist() == [0, M - 1]


@given(SEEDS)
def test_rounding_does_not_depend_on_the_labels(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(90, 3)) * [1, 1e-3, 1] + [0, 1e6, 0]
    rows[rng.random(90) < rng.random(), 2] = 1e9
    order = rng.permutation(90)
    plain, shuffled = (
        as_samples(rows[:30], rows[30:]),
        as_samples(rows[order[:70]], rows[order[70:]]),
    )
    np.testing.assert_array_equal(np.asarray(plain.pooled)[order], shuffled.pooled)
    assert [len(set(own)) for own in np.asarray(plain.pooled).T] == [
        len(set(own)) for own in rows.T
    ]


def test_default_labels_in_another_order_are_names():
    x, y = pd.DataFrame(X), pd.DataFrame(Y)
    found, plain = kms.distance(x, y[[2, 1, 0]]), kms.distance(X, Y)
    assert found.value == approx(plain.value, rel=1e-4)
    np.testing.assert_allclose(found.witness(y[[1, 0, 2]]), plain.witness(Y), atol=1e-3)
    for first in (X, pd.DataFrame(NAMED)):
        np.testing.assert_array_equal(as_samples(first, y).y, as_samples(X, Y).y)
    np.testing.assert_array_equal(as_samples(X, y[[2, 1, 0]]).y, as_samples(X, Y[:, ::-1]).y)


@pytest.mark.parametrize("table", [pd.DataFrame, lambda own: pl.DataFrame(own), pa.table])
def test_tables_of_numbers_are_matched_by_name(table):
    samples = as_samples(table(NAMED), table(dict(reversed(NAMED.items()))))
    np.testing.assert_array_equal(samples.x, samples.y)
    np.testing.assert_allclose(samples.x + samples.origin.sum(axis=0), X, atol=1e-6)


@pytest.mark.parametrize("table", [pd.DataFrame, lambda own: pl.DataFrame(own), pa.table])
@pytest.mark.parametrize(
    "column",
    [
        np.arange(N).astype("datetime64[ms]"),
        np.arange(N).astype("m8[ms]"),
        ["t"] * N,
        [None, *range(1, N)],
    ],
    ids=["dates", "durations", "text", "missing"],
)
def test_other_columns_are_refused_by_name(table, column):
    with pytest.raises(ValueError, match=r"^y must .*column 'a'.*kms\.compare"):
        kms.distance(table(NAMED), table({"c": X[:, 2], "b": X[:, 1], "a": column}))


def test_pandas_own_missing_value_is_named():
    y = pd.DataFrame(NAMED).assign(b=pd.array([True, pd.NA] * (N // 2)))
    with pytest.raises(ValueError, match=r"NaN at row 1 .*column 'b'.*kms\.compare"):
        kms.distance(pd.DataFrame(NAMED), y)


@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg", "threefry2x32"])
def test_keys_of_every_kind_raw_or_typed(kind):
    typed, other = jax.random.key(1, impl=kind), jax.random.key(2, impl=kind)
    a, b, c = (
        kms.baselines.mmd_test(X, Y, key=key).null_distribution
        for key in (typed, jax.random.key_data(typed), other)
    )
    assert (a == b).all()
    assert (a != c).any()


def lowered_for_tpu(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["tpu"])(*arguments).mlir_module()


def test_every_product_keeps_its_precision_on_a_tpu():
    def baselines(x, y):
        names = [name for name in kms.baselines.__all__ if name.endswith("_test")]
        names.remove("max_sliced_test")
        return [getattr(kms.baselines, name)(x, y, key=KEY).pvalue for name in names]

    products = re.findall(r"stablehlo\.dot_general.*", lowered_for_tpu(baselines, X, Y))
    assert products
    assert all("HIGHEST" in product for product in products)


def test_float64_is_never_read_as_bits():
    def both(x, y):
        return kms.distance(x, y, rank=8).value, kms.two_sample_test(x, y, key=KEY).pvalue

    with jax.enable_x64():
        casts = re.findall(r"bitcast_convert.*", lowered_for_tpu(both, *pair(d=12)))
    assert casts
    assert not [cast for cast in casts if "f64" in cast]
