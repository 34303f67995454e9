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
from kms_jax._compiling.programs import program
from kms_jax._distance.starts import AXIS_STEPS
from kms_jax._estimate import bins
from kms_jax._estimate.bracket import squared_mmd
from kms_jax._estimate.chunked import LandmarkPool, Space, embed_in_chunks
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.scores import scores_in_chunks
from kms_jax._estimate.witnesses import Witnesses
from kms_jax._kernels.kernels import Radial
from kms_jax._numerics.arithmetic import length, matmul, normal, safe_divide
from kms_jax._streaming.chunks import Chunks, iterate

# All starts take up to so many steps, over so many parts in all, and at least one. Where the rows
# are many, a start has little noise to shed. Each fold's leader then goes on until it settles.
_SHARED_STEPS, _SHARED_PARTS, _MOST_STEPS = 6, 20, 24
# In few columns, clusters give the distance many local maxima. So there, each fold has random
# starts of its own, and all starts take so many times as many steps.
_FEW_COLUMNS, _RANDOM_STARTS, _MORE_STEPS = 64, 5, 3
# A step of rate 1 replaces a function by its gradient.
_FIRST_RATE, _LEAST_RATE, _MOST_RATE = 0.6, 0.01, 2
# A gain counts from this share of `reach / sqrt(rows)`: about a quarter of a standard error. A
# search has settled if its slope promises none, or if so many steps in a row have brought none.
_TOLERANCE, _PATIENCE = 0.1, 3
# A step toward an axis takes a quarter of the parts, and so many at least.
_FEWEST_PARTS = 6
# Up to so many witnesses share their programs.
_FEWEST_SLOTS = 4


class _FoldMeans(NamedTuple):
    # [2, folds + 1, ...] either sample's weight in each search, and its mean.
    totals: Array
    means: Array
    # [folds + 1, features] the landmark's bell whose third moment differs most.
    skewed: Array


class _Effort(NamedTuple):
    """What follows the exact sizes. Programs take these as numbers, and so serve many sizes."""

    shared_steps: Any
    axis_parts: Any
    # Of the smaller sample.
    num_rows: Any


class _Step(NamedTuple):
    """The last one of each search: where it began, and the gradient's part across the sphere."""

    origin: Array
    slope: Array


class _BinnedSearch(NamedTuple):
    directions: Array
    functions: bins.Binned
    residuals: Array
    last: _Step
    # The best directions so far, their distances, and the steps since a gain.
    best: Array
    distances: Array
    idle: Array


def _unit(directions: Array, taken: Array) -> Array:
    """Orthogonal to each search's [features, folds + 1, k] `taken` ones; 0 if only rounding is."""
    rest = directions = safe_divide(directions, length(directions, axis=0))
    for _ in range(2):
        rest -= jnp.einsum("dfk,fks->dfs", taken, jnp.einsum("dfk,dfs->fks", taken, rest))
    norms = jnp.linalg.norm(rest, axis=0)
    return safe_divide(rest, jnp.where(norms > 1e-5, norms, 0))


@program("light")
def _moments(space: Space, sums: Array, cubes: Array, totals: Array) -> tuple[_FoldMeans, Array]:
    """With them comes the squared MMD."""
    each = space.span.from_terms(sums), cubes, totals
    sums, cubes, totals = (own.reshape(2, NUM_FOLDS, -1) for own in each)
    mmd = squared_mmd(lambda own: jnp.sum(own**2), jnp.subtract(*safe_divide(sums, totals)))
    is_kept = 1 - jnp.eye(NUM_FOLDS + 1, NUM_FOLDS, dtype=sums.dtype)
    totals = matmul(is_kept, totals)
    skewed = jnp.argmax(jnp.abs(jnp.subtract(*matmul(is_kept, cubes) / totals)), axis=1)
    bells = space.span.from_terms(space.at_landmarks[skewed])
    return _FoldMeans(totals, matmul(is_kept, sums) / totals, bells), mmd


