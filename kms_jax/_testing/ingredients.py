"""The ingredients of the pooled test: discrepancies along kernel witnesses.

Each is prepared from the pooled sample without its labels, and then refits its witness to any
labelling. The refits use moments, because `W_2^2 >= (change of mean)^2 + (change of standard
deviation)^2` along any witness, and moments under all labellings are one matrix product where
`W_2` itself would take a sort for each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._base.moments import leading_axis, spread_change
from kms_jax._base.numerics import map_blocks, matmul, normalize, safe_divide, safe_root
from kms_jax._base.pytree import replace
from kms_jax._kernels.features import Dense, Embedding, Expansion, LowRank
from kms_jax._kernels.kernels import Kernel, Radial
from kms_jax._kernels.nystrom import BLOCK_ROWS
from kms_jax._testing.components import Components
from kms_jax.transport._line import labelled_distance

# Whitening treats a variance below this share of the largest as noise.
_RIDGE = 1e-4
# In mean absolute deviations: about two standard deviations of a normal column.
_COLUMN_BANDWIDTH = 2.5
_SMOOTH_SHARE = 0.8


class Ingredient(NamedTuple):
    """Both functions take a contrast: `1 / n` on the rows of x, and `-1 / m` on those of y."""

    # A squared discrepancy, up to a constant factor.
    statistic: Callable[[Array], Array]
    witness: Callable[[Array], tuple[Kernel, Expansion]]


def _whole(embedding: LowRank) -> Array:
    """The features with their constants."""
    if embedding.source is None:
        return embedding.features
    constants = embedding.kernel.level() * embedding.source.basis.sum(axis=0)
    return embedding.features + constants.astype(embedding.dtype)


def _apply(embedding: Embedding, coefficients: Array) -> Array:
    if isinstance(embedding, Dense):
        return embedding.values(coefficients) + embedding.kernel.level() * coefficients.sum()
    return matmul(_whole(embedding), matmul(coefficients, _whole(embedding)))


def _expand(embedding: Embedding, coefficients: Array) -> Expansion:
    if isinstance(embedding, Dense):
        return embedding.expand(coefficients)
    return embedding.expand(matmul(coefficients, _whole(embedding)))


def _spreads(embedding: Embedding) -> Array:
    """[rows] each row's squared distance from the pooled mean, in feature space."""
    if isinstance(embedding, Dense):
        return jnp.diagonal(embedding.gram) - 2 * embedding.gram.mean(axis=1)
    return jnp.sum((embedding.features - embedding.features.mean(axis=0)) ** 2, axis=1)


def _diagonals(embedding: Embedding, weights: Array) -> tuple[Array, Array]:
    """[rows] the diagonals of `K` and of `K @ diag(weights) @ K`."""
    if isinstance(embedding, Dense):
        gram = embedding.gram + embedding.kernel.level()
        return jnp.diagonal(gram), jnp.sum(gram**2 * weights, axis=1)
    features = _whole(embedding)
    scatter = matmul(features.T * weights, features)
    return jnp.sum(features**2, axis=1), jnp.sum(matmul(features, scatter) * features, axis=1)


def _along(
    embedding: Embedding, coefficients: Callable[[Array], Array]
) -> Callable[[Array], tuple[Kernel, Expansion]]:
    return lambda contrast: (embedding.kernel, _expand(embedding, coefficients(contrast)))


def mean_difference(embedding: Embedding) -> Ingredient:
    """MMD: the difference of the means, along the witness that makes it largest."""
    spreads = _spreads(embedding)
    spreads -= spreads.mean()

    def statistic(contrast: Array) -> Array:
        # With unequal sizes, each row's kernel with itself would only add noise.
        return embedding.squared_norm(contrast) - jnp.sum(contrast**2 * spreads)

    return Ingredient(statistic, _along(embedding, lambda contrast: contrast))


def detail(embedding: Embedding, num_rows: int) -> Ingredient:
    """The difference of the means along a band-pass witness: MMD's, less most of its local average.

    In clustered data, chance differences in how many rows each cluster holds dominate MMD and hide
    the clusters' shapes. Rows count by one over the root of their density, so all regions count.
    """
    ones = jnp.ones(num_rows, embedding.dtype)
    sparsity = 1 / jnp.maximum(_apply(embedding, ones), 1)
    own, through_others = _diagonals(embedding, sparsity)
    self_terms = sparsity * (own - _SMOOTH_SHARE * through_others)
    self_terms -= self_terms.mean()

    def coefficients_and_values(contrast: Array) -> tuple[Array, Array]:
        weighted = jnp.sqrt(sparsity) * contrast
        values = _apply(embedding, weighted)
        return weighted - _SMOOTH_SHARE * sparsity * values, values

    def statistic(contrast: Array) -> Array:
        coefficients, values = coefficients_and_values(contrast)
        return jnp.sum(coefficients * values) - jnp.sum(contrast**2 * self_terms)

    return Ingredient(statistic, _along(embedding, lambda c: coefficients_and_values(c)[0]))


