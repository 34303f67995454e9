"""The searches of `search_folds`, for so many rows that nothing may be kept or sorted for each.

A search holds only its direction among the features. A step passes over the rows twice: the first
pass counts their values in bins, between which the plan is found, and the second adds up the
gradient, in which each row takes its bin's residual. All searches share the passes, so arrays end
in the axes [folds + 1, starts].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.chunks import CHUNK_ROWS, Chunks, iterate
from kms_jax._boundary.programs import heavy_program, light_program, program
from kms_jax._distance.starts import SHIFTED_STEPS
from kms_jax._estimate.bracket import squared_mmd
from kms_jax._estimate.folds import NUM_FOLDS
from kms_jax._estimate.witnesses import Witnesses, spread_terms
from kms_jax._kernels import nystrom
from kms_jax._kernels.embedding import LowRank, choose_landmarks
from kms_jax._kernels.kernels import Kernel, rough_variation, with_width
from kms_jax._numerics.arithmetic import length, map_blocks, matmul, normal, safe_divide
from kms_jax._numerics.segments import sum_by
from kms_jax.transport._line import gap_norm, match_weighted_ranks

# Kernel values are kept if they take no more numbers than this, 256 MiB, or than the rows do.
_MOST_KEPT = 2**26
# Bins are even in `z / (1 + |z|)`, where the landmarks' rows have `z` from -1 to 1. So they hold
# any value, and in the middle are about 0.006 standard deviations wide.
_BINS = 1024
_CENTRES = (lambda t: t / (1 - abs(t)))((2 * np.arange(_BINS) + 1) / _BINS - 1)
# Long steps settle a smooth distance. Ties give it kinks, so shorter ones follow until it is settled.
_LONG_STEPS, _FURTHER_STEPS = np.geomspace(3, 0.5, 7), np.geomspace(1.5, 0.05, 24)
# That is within this share of `reach / sqrt(rows)`: about a quarter of a standard error.
_TOLERANCE = 0.1


class _Space(NamedTuple):
    source: nystrom.FeatureMap
    # The kernel between the landmarks' rows and the landmarks, less its mean over those rows.
    seeds: Array
    mean: Array


class _Functions(NamedTuple):
    # [landmarks, ...] their coefficients, and the values at which `z` is 0 and one more.
    coefficients: Array
    middle: Array
    reach: Array

    def bins(self, similarities: Array) -> Array:
        """[rows, ...] each value's bin, counted on through all searches."""
        z = safe_divide(_times(similarities, self.coefficients) - self.middle, self.reach)
        own = jnp.clip(((z / (1 + abs(z)) + 1) * (_BINS / 2)).astype(jnp.int32), 0, _BINS - 1)
        return own + _BINS * jnp.arange(self.reach.size, dtype=jnp.int32).reshape(self.reach.shape)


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
    """[rows, folds + 1, 1] each row's weight in each search."""
    return (weights[:, None] * (of_rows[:, None] != jnp.arange(NUM_FOLDS + 1)))[..., None]


@program
def _draw(samples: Samples, key: Array, *, rank: int) -> tuple[Array, Array, Array]:
    """The pooled weights, random places, and which of those have weight."""
    weights = jnp.concatenate(samples.weights)
    places = choose_landmarks(key, samples.sizes, rank, weights > 0)
    return weights, places, weights[places] > 0


@light_program
def _with_outliers(drawn: Array, gaps: Array, of_rows: Array) -> tuple[Array, Array, Array]:
    """The seeds' places, [seeds, folds + 1] their remoteness, and whether all rows are finite."""
    places = nystrom.with_outliers(drawn, gaps)
    return places, _kept(gaps[places], of_rows[places])[..., 0], ~jnp.isnan(gaps).any()


@heavy_program
def _remoteness(rows: Array, weights: Array, _: Array, seeds: Array) -> Array:
    gaps = nystrom.remoteness(rows, seeds) * (weights > 0)
    return jnp.where(jnp.isfinite(rows).all(axis=1), gaps, jnp.nan)


@heavy_program
def _centroid_sums(rows: Array, weights: Array, _: Array, seeds: Array) -> tuple[Array, Array]:
    return nystrom.centroid_sums(rows, seeds, weights > 0)


@program
def _fit_space(kernel: Kernel, random: Array, present: Array, seeds: Array, sums: list) -> tuple:
    """The space, and the embedding of the `random` rows, which stand for all."""
    landmarks = seeds + safe_divide(*jax.tree.map(jnp.add, *sums))
    source = nystrom.feature_map(with_width(kernel, random, present), landmarks)
    among = source.kernel.variation(jnp.concatenate([seeds, random]), landmarks)
    features = matmul(among[len(seeds) :], source.basis)
    embedding = LowRank(source.kernel, features, jnp.ones(()), source.errors(seeds), source)
    mean = among[: len(seeds)].mean(axis=0)
    space = _Space(source, among[: len(seeds)] - mean, mean)
    return space, embedding, spread_terms(embedding, random, present)


@heavy_program
def _similarities(space: _Space, rows: Array, *, rough: bool) -> Array:
    kernel, landmarks = space.source.kernel, space.source.landmarks

    def of_block(block: Array) -> Array:
        if rough:
            return rough_variation(kernel, block, landmarks, less=space.mean)
        return kernel.variation(block, landmarks) - space.mean

    return map_blocks(of_block, rows, CHUNK_ROWS)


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
    return matmul(residuals.reshape(len(weights), -1).T, similarities)