@program("light")
def _starts(
    space: Space, pool: LandmarkPool, moments: _FoldMeans, taken: Array, key: Array, index: Array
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
    is_narrow = pool.rows.shape[1] <= _FEW_COLUMNS
    shape = len(features), NUM_FOLDS + 1, 1 + _RANDOM_STARTS * is_narrow
    draws = normal(jax.random.fold_in(key, index), shape, features.dtype)
    random = bins.times(features.T, (draws - draws.mean(axis=0)) * is_seen[..., None])
    bells = features[furthest].T - centres, moments.skewed.T - centres
    informed = jnp.stack([(means[0] - means[1]).T, *bells], axis=2)
    starts = _unit(jnp.concatenate([informed, random, random[..., -1:]], axis=2), taken)
    return starts[..., :-2], starts[..., -2:]


@program("light")
def _as_axes(space: Space, axes: Array, moments: _FoldMeans) -> tuple[Array, Array, Array]:
    """What `covariance_change` takes, signed so that one axis seeks a rise and the other a fall."""
    means = jnp.einsum("pfd,dfs->pfs", moments.means, axes)[..., None]
    signs = np.array([[1], [-1]], axes.dtype)
    return space.span.coefficients(axes), means, signs * moments.totals[..., None]


@program("light")
def _as_binned(space: Space, directions: Array) -> bins.Binned:
    values = bins.times(space.embedding.features, directions)
    middle, reach = (values.max(0) + values.min(0)) / 2, jnp.ptp(values, 0) / 2
    return bins.Binned(space.span.coefficients(directions), middle, reach)


def _gradients(space: Space, sums: Array, like: Array, taken: Array) -> Array:
    return _unit(space.span.from_terms(sums).T.reshape(like.shape), taken)


@program("light")
def _turn_axes(space: Space, axes: Array, sums: Array, taken: Array) -> Array:
    return _unit(axes + _gradients(space, sums, axes, taken), taken)


@program("light")
def _turn(space: Space, search: _BinnedSearch, sums: Array, taken: Array) -> tuple[Array, _Step]:
    """A step at the rate of Barzilai and Borwein (1988), which follows the curvature.

    Each search stops on its own, so that a fold's held-out rows have no say in its witness.
    """
    directions, gradients = search.directions, _gradients(space, sums, search.directions, taken)
    slope = gradients - directions * jnp.sum(gradients * directions, axis=0)
    move, fall = directions - search.last.origin, search.last.slope - slope
    rate = safe_divide(jnp.sum(move * fall, axis=0), jnp.sum(fall**2, axis=0))
    rate = jnp.where(rate > 0, jnp.clip(rate, _LEAST_RATE, _MOST_RATE), _FIRST_RATE)
    rate *= search.idle < _PATIENCE
    return _unit(directions + rate * slope, taken), _Step(directions, slope)


@program("light")
def _judge(search: _BinnedSearch, distances: Array, count: Array) -> _BinnedSearch:
    """The search, once the `distances` along its new directions are known."""
    least = _TOLERANCE * search.functions.reach / count**0.5
    idle = jnp.where(distances > search.distances + least, 0, search.idle + 1)
    is_flat = distances * jnp.sum(search.last.slope**2, axis=0) / 2 <= least
    is_better = (distances > search.distances) & (search.idle < _PATIENCE)
    return search._replace(
        best=jnp.where(is_better, search.directions, search.best),
        distances=jnp.where(is_better, distances, search.distances),
        idle=jnp.where(is_flat | (search.idle >= _PATIENCE), _PATIENCE, idle),
    )


_side_by_side = program("light")(lambda *starts: jnp.concatenate(starts, axis=2))
_goes_on = program("light")(lambda idle: idle.min() < _PATIENCE)


@program("light")
def _leaders(search: _BinnedSearch) -> _BinnedSearch:
    """Each fold's best search."""
    folds, best = np.arange(NUM_FOLDS + 1)[:, None], jnp.argmax(search.distances, axis=1)[:, None]
    return jax.tree.map(lambda leaf: leaf[..., folds, best], search)


_no_fold = program("light")(lambda folds: jnp.full_like(folds, -1))


@program("light")
def _put(taken: Array, index: Array, found: Array, distances: Array) -> Array:
    """A fold may have found a higher maximum than the search on all rows, which then takes it."""
    # A later witness of a fold is orthogonal to that fold's own earlier ones alone.
    of_all = found[:, None, jnp.where(index == 0, jnp.argmax(distances), -1)]
    return taken.at[:, :, index].set(jnp.hstack([found[:, :-1], of_all])[:, :, 0])


@program("light")
def _as_witnesses(space: Space, taken: Array, *, count: int) -> tuple[Array, Array]:
    directions = taken[:, :, :count].reshape(len(taken), -1)
    errors = space.embedding.value_error(directions).reshape(-1, count)
    return space.span.coefficients(directions), errors


@program("light")
def _finish(kernel: Radial, values: Array, is_finite: Array) -> tuple[Array, Array]:
    by_fold = values.reshape(len(values), NUM_FOLDS + 1, -1).swapaxes(0, 1)
    return by_fold, is_finite & kernel.is_valid()


def _climb(
    space: Space, terms: Chunks, starts: Array, taken: Array, effort: _Effort
) -> tuple[Array, Array]:
    """[features, folds + 1, 1] the best directions found, and their distances on all rows."""

    def measured(search: _BinnedSearch) -> _BinnedSearch:
        functions = _as_binned(space, search.directions)
        distances, residuals = bins.plan(terms.sum(bins.count, functions), functions.reach)
        search = search._replace(functions=functions, residuals=residuals)
        return _judge(search, distances, effort.num_rows)

    def step(search: _BinnedSearch, _: int) -> _BinnedSearch:
        sums = terms.sum(bins.gradient, search.functions, search.residuals)
        directions, last = _turn(space, search, sums, taken)
        return measured(search._replace(directions=directions, last=last))

    zeros: Any = np.zeros(starts.shape[1:], starts.dtype)
    unknown: Any = None
    idle = zeros.astype(np.int32)
    search = measured(
        _BinnedSearch(starts, unknown, unknown, _Step(starts, starts), starts, zeros, idle)
    )
    shared = effort.shared_steps
    # A start may gain little at first, and still win.
    search = iterate(lambda own, _: step(own._replace(idle=idle), _), search, shared, "Searching")
    search = _leaders(search)
    best = iterate(step, search, _MOST_STEPS, "Settling", lambda own: _goes_on(own.idle)).best
    functions = _as_binned(space, best)
    counts = terms.sum(lambda rows, mass, own: bins.count(rows, mass, _no_fold(own), functions))
    return best, bins.plan(counts, functions.reach)[0]


def _search(
    terms: Chunks, space: Space, pool: LandmarkPool, effort: _Effort, key: Array, *, count: int
) -> tuple[Array, Array, Array]:
    """[rows, (folds + 1) * count] the witnesses' values, their errors, and the squared MMD."""
    sums = terms.sum(functools.partial(bins.fold_sums, rank=len(space.mean)))
    moments, mmd = _moments(space, *sums)

    def add_witness(taken: Array, index: Array) -> Array:
        def toward_extremes(axes: Array, step: Array) -> Array:
            span = step * effort.axis_parts, effort.axis_parts
            sums = terms.sum(bins.covariance_change, *_as_axes(space, axes, moments), span=span)
            return _turn_axes(space, axes, sums, taken)

        starts, axes = _starts(space, pool, moments, taken, key, index)
        starts = _side_by_side(starts, iterate(toward_extremes, axes, AXIS_STEPS, "Preparing"))
        return _put(taken, index, *_climb(space, terms, starts, taken, effort))

    shape = space.embedding.dimension, NUM_FOLDS + 1, padded_size(count, _FEWEST_SLOTS)
    taken: Any = np.zeros(shape, space.mean.dtype)
    coefficients, errors = _as_witnesses(space, iterate(add_witness, taken, count), count=count)
    return terms.map(bins.evaluate, coefficients), errors, mmd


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
    count, parts = min(count, space.embedding.dimension), rows.num_parts
    shared = _SHARED_PARTS * (_MORE_STEPS if given.x.shape[1] <= _FEW_COLUMNS else 1)
    steps = np.clip(shared // parts, 1, _SHARED_STEPS)
    axis_parts = min(max(parts // 4, _FEWEST_PARTS), parts)
    effort = _Effort(*np.array([steps, axis_parts, min(given.sizes)], np.int32))
    values, errors, mmd = terms.run(_search, space, pool, effort, keys[1], count=count)
    values, is_valid = _finish(kernel, values, is_finite)
    scores = None
    if count > 1:
        scores = scores_in_chunks(space, pool, rows, values, of_rows, samples.sizes)
    return Witnesses(kernel, space.span, 1.0, values, errors, mmd, space.spread, is_valid, scores)
