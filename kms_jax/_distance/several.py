"""Searches for several orthonormal witnesses at once: the max-K-sliced distance in feature space.

It maximises `sum_j W_p(f_j(x), f_j(y))^p` (Dai and Seljak, 2021, for the linear kernel). A step
moves each function along its own gradient, as in `ascent.py`, but only away from the span of all.
It also turns them within that span, and then makes them orthonormal again.

At first some searches are *ordered*: a function turns as if the later ones did not exist, so each
finds the best that those before it have left. Then all turn toward the largest sum.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._distance import ascent
from kms_jax._distance.objective import Objective
from kms_jax._kernels.embedding import Embedding, Expansion
from kms_jax._numerics.arithmetic import (
    largest_in_batch,
    length,
    matmul,
    rescale,
    safe_divide,
    safe_root,
    select,
)
from kms_jax.transport._line import gap_norm

_FIRST_STEP, _MIDDLE_STEP, _JOINT_STEP, _LAST_STEP = 2.0, 0.3, 1.0, 0.003
_LAST_DOUBLE_STEP, _SETTLED_STARTS = 1e-6, 4
# A search of this many steps or fewer, as in training, takes only long ones.
_FEWEST_WIDE_STEPS = 6
# A shift of the mean can be shared among witnesses in any way, at almost the same sum. So a search
# that was never ordered must win by more than noise.
_HANDICAP = 2e-3
# A function counts only if rounding leaves its squared norm this close to 1.
_SHARPNESS = 1e-3
# A pass resolves this share of a squared norm, so three reach below float32's rounding.
_LEAST_NEW, _FIRST_PASSES = 1e-3, 3


class Functions(NamedTuple):
    """One function to a column."""

    parameters: Array
    values: Array

    def mixed(self, matrix: Array) -> "Functions":
        return Functions(matmul(self.parameters, matrix), matmul(self.values, matrix))


class State(NamedTuple):
    """One search."""

    functions: Functions
    best_parameters: Array
    best_distance: Array
    # As in `ascent.State`.
    residual_sum: Array
    weight_sum: Array


class Summit(NamedTuple):
    """The witnesses, the strongest first."""

    distances: Array
    functions: Expansion
    # [rows, k] the derivative of each one's distance by its values.
    residuals: Array
    converged: Array


def combine(distances: Array, p: float) -> Array:
    """The distance in all, from that along each witness."""
    return gap_norm(distances, jnp.ones_like(distances), p)


def _eliminate(products: Array, keeps_rest: Array) -> Array:
    """[k, k] Gram and Schmidt's method on inner products: each row mixes one new function.

    A function that those before it nearly span becomes 0, or with `keeps_rest` what they leave.
    """
    places = jnp.arange(len(products))

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, mixes = carry
        is_new = left[index, index] > _LEAST_NEW
        inverse = jnp.where(is_new, lax.rsqrt(jnp.maximum(left[index, index], _LEAST_NEW)), 0)
        overlaps, mix = inverse * left[index] * (places > index), inverse * mixes[index]
        mixes = mixes.at[index].set(jnp.where(keeps_rest & ~is_new, mixes[index], mix))
        return left - jnp.outer(overlaps, overlaps), mixes - jnp.outer(overlaps, mix)

    start = products, jnp.eye(len(places), dtype=products.dtype)
    return lax.fori_loop(0, len(places), eliminate, start)[1]


def _by_cholesky(products: Array, keeps_rest: Array) -> Array:
    """The same in a few operations, unless a function is nearly spanned and would spoil all."""
    root = lax.linalg.cholesky(products, symmetrize_input=False)
    identity = jnp.eye(len(root), dtype=root.dtype)
    return lax.cond(
        largest_in_batch(~jnp.all((root**2 > _LEAST_NEW) | (identity == 0))),
        lambda: _eliminate(products, keeps_rest),
        lambda: lax.linalg.triangular_solve(root, identity, left_side=True, lower=True),
    )


@jax.jit
def _mixes(products: Array, keeps_rest: Array) -> Array:
    # Only on a CPU is a loop of tiny operations cheap.
    return lax.platform_dependent(
        (products + products.T) / 2, keeps_rest, cpu=_eliminate, default=_by_cholesky
    )


def _orthonormalize(
    embedding: Embedding, functions: Functions, keeps_rest: Any = False
) -> Functions:
    functions = Functions(*ascent.to_sphere(embedding, *functions))
    return functions.mixed(_mixes(embedding.inner(*functions, functions.parameters), keeps_rest).T)


def _evaluate(embedding: Embedding, parameters: Array) -> Functions:
    parameters = embedding.balanced(parameters)
    return Functions(parameters, embedding.values(parameters))


def _init(embedding: Embedding, coefficients: Array) -> State:
    """Random functions are nearly dependent, so each pass starts afresh on what the last left."""

    def refine(index: Array, functions: Functions) -> Functions:
        keeps_rest = index < _FIRST_PASSES - 1
        return _orthonormalize(embedding, _evaluate(embedding, functions.parameters), keeps_rest)

    parameters, zeros = embedding.parameters(coefficients), jnp.zeros_like(coefficients)
    parameters, _ = rescale(parameters, axis=0)
    functions = lax.fori_loop(0, _FIRST_PASSES, refine, Functions(parameters, zeros))
    return State(functions, functions.parameters, zeros[0, 0] - 1, zeros, zeros[0, 0])


def _assess(
    embedding: Embedding, objective: Objective, functions: Functions
) -> tuple[Array, Array]:
    assess = functools.partial(ascent.assess, embedding, objective)
    return jax.vmap(assess, 1, (0, 1))(*functions)


class _Slopes(NamedTuple):
    # [k, k] entry `i, j` is the inner product of function `i` with the gradient of distance `j`.
    within: Array
    # The gradients' parts outside the span of all functions, and [k] their norms.
    outside: Array
    norms: Array

    @property
    def steepness(self) -> Array:
        """[k] each gradient's norm, less its part along the functions before its own."""
        return length(jnp.vstack([self.norms, jnp.tril(self.within)]), axis=0)

    def joint_turn(self, distances: Array, p: float) -> Array:
        """[k, k] the angles toward a larger sum, in units that suit each pair's steepness."""
        shares = safe_divide(distances, distances.max()) ** (p - 1)
        pulls, steepness = self.within * shares, self.steepness * shares
        return safe_divide(pulls - pulls.T, steepness[:, None] + steepness)


