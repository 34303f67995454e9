"""The searches of `search_folds`, for so many rows that nothing may be kept or sorted for each.

A search holds only its direction in the span, and all searches share each pass over the rows.
Several witnesses are found one after another, by the same programs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_size
from kms_jax._boundary.chunks import Chunks, iterate
from kms_jax._boundary.programs import light_program
from kms_jax._distance.starts import AXIS_STEPS
from kms_jax._estimate import bins
from kms_jax._estimate.bracket import squared_mmd
from kms_jax._estimate.chunked import Pool, Space, embed_in_chunks
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.scores import scores_in_chunks
from kms_jax._estimate.witnesses import Witnesses
from kms_jax._kernels.kernels import Radial
from kms_jax._numerics.arithmetic import length, matmul, normal, safe_divide, select

# All starts take long steps: up to so many, over so many chunks in all, and at least one. Where the
# rows are many, a start has little noise to shed.
_LONG_STEPS, _LONG_CHUNKS = np.geomspace(3, 0.7, 6), 40
# The leaders then go on. A smooth distance settles at once, but ties give it kinks.
_FURTHER_STEPS = np.geomspace(2, 0.05, 28)
# Settled is within this share of `reach / sqrt(rows)`: about a quarter of a standard error.
_TOLERANCE = 0.1
# A step toward an axis takes a quarter of the chunks, and so many at least.
_FEWEST_CHUNKS = 6
# Up to so many witnesses share their programs.
_FEWEST_SLOTS = 4


class _Moments(NamedTuple):
    # [2, folds + 1, ...] either sample's weight in each search, and its mean.
    totals: Array
    means: Array
    # [folds + 1, features] the landmark's bell whose third moment differs most.
    skewed: Array


class _Search(NamedTuple):
    directions: Array
    functions: bins.Binned
    residuals: Array
    # What the slope before the last step could add, as a share.
    slack: Array
    # The best directions so far, and their distances.
    best: tuple[Array, Array]


def _unit(directions: Array, taken: Array) -> Array:
    """Orthogonal to each search's [features, folds + 1, k] `taken` ones; 0 if only rounding is."""
    rest = directions = safe_divide(directions, length(directions, axis=0))
    for _ in range(2):
        rest -= jnp.einsum("dfk,fks->dfs", taken, jnp.einsum("dfk,dfs->fks", taken, rest))
    norms = jnp.linalg.norm(rest, axis=0)
    return safe_divide(rest, jnp.where(norms > 1e-5, norms, 0))


@light_program
def _moments(space: Space, sums: Array, cubes: Array, totals: Array) -> tuple[_Moments, Array]:
    """With them comes the squared MMD."""
    each = space.span.from_terms(sums), cubes, totals
    sums, cubes, totals = (own.reshape(2, NUM_FOLDS, -1) for own in each)
    mmd = squared_mmd(lambda own: jnp.sum(own**2), jnp.subtract(*safe_divide(sums, totals)))
    is_kept = 1 - jnp.eye(NUM_FOLDS + 1, NUM_FOLDS, dtype=sums.dtype)
    totals = matmul(is_kept, totals)
    skewed = jnp.argmax(jnp.abs(jnp.subtract(*matmul(is_kept, cubes) / totals)), axis=1)
    bells = space.span.from_terms(space.at_landmarks[skewed])
    return _Moments(totals, matmul(is_kept, sums) / totals, bells), mmd


@light_program
def _starts(
    space: Space, pool: Pool, moments: _Moments, taken: Array, key: Array, index: Array
) -> tuple[Array, Array]:
    """Those of `informed_starts`: the mean's change and the outlier, and where the axes begin.

    Many rows also show a clump of junk that is not far out, by the skew of its landmark's bell.
    """
    features, means = space.embedding.features, moments.means
    centres = means.mean(axis=0).T
    along = bins.times(features, taken) - jnp.sum(centres[..., None] * taken, axis=0)
    squares = jnp.sum(features**2, axis=1, keepdims=True) - 2 * matmul(features, centres)
    is_seen = bins.kept(pool.present, pool.folds)[:, 0].T > 0
    furthest = jnp.argmax(jnp.where(is_seen, squares - jnp.sum(along**2, axis=2), -jnp.inf), axis=0)
    draws = normal(jax.random.fold_in(key, index), (len(features), 1), features.dtype)
    random = matmul(features.T, draws * is_seen)
    bells = features[furthest].T - centres, moments.skewed.T - centres
    starts = _unit(jnp.stack([(means[0] - means[1]).T, *bells, random, random], axis=2), taken)
    return starts[..., :3], starts[..., 3:]


@light_program
def _as_axes(space: Space, axes: Array, moments: _Moments) -> tuple[Array, Array, Array]:
    """What `covariance_change` takes, signed so that one axis seeks a rise and the other a fall."""
    means = jnp.einsum("pfd,dfs->pfs", moments.means, axes)[..., None]
    signs = np.array([[1], [-1]], axes.dtype)
    return space.span.coefficients(axes), means, signs * moments.totals[..., None]


@light_program
def _as_binned(space: Space, directions: Array) -> bins.Binned:
    values = bins.times(space.embedding.features, directions)
    middle, reach = (values.max(0) + values.min(0)) / 2, jnp.ptp(values, 0) / 2
    return bins.Binned(space.span.coefficients(directions), middle, reach)


