"""The span of `embed_samples`, for rows that come a chunk at a time.

Chunks hold the span's *terms*. Its basis is applied to each function instead, which saves a product
as large as the kernel's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from kms_jax._arrays.samples import Samples, has_weight
from kms_jax._compiling.programs import program
from kms_jax._estimate.interval import spread_terms
from kms_jax._kernels import landmarks
from kms_jax._kernels.embedding import LowRank
from kms_jax._kernels.kernels import Radial
from kms_jax._kernels.span import Span, fit_span, terms
from kms_jax._streaming.chunks import Chunks
from kms_jax._streaming.rows import take_pooled


class LandmarkPool(NamedTuple):
    """The rows that placed the landmarks. They stand for all where no pass is worth its time."""

    places: Array
    present: Array
    rows: Array
    # +1 in x, and -1 in y.
    sides: Array
    folds: Array


class Space(NamedTuple):
    span: Span
    # What is taken from the bells, so that their sums cancel few digits.
    mean: Array
    # [landmarks, terms] the terms at each landmark, less that mean.
    at_landmarks: Array
    # Of the pool: its values of the span's functions, and what `spread_of` takes.
    embedding: LowRank
    spread: tuple[Array, Array, Array]


@program("light")
def _draw(samples: Samples, key: Array, *, rank: int) -> tuple[Array, ...]:
    """The pooled weights, which are negative in y; which count; the beacons; and the pool."""
    x_weights, y_weights = samples.weights
    weights = jnp.concatenate([x_weights, -y_weights])
    included = jnp.concatenate([has_weight(x_weights), has_weight(y_weights)])
    drawn = landmarks.draw_pool(key, samples.sizes, jnp.abs(weights) * included, rank)
    return weights, included, jnp.where(included[drawn], drawn, drawn[0]), drawn


@program("heavy")
def _remoteness(rows: Array, _: Array, __: Array, beacons: Array) -> Array:
    """NaN for a row that is not finite."""
    return landmarks.remoteness(rows, beacons) + (0 * rows).sum(axis=1)


@program("light")
def _pool(
    drawn: Array, gaps: Array, included: Array, weights: Array, of_rows: Array, *, rank: int
) -> tuple[Array, Array, Array, Array, Array]:
    places, present = landmarks.with_remote(drawn, gaps, included, rank)
    return places, present, jnp.sign(weights[places]), of_rows[places], ~jnp.isnan(gaps).any()


@program()
def _fit_space(kernel: Radial, rows: Array, present: Array, *, rank: int) -> Space:
    cells = landmarks.choose_cells(kernel, rows, present, rank)
    span = fit_span(kernel, landmarks.place(kernel, rows, cells))
    values = terms(kernel, span.landmarks, rows)
    mean = values.mean(axis=0).at[rank:].set(0)
    features = span.from_terms(values - mean)
    embedding = LowRank(kernel, features, jnp.ones(()), span.errors(features), span)
    is_random = jnp.arange(len(rows)) < len(rows) - landmarks.num_remote(rank)
    at_landmarks = jnp.hstack([span.gram, span.overlaps]) - mean
    spread = spread_terms(embedding, rows, present & is_random)
    return Space(span, mean[:rank], at_landmarks, embedding, spread)


@program("heavy")
def _terms(span: Span, mean: Array, rows: Array) -> Array:
    return terms(span.kernel, span.landmarks, rows, mean)


def embed_in_chunks(
    given: Samples, samples: Samples, kernel: Radial, of_rows: Array, key: Array, rank: int
) -> tuple[Space, LandmarkPool, Chunks, Chunks, Array]:
    """The space and its pool, chunks of the rows and of their terms, and whether all are finite.

    Each row's labels are its weight, which is negative in y, and its fold.
    """
    weights, included, beacons, drawn = _draw(samples, key, rank=rank)
    rows = Chunks.of(given, samples.sizes, weights, of_rows)
    gaps = rows.map(_remoteness, take_pooled(given, samples.sizes, beacons))
    places, present, *labels, is_finite = _pool(drawn, gaps, included, weights, of_rows, rank=rank)
    pool = LandmarkPool(places, present, take_pooled(given, samples.sizes, places), *labels)
    space = _fit_space(kernel, pool.rows, present, rank=rank)
    values = rows.through(Partial(_terms, space.span, space.mean))
    return space, pool, rows, values, is_finite