def _slopes(embedding: Embedding, functions: Functions, residuals: Array) -> _Slopes:
    gradients = embedding.parameters(residuals)
    within = embedding.inner(*functions, gradients)
    outside = gradients - matmul(functions.parameters, within)
    return _Slopes(within, outside, embedding.norm(outside, embedding.values(outside)))


def _step(
    embedding: Embedding,
    objective: Objective,
    state: State,
    size: Array,
    is_ordered: Array,
    fading: Array,
) -> State:
    distances, residuals = _assess(embedding, objective, state.functions)
    distance = combine(distances, objective.p)
    best = select(
        distance > state.best_distance,
        (state.functions.parameters, distance),
        (state.best_parameters, state.best_distance),
    )
    slopes = _slopes(embedding, state.functions, residuals)
    # A function that is mostly rounding must not be mixed into the others.
    is_free = ~is_ordered & (embedding.shortfall(state.functions.parameters) < _SHARPNESS / 2)
    is_joint = is_free[:, None] & is_free
    joint = is_joint * slopes.joint_turn(distances, objective.p)
    lengths = jnp.maximum(length(joint, axis=0), 1)
    ordered = safe_divide(jnp.tril(slopes.within, -1), slopes.steepness)
    turn = jnp.where(is_joint, joint / jnp.maximum(lengths[:, None], lengths), ordered)
    parameters = state.functions.parameters
    direction = safe_divide(slopes.outside, slopes.steepness) + matmul(parameters, turn)
    moved = (1 + size) * parameters + size * direction
    sums = fading * (state.residual_sum + size * residuals), fading * (state.weight_sum + size)
    # Values that were only ever mixed would drift from their parameters, the faint ones first.
    functions = _orthonormalize(embedding, _evaluate(embedding, moved))
    return State(functions, *best, *sums)


def draw_starts(
    key: Array, objective: Objective, num_starts: int, count: int, *sizes: int
) -> Array:
    """[starts, rows, count] coefficients. A larger count only adds columns."""

    def draw(index: Array) -> Array:
        starts = ascent.default_starts(
            jax.random.fold_in(key, index), objective, num_starts + 1, *sizes
        )
        return starts[:, 1:].T

    random = jax.vmap(draw, out_axes=2)(jnp.arange(count))
    # The difference of the means may be the function 0, from which there is no way up.
    return random.at[0, :, 0].set(
        objective.contrast + 1e-3 * random[0, :, 0] * safe_root(objective.contrast.max())
    )


