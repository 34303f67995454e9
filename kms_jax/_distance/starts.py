"""Where searches start: at MMD's witness, at random, at an outlier, or where covariances differ."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.samples import has_weight
from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Dense, Embedding, Functions, to_sphere, unit_functions
from kms_jax._kernels.geometry import frame
from kms_jax._numerics.arithmetic import length, matmul, rescale, safe_divide, safe_root

# With fewer of these, the start often misses a change in a few of the rows.
_SMOOTHINGS = 6
# So many steps find a dead direction among 30, in 100 rows.
AXIS_STEPS = 12
# More would lengthen the function for little.
_REGRESSION_STEPS = 4


def draw_starts(
    key: Array, objective: Objective, num_starts: int, sizes: tuple[int, ...], count: int = 1
) -> Array:
    """[starts, rows, count] coefficients: the difference of the means, then random functions.

    The parts of these `sizes` take the same draws, so that swapping two samples swaps the search.
    A larger count above 1 only adds columns.
    """
    weights, contrast = (objective.x_weights + objective.y_weights) / 2, objective.contrast

    def draw(key: Array, number: int) -> Array:
        # A function sums over many rows, so uniform draws do, and they compile faster than normal.
        draws = jax.random.uniform(key, (max(sizes), number), jnp.float32, -(3**0.5), 3**0.5)
        random = safe_root(weights) * jnp.concatenate([draws[:size] for size in sizes]).T
        return random - weights * random.sum(axis=1, keepdims=True)

    if count == 1:
        return jnp.vstack([contrast, draw(key, num_starts - 1)])[..., None]
    columns = jax.vmap(lambda index: draw(jax.random.fold_in(key, index), num_starts), out_axes=2)
    random = columns(jnp.arange(count))
    # The difference of the means may be the function 0, from which there is no way up.
    return random.at[0, :, 0].set(contrast + 1e-3 * random[0, :, 0] * safe_root(contrast.max()))


def _covary(weights: Array, values: Array) -> Array:
    """The coefficients of the covariance operator, applied to a function with these values."""
    # A constant must give exactly 0: its rounding would be coefficients that do not sum to 0.
    values -= values[jnp.argmax(weights)]
    return weights * (values - jnp.sum(weights * values))


def leading_mix(embedding: Embedding, weights: Array, draws: Array) -> Array:
    """[rows] coefficients of a random function, mostly of the first kernel principal components."""

    def smooth(_: Array, coefficients: Array) -> Array:
        return _covary(weights, unit_functions(embedding, coefficients).values)

    start = _covary(weights, safe_divide(draws, safe_root(weights)))
    return lax.fori_loop(1, _SMOOTHINGS, smooth, start)


def _change(objective: Objective, values: Array) -> Array:
    return _covary(objective.x_weights, values) - _covary(objective.y_weights, values)


def _extreme_axes(embedding: Embedding, objective: Objective, start: Array, steps: int) -> Array:
    """[2, rows] the axes along which x varies most above y, and most below; the larger first.

    A direction that a small sample lacks changes the covariance less than its noise does, though it
    adds more to the distance. So the leading axis alone would miss it.
    """

    def along(sign: Array) -> tuple[Array, Array]:
        def step(_: Array, axis: Functions) -> Functions:
            pull = unit_functions(embedding, sign * _change(objective, axis.values))
            return to_sphere(embedding, jax.tree.map(jnp.add, axis, pull))

        values = lax.fori_loop(0, steps, step, unit_functions(embedding, start)).values
        change = sign * _change(objective, values)
        return change, jnp.sum(change * values)

    axes, changes = jax.vmap(along)(jnp.array([1, -1], start.dtype))
    return jnp.where(changes[0] >= changes[1], axes, axes[::-1])


def outlier(embedding: Embedding, weights: Array) -> Array:
    """[rows] the coefficients of the row that is furthest from the mean, less that mean."""
    furthest = jnp.argmax(jnp.where(has_weight(weights), embedding.squared_radii(weights), -1))
    return (jnp.arange(len(weights)) == furthest) - weights


def informed_starts(
    embedding: Embedding,
    objective: Objective,
    random: Array,
    furthest: Array | None = None,
    axis_steps: int = AXIS_STEPS,
) -> Array:
    """[4, rows] the coefficients from which every kind of search starts.

    They are the change of the mean, the two extreme axes of the covariance's change, which are
    sought from the `random` coefficients, and the `outlier`, unless that is given as `furthest`.
    """
    furthest = outlier(embedding, objective.weights.mean(axis=0)) if furthest is None else furthest
    axes = _extreme_axes(embedding, objective, random, axis_steps)
    return jnp.vstack([objective.contrast, axes, furthest])


def along_shift(embedding: Dense, contrast: Array) -> Array:
    """[rows] a few steps of a kernel regression on the linear function along the mean's change.

    Where one sample is the other moved a little, MMD's bells cancel, and rounding hides their sum.
    """
    rows, is_present = embedding.rows - frame(embedding.rows)[0], contrast != 0
    values, _ = rescale(matmul(rows, rescale(matmul(contrast, rows))[0]))

    def centred(own: Array) -> Array:
        return is_present * (own - own.mean(where=is_present))

    found, _ = jax.scipy.sparse.linalg.cg(
        lambda own: centred(embedding.values(own)), centred(values), maxiter=_REGRESSION_STEPS
    )
    return jnp.where(jnp.isfinite(found).all(), centred(found), 0)


def with_informed(starts: Array, informed: Array) -> Array:
    """`starts`, of which the first few begin with the `informed` ones, each in another order."""
    count = min(starts.shape[2], len(informed))
    turns = (np.arange(min(len(starts), len(informed)))[:, None] + np.arange(count)) % len(informed)
    if starts.shape[2] == 1:
        return starts.at[: len(turns)].set(informed[: len(turns), :, None])
    # An informed start may be the function 0, from which there is no way up.
    chosen = safe_divide(informed, length(informed, axis=1)[:, None])[turns].mT
    return starts.at[: len(turns), :, :count].set(chosen + 1e-4 * starts[: len(turns), :, :count])