@program
def _values(similarities: Array, _: Array, __: Array, coefficients: Array) -> Array:
    return matmul(similarities, coefficients)


@light_program
def _as_functions(space: _Space, directions: Array) -> _Functions:
    coefficients = _times(space.source.basis, directions)
    values = _times(space.seeds, coefficients)
    return _Functions(coefficients, (values.max(0) + values.min(0)) / 2, jnp.ptp(values, 0) / 2)


@light_program
def _turn(space: _Space, directions: Array, pulls: list[Array], size: Array) -> tuple[Array, Array]:
    """The directions after a step, and the share of the distance that their slope could add."""
    gradients = _unit(matmul(pulls[0] + pulls[1], space.source.basis).T.reshape(directions.shape))
    return _unit(directions + size * gradients), jnp.sum((gradients - directions) ** 2, axis=0) / 2


@light_program
def _is_unsettled(count: int, search: _Search) -> Array:
    """Of the leading search on all rows, from which the upper end follows."""
    distances, reach = search.best[1], search.functions.reach
    leader = -1, jnp.argmax(distances[-1])
    return (search.slack * distances > _TOLERANCE * reach / count**0.5)[leader]


@light_program
def _starts(space: _Space, sums: list, gaps: Array, key: Array) -> tuple:
    """Each sample's weight and mean in each search, MMD, and where the searches and axes start."""
    (sums, totals), basis = jax.tree.map(lambda *sides: jnp.stack(sides), *sums), space.source.basis
    contrasts = matmul(jnp.subtract(*safe_divide(sums, totals)), basis)
    mmd = squared_mmd(lambda own: jnp.sum(own**2), contrasts)
    is_kept = 1 - jnp.eye(NUM_FOLDS + 1, NUM_FOLDS, dtype=sums.dtype)
    totals = matmul(is_kept, totals)
    means = matmul(is_kept, sums) / totals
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

    def moves(x: Array, y: Array) -> tuple[Array, Array, Array]:
        x_index, y_index, mass = match_weighted_ranks(x, y)
        gaps = jnp.subtract(*jnp.asarray(_CENTRES, x.dtype)[jnp.stack([x_index, y_index])])
        sums = (sum_by(mass * gaps, index, _BINS) for index in (x_index, y_index))
        return gap_norm(gaps, mass, 2), *map(safe_divide, sums, (x, -y))

    distances, *tables = jax.vmap(moves)(*(own.reshape(-1, _BINS) for own in counts))
    distances = functions.reach * distances.reshape(functions.reach.shape)
    return tables, (
        jnp.where(distances > best[1], directions, best[0]),
        jnp.maximum(distances, best[1]),
    )


@light_program
def _winners(embedding: LowRank, space: _Space, directions: Array, distances: Array) -> tuple:
    best = directions[:, jnp.arange(len(distances)), jnp.argmax(distances, axis=1)]
    return matmul(space.source.basis, best), embedding.value_error(best)[:, None]


_finish = light_program(lambda kernel, values, ok: (values.T[..., None], ok & kernel.is_valid()))


def search_in_chunks(
    given: Samples, samples: Samples, kernel: Kernel, of_rows: Array, keys: list[Array], rank: int
) -> Witnesses:
    """The rows are those `given`. The padded `samples` have their weights."""
    weights, drawn, present = _draw(samples, keys[0], rank=rank)
    rows, dtype = Chunks.of(given, samples.sizes, weights, of_rows), weights.dtype
    random = rows.take(drawn)
    places, gaps, is_finite = _with_outliers(drawn, rows.map(_remoteness, random), of_rows)
    seeds = rows.take(places)
    sums = [rows.sum(side, _centroid_sums, seeds) for side in (0, 1)]
    space, embedding, spread = _fit_space(kernel, random, present, seeds, sums)
    is_kept = rank <= max(_MOST_KEPT // len(weights), given.x.shape[1])
    exact = rows.through(functools.partial(_similarities, space, rough=False), keeps=is_kept)
    # Rounding can only turn a search a little, so values that are computed anew may be rough.
    rough = functools.partial(_similarities, space, rough=True)
    rows = exact if is_kept else rows.through(rough, keeps=False)
    sums = [exact.sum(side, _fold_sums) for side in (0, 1)]
    totals, means, mmd, starts, axes = _starts(space, sums, gaps, keys[1])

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
        return measured(*turned(*search[:3], size), search.best)

    axes = iterate(toward_extremes, axes, np.ones(SHIFTED_STEPS, dtype), "Preparing")
    starts = _side_by_side(starts, axes)
    zeros: Any = np.zeros(starts.shape[1:], dtype)
    search = measured(starts, zeros, (starts, zeros))
    search = iterate(step, search, _LONG_STEPS.astype(dtype), "Searching")
    goes_on = functools.partial(_is_unsettled, min(given.sizes))
    best = iterate(step, search, _FURTHER_STEPS.astype(dtype), "Settling", goes_on).best
    coefficients, errors = _winners(embedding, space, *best)
    values, is_valid = _finish(kernel, exact.map(_values, coefficients), is_finite)
    return Witnesses(embedding.kernel, 1.0, values, errors, mmd, spread, is_valid)
