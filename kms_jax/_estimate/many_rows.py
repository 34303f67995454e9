"""The searches of `search_folds`, for so many rows that nothing may be kept or sorted for each.

A search holds only its direction among the features. A step passes over the rows twice: the first
pass counts their values in bins, between which the plan is found, and the second adds up the
gradient, in which each row takes its bin's residual. All searches share the passes, so arrays have
the axes [folds + 1, starts], which only the rows' axis follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.chunks import iterate
from kms_jax._boundary.programs import heavy_program, light_program, program
from kms_jax._distance.starts import SHIFTED_STEPS
from kms_jax._estimate.bracket import squared_mmd
from kms_jax._estimate.chunked import Space, embed_in_chunks
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.witnesses import Witnesses
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import length, matmul, normal, safe_divide, select
from kms_jax._numerics.segments import sum_by
from kms_jax.transport._line import gap_norm, match_weighted_ranks

# Bins are even in `z / (1 + |z|)`, where the landmarks' rows have `z` from -1 to 1. So they hold
# any value, and in the middle are about 0.006 standard deviations wide.
_BINS = 1024
_CENTRES = (lambda t: t / (1 - abs(t)))((2 * np.arange(_BINS) + 1) / _BINS - 1)
# Long steps settle a smooth distance. Ties give it kinks, and then shorter ones follow.
_LONG_STEPS, _FURTHER_STEPS = np.geomspace(3, 0.5, 7), np.geomspace(1.5, 0.05, 24)
# Settled is within this share of `reach / sqrt(rows)`: about a quarter of a standard error.
_TOLERANCE = 0.1


class _Functions(NamedTuple):
    # [landmarks, ...] their coefficients; then the value at `z = 0`, and the rise to `z = 1`.
    coefficients: Array
    middle: Array
    reach: Array

    def bins(self, similarities: Array) -> Array:
        """[..., rows] each value's bin, counted on through all searches.

        Rows come last, as a TPU would pad a short last axis, and undo that in megabytes of code.
        """
        values = jnp.moveaxis(_times(similarities, self.coefficients), 0, -1)
        z = safe_divide(values - self.middle[..., None], self.reach[..., None])
        own = jnp.clip(((z / (1 + abs(z)) + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
        return own + _BINS * jnp.arange(self.reach.size, dtype=jnp.int32).reshape(*z.shape[:-1], 1)


class _Search(NamedTuple):
    directions: Array
    functions: _Functions
    # For either sample, each bin's residual.
    tables: list[Array]
    # What the slope before the last step could add, as a share.
    slack: Array
    # The best directions so far, and their distances.
    best: tuple[Array, Array]


def _times(matrix: Array, array: Array) -> Array:
    return matmul(matrix, array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _unit(directions: Array) -> Array:
    return safe_divide(directions, length(directions, axis=0))


def _kept(weights: Array, of_rows: Array) -> Array:
    """[folds + 1, 1, rows] each row's weight in each search."""
    return weights * (of_rows != jnp.arange(NUM_FOLDS + 1)[:, None, None])


@program
def _fold_sums(similarities: Array, weights: Array, of_rows: Array) -> tuple[Array, Array]:
    members = weights[:, None] * (of_rows[:, None] == jnp.arange(NUM_FOLDS))
    return matmul(members.T, similarities), members.sum(axis=0)[:, None]


@heavy_program
def _count(similarities: Array, weights: Array, of_rows: Array, functions: _Functions) -> Array:
    bins = functions.bins(similarities)
    each = jnp.broadcast_to(_kept(weights, of_rows), bins.shape)
    return sum_by(each.ravel(), bins.ravel(), functions.reach.size * _BINS)


@heavy_program
def _pull(
    similarities: Array, weights: Array, of_rows: Array, functions: _Functions, tables: Array
) -> Array:
    """The rows' kernel values, summed with the residuals that `tables` have for their bins."""
    residuals = _kept(weights, of_rows) * tables.ravel()[functions.bins(similarities)]
    return matmul(residuals.reshape(-1, len(weights)), similarities)


@program
def _values(similarities: Array, _: Array, __: Array, coefficients: Array) -> Array:
    return matmul(similarities, coefficients)


@light_program
def _as_functions(space: Space, directions: Array) -> _Functions:
    coefficients = _times(space.source.basis, directions)
    values = _times(space.seeds, coefficients)
    return _Functions(coefficients, (values.max(0) + values.min(0)) / 2, jnp.ptp(values, 0) / 2)


@light_program
def _turn(space: Space, directions: Array, pulls: list[Array], size: Array) -> tuple[Array, Array]:
    """The directions after a step, and the share of the distance that their slope could add."""
    gradients = _unit(matmul(pulls[0] + pulls[1], space.source.basis).T.reshape(directions.shape))
    slack = jnp.sum((gradients - directions) ** 2, axis=0) / 2
    return _unit(directions + size * gradients), slack * (size > 0)


@light_program
def _if_unsettled(search: _Search, count: int, size: Array) -> tuple[Array, Array]:
    """[folds + 1, 1] `size`, or 0 where the leader is settled, and whether any is not.

    Each fold stops on its own, so that its held-out rows have no say in its witness.
    """
    distances, reach = search.best[1], search.functions.reach
    is_open = search.slack * distances > _TOLERANCE * reach / count**0.5
    is_open = jnp.take_along_axis(is_open, jnp.argmax(distances, axis=1, keepdims=True), axis=1)
    return size * is_open, is_open.any()


