import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import KernelPCA

import kms_jax as kms
from tests import oracle
from tests.helpers import SEEDS, approx, gaussian_gram, median_bandwidth, pair


@given(SEEDS, st.sampled_from([0, 1e8]), st.sampled_from([0.1, 1, 300]), st.booleans())
def test_features_give_the_gram_matrix_on_new_rows(seed, offset, width, repeats):
    rows, new = (sample + offset for sample in pair(seed, scale=1.5))
    rows[: 12 * repeats] = rows[0]
    phi = kms.features(rows, kms.Gaussian(float(width)))
    for others in (new, rows):
        found = np.asarray(phi(others), float) @ np.asarray(phi(rows), float).T
        np.testing.assert_allclose(found, gaussian_gram(others, rows, width), atol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "exact", "width"),
    [
        (kms.Linear(), lambda inner: inner, 3),
        (kms.Polynomial(), lambda inner: (inner + 1) ** 2, 24),
    ],
    ids=["linear", "polynomial"],
)
def test_kernels_that_depend_on_the_origin(kernel, exact, width):
    rows, new = (sample + 2 for sample in pair())
    phi, gram = kms.features(rows, kernel), exact(new @ rows.T)
    assert phi(new).shape == (18, width)
    np.testing.assert_allclose(phi(new) @ phi(rows).T, gram, atol=1e-4 * gram.max())


def test_columns_are_the_principal_components_and_keep_the_distance():
    x, y = pair(shift=1)
    rows, width = np.vstack([x, y]), median_bandwidth(x, y)
    phi = kms.features(rows)
    assert phi.kernel.bandwidth == approx(width, rel=1e-5)
    found = np.asarray(phi(rows))[:, :4]
    expected = KernelPCA(4, kernel="rbf", gamma=0.5 / width**2).fit_transform(rows)
    np.testing.assert_allclose(np.abs(found - found.mean(axis=0)), np.abs(expected), atol=1e-3)
    exact = oracle.bracket(*np.split(oracle.features("Gaussian", width, rows), [len(x)]))[0]
    assert oracle.bracket(np.asarray(phi(x)), np.asarray(phi(y)))[0] == approx(exact, rel=1e-3)


def test_a_rank_gives_that_many_columns_and_never_too_long_a_feature():
    rows, new = pair(n=300)
    phi = kms.features(rows, kms.Gaussian(2.0), rank=30)
    assert phi(new).shape == (18, 30)
    assert np.linalg.norm(phi(new), axis=1).max() <= 1 + 1e-4
    assert np.abs(phi(new) @ phi(rows).T - gaussian_gram(new, rows, 2)).mean() < 0.005


def test_derivatives_of_inner_products():
    rows, new = pair()
    weights = np.random.default_rng(1).normal(size=(18, 24))

    def by_features(width, rows, new):
        phi = kms.features(rows, kms.Gaussian(width))
        return jnp.sum(weights * (phi(new) @ phi(rows).T))

    def directly(width, rows, new):
        return jnp.sum(weights * jnp.exp(-((new[:, None] - rows) ** 2).sum(-1) / (2 * width**2)))

    found, exact = (
        jax.jit(jax.grad(f, (0, 1, 2)))(1.0, rows, new) for f in (by_features, directly)
    )
    for a, b in zip(found, exact, strict=True):
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).max())


def test_vmap_tables_points_and_bad_input():
    rows, new = pair()
    batch = np.stack([rows, np.where(rows > 1.5, np.nan, rows)])
    good, bad = jax.vmap(lambda rows: kms.features(rows)(new))(batch)
    phi = kms.features(pd.DataFrame(rows, columns=list("abc")))
    found = phi(pd.DataFrame(new, columns=list("abc"))[list("cab")])
    np.testing.assert_allclose(good @ good.T, found @ found.T, atol=1e-3)
    np.testing.assert_allclose(phi(new[0]), found[0], atol=1e-4)
    assert np.isnan(bad).all()
    for call, message in [
        (lambda: phi(new[:, :2]), "dimension 3"),
        (lambda: kms.features(batch[1]), "rows must be finite"),
        (lambda: kms.features(rows, rank=0), "rank must be"),
        (lambda: kms.features(np.zeros((0, 2))), "empty"),
        (lambda: kms.features(np.arange(5001.0)), "Pass a rank"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