def ascend(
    embedding: Embedding, objective: Objective, starts: Array, num_steps: int, *sizes: int
) -> Summit:
    """The best witnesses met on the way up from [starts, rows, k] coefficients."""

    def run(states: State, is_ordered: Any, step_sizes: np.ndarray) -> State:
        def advance(states: State, size: Array) -> tuple[State, None]:
            fading = ascent.fading(size, len(step_sizes))
            step = functools.partial(_step, embedding, objective, size=size, fading=fading)
            return jax.vmap(lambda state, flag: step(state, is_ordered=flag))(states, flags), None

        flags = jnp.broadcast_to(is_ordered, states.best_distance.shape)
        return lax.scan(advance, states, jnp.asarray(step_sizes, starts.dtype))[0]

    num_starts = len(starts)
    # The first two may be a warm start and the difference of the means.
    is_ordered = (np.arange(num_starts) % 3 == 0) | (np.arange(num_starts) < 2)
    favour = jnp.where(is_ordered, 1, 1 - _HANDICAP).astype(starts.dtype)
    num_wide_steps = max(num_steps // 3, min(num_steps, _FEWEST_WIDE_STEPS))
    states = run(
        jax.vmap(functools.partial(_init, embedding))(starts),
        is_ordered,
        np.geomspace(_FIRST_STEP, _MIDDLE_STEP, num_wide_steps),
    )
    if num_steps > num_wide_steps:
        step_sizes = np.geomspace(_JOINT_STEP, _LAST_STEP, num_steps - num_wide_steps)
        states = run(states, False, step_sizes)
    if ascent.settles(starts.dtype, sizes):
        _, leaders = lax.top_k(favour * states.best_distance, min(num_starts, _SETTLED_STARTS))
        states, favour = jax.tree.map(lambda leaf: leaf[leaders], (states, favour))
        states = run(states, False, np.geomspace(_MIDDLE_STEP, _LAST_DOUBLE_STEP, 6 * num_steps))
    winner = jnp.argmax(favour * states.best_distance)
    return _summit(embedding, objective, jax.tree.map(lambda leaf: leaf[winner], states), num_steps)


def _summit(embedding: Embedding, objective: Objective, best: State, num_steps: int) -> Summit:
    functions = _orthonormalize(embedding, _evaluate(embedding, best.best_parameters))
    functions = _evaluate(embedding, functions.parameters)
    squared_norms = jnp.diagonal(embedding.inner(*functions, functions.parameters))
    functions = jax.tree.map(
        lambda part: part / jnp.maximum(safe_root(squared_norms), 1), functions
    )
    distances, residuals = _assess(embedding, objective, functions)
    # Several short functions could add up to more than any orthonormal ones do. One alone cannot.
    is_sharp = jnp.abs(1 - squared_norms) + embedding.shortfall(functions.parameters) < _SHARPNESS
    is_strongest = jnp.arange(len(distances)) == jnp.argmax(distances)
    is_kept = jnp.where(
        combine(is_sharp * distances, objective.p) < distances.max(), is_strongest, is_sharp
    )
    functions, distances, residuals = jax.tree.map(
        lambda columns: is_kept * columns, (functions, distances, residuals)
    )

    # At an optimum, the recent gradients average to a symmetric mix of the functions themselves.
    mean_residuals = is_kept * best.residual_sum / best.weight_sum
    slopes = _slopes(embedding, functions, mean_residuals)
    turns = jnp.sum(slopes.joint_turn(distances, objective.p) ** 2, axis=0) / 2
    reachable = combine(
        jnp.hypot(slopes.norms, jnp.diagonal(slopes.within)) * (1 + turns), objective.p
    )
    along = jnp.minimum(jnp.diagonal(slopes.within), distances)
    is_settled = reachable <= (1 + ascent.TOLERANCE) * combine(along, objective.p)
    converged = (is_settled & (num_steps >= ascent.MIN_CONVINCING_STEPS)) | ~distances.any()

    order, signs = jnp.argsort(-distances), jax.vmap(objective.orientation, 1)(functions.values)
    oriented = jax.tree.map(
        lambda columns: (signs * columns)[:, order],
        (functions, jnp.where(is_settled, mean_residuals, residuals)),
    )
    expansion = embedding.expand_all(*oriented[0])
    return Summit(embedding.unit * distances[order], expansion, oriented[1], converged)