@light_program
def _starts(space: Space, sums: list, key: Array) -> tuple:
    """Each sample's weight and mean in each search, MMD, and where the searches and axes start."""
    (sums, totals), basis = jax.tree.map(lambda *sides: jnp.stack(sides), *sums), space.source.basis
    contrasts = matmul(jnp.subtract(*safe_divide(sums, totals)), basis)
    mmd = squared_mmd(lambda own: jnp.sum(own**2), contrasts)
    is_kept = 1 - jnp.eye(NUM_FOLDS + 1, NUM_FOLDS, dtype=sums.dtype)
    totals = matmul(is_kept, totals)
    means = matmul(is_kept, sums) / totals
    gaps = _kept(space.remoteness, space.folds)[:, 0].T
    furthest = space.seeds[jnp.argmax(gaps, axis=0)] - means.mean(axis=0)
    random = matmul(normal(key, gaps.shape, sums.dtype).T, space.seeds)
    starts = _unit(matmul(jnp.stack([means[0] - means[1], furthest, random, random]), basis).T)
    return totals, means, mmd, starts[..., :2], starts[..., 2:]


_side_by_side = light_program(lambda *starts: jnp.concatenate(starts, axis=2))


@light_program
def _covariance_tables(functions: _Functions, totals: Array, means: Array) -> list[Array]:
    """Residuals whose pull is the change of the covariance, upward for one axis and then down."""
    coefficients, middle, reach = functions
    centres = safe_divide(jnp.sum(means.mT[..., None] * coefficients, axis=1) - middle, reach)
    offsets = (_CENTRES.astype(centres.dtype) - centres[..., None]) / totals[..., None]
    signs = np.array([[1], [-1]], centres.dtype)
    return [signs * offsets[0], -signs * offsets[1]]


@program
def _plan_tables(
    counts: list[Array], functions: _Functions, directions: Array, best: tuple[Array, Array]
) -> tuple[list[Array], tuple[Array, Array]]:
    """The mean move of each bin over its sample's weight, and each search's best so far."""

    def moves(x: Array, y: Array) -> tuple[Array, ...]:
        x_index, y_index, mass = match_weighted_ranks(x, y)
        gaps = jnp.subtract(*jnp.asarray(_CENTRES, x.dtype)[jnp.stack([x_index, y_index])])
        sums = (sum_by(mass * gaps, index, _BINS) for index in (x_index, y_index))
        return gap_norm(gaps, mass, 2), *map(safe_divide, sums, (x, -y))

    distances, *tables = jax.vmap(moves)(*(own.reshape(-1, _BINS) for own in counts))
    distances = functions.reach * distances.reshape(functions.reach.shape)
    return tables, select(distances > best[1], (directions, distances), best)


@light_program
def _winners(space: Space, directions: Array, distances: Array) -> tuple:
    best = directions[:, jnp.arange(len(distances)), jnp.argmax(distances, axis=1)]
    return matmul(space.source.basis, best), space.embedding.value_error(best)[:, None]


_finish = light_program(lambda kernel, values, ok: (values.T[..., None], ok & kernel.is_valid()))


def search_in_chunks(
    given: Samples, samples: Samples, kernel: Kernel, of_rows: Array, keys: list[Array], rank: int
) -> Witnesses:
    """The rows are those `given`. The padded `samples` have their weights."""
    space, exact, rows, is_finite = embed_in_chunks(given, samples, kernel, of_rows, keys[0], rank)
    dtype, sums = given.x.dtype, [exact.sum(side, _fold_sums) for side in (0, 1)]
    totals, means, mmd, starts, axes = _starts(space, sums, keys[1])

    def turned(directions: Array, functions: _Functions, tables: list, size: Array) -> tuple:
        pulls = [rows.sum(side, _pull, functions, tables[side]) for side in (0, 1)]
        return _turn(space, directions, pulls, size)

    def toward_extremes(axes: Array, size: Array) -> Array:
        functions = _as_functions(space, axes)
        return turned(axes, functions, _covariance_tables(functions, totals, means), size)[0]

    def measured(directions: Array, slack: Array, best: tuple[Array, Array]) -> _Search:
        functions = _as_functions(space, directions)
        counts = [rows.sum(side, _count, functions) for side in (0, 1)]
        tables, best = _plan_tables(counts, functions, directions, best)
        return _Search(directions, functions, tables, slack, best)

    def step(search: _Search, size: Array) -> _Search:
        directions, slack = turned(*search[:3], size)
        return measured(directions, slack, search.best)

    def settle(search: _Search, size: Array) -> _Search:
        return step(search, _if_unsettled(search, min(given.sizes), size)[0])

    def goes_on(search: _Search) -> Array:
        return _if_unsettled(search, min(given.sizes), np.ones((), dtype))[1]

    axes = iterate(toward_extremes, axes, np.ones(SHIFTED_STEPS, dtype), "Preparing")
    starts = _side_by_side(starts, axes)
    zeros: Any = np.zeros(starts.shape[1:], dtype)
    search = measured(starts, zeros, (starts, zeros))
    search = iterate(step, search, _LONG_STEPS.astype(dtype), "Searching")
    best = iterate(settle, search, _FURTHER_STEPS.astype(dtype), "Settling", goes_on).best
    coefficients, errors = _winners(space, *best)
    values, is_valid = _finish(kernel, exact.map(_values, coefficients), is_finite)
    return Witnesses(space.source.kernel, 1.0, values, errors, mmd, space.spread, is_valid)