@light_program
def _turn(
    space: Space, directions: Array, sums: Array, taken: Array, size: Array
) -> tuple[Array, Array]:
    """The directions after a step, and the share of the distance that their slope could add."""
    gradients = _unit(space.span.from_terms(sums).T.reshape(directions.shape), taken)
    slack = jnp.sum((gradients - directions) ** 2, axis=0) / 2
    return _unit(directions + size * gradients, taken), slack * (size > 0)


_side_by_side = light_program(lambda *starts: jnp.concatenate(starts, axis=2))
_better = light_program(lambda new, old: select(new[1] > old[1], new, old))


@light_program
def _leaders(search: _Search) -> _Search:
    """Each fold's best search."""
    folds, best = np.arange(NUM_FOLDS + 1)[:, None], jnp.argmax(search.best[1], axis=1)[:, None]
    return jax.tree.map(lambda leaf: leaf[..., folds, best], search)


@light_program
def _if_unsettled(search: _Search, count: int, size: Array) -> tuple[Array, Array]:
    """[folds + 1, 1] `size`, or 0 where the search is settled, and whether any is not.

    Each fold stops on its own, so that its held-out rows have no say in its witness.
    """
    is_open = search.slack * search.best[1] > _TOLERANCE * search.functions.reach / count**0.5
    return size * is_open, is_open.any()


_put = light_program(lambda taken, index, found: taken.at[:, :, index].set(found[:, :, 0]))


@light_program
def _as_witnesses(space: Space, taken: Array, *, count: int) -> tuple[Array, Array]:
    directions = taken[:, :, :count].reshape(len(taken), -1)
    errors = space.embedding.value_error(directions).reshape(-1, count)
    return space.span.coefficients(directions), errors


@light_program
def _finish(kernel: Radial, values: Array, is_finite: Array) -> tuple[Array, Array]:
    by_fold = values.reshape(len(values), NUM_FOLDS + 1, -1).swapaxes(0, 1)
    return by_fold, is_finite & kernel.is_valid()


def _climb(space: Space, terms: Chunks, starts: Array, taken: Array) -> Array:
    """[features, folds + 1, 1] the best directions that searches from these starts reach."""
    dtype, fewest = starts.dtype, min(terms.samples.sizes)

    def measured(directions: Array, slack: Array, best: tuple[Array, Array]) -> _Search:
        functions = _as_binned(space, directions)
        distances, residuals = bins.plan(terms.sum(bins.count, functions), functions.reach)
        return _Search(
            directions, functions, residuals, slack, _better((directions, distances), best)
        )

    def step(search: _Search, size: Array) -> _Search:
        sums = terms.sum(bins.gradient, search.functions, search.residuals)
        return measured(*_turn(space, search.directions, sums, taken, size), search.best)

    def settle(search: _Search, size: Array) -> _Search:
        return step(search, _if_unsettled(search, fewest, size)[0])

    def goes_on(search: _Search) -> Array:
        return _if_unsettled(search, fewest, np.ones((), dtype))[1]

    zeros: Any = np.zeros(starts.shape[1:], dtype)
    sizes = _LONG_STEPS[: max(_LONG_CHUNKS // terms.count, 1)].astype(dtype)
    search = iterate(step, measured(starts, zeros, (starts, zeros)), sizes, "Searching")
    further = _FURTHER_STEPS.astype(dtype)
    return iterate(settle, _leaders(search), further, "Settling", goes_on).best[0]


def search_in_chunks(
    given: Samples,
    samples: Samples,
    kernel: Radial,
    of_rows: Array,
    keys: list[Array],
    rank: int,
    count: int,
) -> Witnesses:
    """The rows are those `given`. The padded `samples` have their weights."""
    space, pool, rows, terms, is_finite = embed_in_chunks(
        given, samples, kernel, of_rows, keys[0], rank
    )
    moments, mmd = _moments(space, *terms.sum(functools.partial(bins.fold_sums, rank=rank)))
    dtype, count = given.x.dtype, min(count, space.embedding.dimension)
    part = min(max(terms.count // 4, _FEWEST_CHUNKS), terms.count)

    def add_witness(taken: Array, index: Array) -> Array:
        def toward_extremes(axes: Array, first: Array) -> Array:
            fitted = _as_axes(space, axes, moments)
            sums = terms.sum(bins.covariance_change, *fitted, part=(first, part))
            return _turn(space, axes, sums, taken, np.ones((), dtype))[0]

        starts, axes = _starts(space, pool, moments, taken, keys[1], index)
        axes = iterate(toward_extremes, axes, part * np.arange(AXIS_STEPS), "Preparing")
        return _put(taken, index, _climb(space, terms, _side_by_side(starts, axes), taken))

    shape = space.embedding.dimension, NUM_FOLDS + 1, padded_size(count, _FEWEST_SLOTS)
    taken: Any = np.zeros(shape, dtype)
    taken = iterate(add_witness, taken, np.arange(count, dtype=np.int32))
    coefficients, errors = _as_witnesses(space, taken, count=count)
    values, is_valid = _finish(kernel, terms.map(bins.evaluate, coefficients), is_finite)
    scores = scores_in_chunks(kernel, rows, pool, values, of_rows) if count > 1 else None
    return Witnesses(kernel, space.span, 1.0, values, errors, mmd, space.spread, is_valid, scores)