def density(embedding: Embedding, n: int, m: int, p: float) -> Ingredient:
    """`W_p` along the pooled kernel mean, which says how central each row is."""
    uniform = jnp.ones(n + m, embedding.dtype)
    values = _expand(embedding, uniform).values
    order = jnp.argsort(values)
    ordered = values[order]

    def statistic(contrast: Array) -> Array:
        return labelled_distance(ordered, contrast[order] > 0, n, p) ** 2

    return Ingredient(statistic, _along(embedding, lambda _: uniform))


def whitened(embedding: Embedding, components: Components) -> Ingredient:
    """The difference of the means in standard deviations, along Fisher's discriminant."""
    variances = jnp.mean(components.values**2, axis=0)
    units = safe_divide(1, safe_root(variances + _RIDGE * variances.max()))
    scores = components.values * units

    def coefficients(contrast: Array) -> Array:
        return matmul(components.coefficients, units * matmul(contrast, scores))

    return Ingredient(lambda c: jnp.sum(matmul(c, scores) ** 2), _along(embedding, coefficients))


def spread(embedding: Embedding, components: Components, count: int, *, dense: bool) -> Ingredient:
    """The change of standard deviation along witnesses in the first `count` components.

    It takes the largest change, or if `dense` the 4-norm over all axes, for many small ones.
    """
    values = components.values[:, :count]
    values = safe_divide(values, jnp.abs(values).max())
    deviations = safe_root(jnp.mean(values**2, axis=0))
    rows, columns = np.triu_indices(values.shape[1])
    products = map_blocks(lambda block: block[:, rows] * block[:, columns], values, BLOCK_ROWS)
    entry = np.zeros((values.shape[1],) * 2, int)
    entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))

    def change(contrast: Array) -> Array:
        return spread_change(matmul(contrast, products)[entry], deviations)

    def statistic(contrast: Array) -> Array:
        matrix = change(contrast)
        if dense:
            return safe_root(jnp.sum(matmul(matrix, matrix) ** 2))
        return jnp.sum(matmul(matrix, leading_axis(matrix)) ** 2)

    def coefficients(contrast: Array) -> Array:
        return matmul(components.coefficients[:, :count], leading_axis(change(contrast)))

    return Ingredient(statistic, _along(embedding, coefficients))


def single_column(kernel: Radial, rows: Array, template: Array) -> Ingredient:
    """The largest standardised difference of means under the kernel on one column.

    Each column has a slope, `k(., +1) - k(., -1)`, which sees a shift, and a bump, `k(., 0)`,
    which sees a change of scale. `template` gives the shape of the witness's points.
    """
    dimension = rows.shape[1]
    centre = rows[0] + jnp.mean(rows - rows[0], axis=0)
    widths = _COLUMN_BANDWIDTH * jnp.mean(jnp.abs(rows - centre), axis=0)
    scaled = (rows - centre) * safe_divide(1, widths)

    def standardized(values: Array) -> tuple[Array, Array]:
        values -= values[0]
        return values, safe_divide(1, values.std(axis=0))

    slopes = standardized(kernel.profile(jnp.abs(scaled - 1)) - kernel.profile(jnp.abs(scaled + 1)))
    bumps = standardized(kernel.profile(jnp.abs(scaled)))

    def differences(contrast: Array) -> Array:
        return jnp.stack([matmul(contrast, values) * units for values, units in (slopes, bumps)])

    def witness(contrast: Array) -> tuple[Kernel, Expansion]:
        scores = differences(contrast) / jnp.linalg.norm(contrast)
        is_slope = jnp.max(scores[0] ** 2) >= jnp.max(scores[1] ** 2)
        scores = jnp.where(is_slope, scores[0], scores[1])
        # To explain the verdict, the witness also takes in columns that would pass on their own.
        passes = scores**2 >= jnp.minimum(2 * math.log(100 * dimension), jnp.max(scores**2))
        shares = normalize(jnp.where(passes, scores, 0))
        offset = jnp.where(is_slope, jnp.sign(shares) * widths, 0)
        focused = replace(
            kernel,
            bandwidth=jnp.ones((), rows.dtype),
            column_weights=safe_divide(jnp.abs(shares), widths),
        )
        pair = jnp.stack([centre + offset, centre - offset])
        signs = jnp.where(is_slope, jnp.array([1, -1]), jnp.array([1, 0])).astype(rows.dtype)
        norm = safe_root(jnp.sum(signs * matmul(focused.cross(pair, pair), signs)))
        coefficients = safe_divide(signs, norm)
        values = matmul(focused.cross(rows, pair), coefficients)
        padded = jnp.zeros(len(template), rows.dtype).at[:2].set(coefficients)
        return focused, Expansion(template.at[:2].set(pair), padded, values)

    return Ingredient(lambda contrast: jnp.max(differences(contrast) ** 2), witness)
