"""Direct search for the witness: supergradient ascent on the unit sphere of the RKHS.

A function is held as its coefficients `c` over the pooled rows and its values `K c` on them.
Matching the sorted values gives each row a residual, the derivative of the distance by its
value. The residuals are the coefficients of the gradient, so a step costs one product with `K`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.checks import check_count
from kms_jax._base.inputs import Samples
from kms_jax._base.numerics import safe_divide, safe_root, select
from kms_jax._kernels.features import MAX_DENSE_ROWS, Embedding
from kms_jax.transport._line import gap_norm, match

_FIRST_STEP, _MIDDLE_STEP, _LAST_STEP = 2.0, 0.2, 0.003
_LAST_DOUBLE_STEP, _MAX_SETTLED_ROWS = 1e-9, 500
# A search has converged if its last fifth raised the value by less than this share.
_STALL = 1e-3


@dataclasses.dataclass(frozen=True)
class Ascent:
    """The effort of the search for a witness. The defaults depend on the sample size.

    Attributes:
        num_starts: Starting points, searched together. The first is the witness of MMD.
        num_steps: After a third of them, only the best starts go on. In float64, on up to 500
            pooled rows, the winner then takes six times as many more.
    """

    num_starts: int | None = None
    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_starts is not None:
            check_count("num_starts", self.num_starts)
        if self.num_steps is not None:
            check_count("num_steps", self.num_steps)

    def _effort(self, num_rows: int) -> tuple[int, int]:
        # Starts disagree most on small samples, where they also cost least.
        num_starts = min(max(8_000 // num_rows, 16 if num_rows <= MAX_DENSE_ROWS else 8), 256)
        num_steps = min(max(15_000 // num_rows, 60), 300)
        return self.num_starts or num_starts, self.num_steps or num_steps


class State(NamedTuple):
    """Several searches, one to a column."""

    coefficients: Array
    values: Array
    # Near a kink the residuals alternate, and only their mean is the derivative at the optimum.
    mean_residuals: Array
    best_coefficients: Array
    best_distance: Array


class Summit(NamedTuple):
    coefficients: Array
    residuals: Array
    converged: Array


def distance_and_residuals(values: Array, samples: Samples, p: float) -> tuple[Array, Array]:
    """The distance between the two samples' pooled `values`, and its derivative by them."""
    n = len(samples.x)
    x, y = values[:n], values[n:]
    x_index, y_index, mass = match(x, y, samples.x_weights, samples.y_weights, coarse=True)
    gaps = x[x_index] - y[y_index]
    distance = gap_norm(gaps, mass, p)
    relative = jnp.where(mass > 0, safe_divide(gaps, distance), 0)
    pull = mass * (relative if p == 2 else jnp.sign(relative) * jnp.abs(relative) ** (p - 1))
    return distance, jnp.zeros_like(values).at[x_index].add(pull).at[n + y_index].add(-pull)


def _to_sphere(coefficients: Array, values: Array, noise: Array) -> tuple[Array, Array]:
    squared = jnp.maximum(jnp.sum(coefficients * values, axis=0), 0)
    scale = safe_divide(1, safe_root(squared + noise * jnp.sum(coefficients**2, axis=0)))
    return scale * coefficients, scale * values


def init(embedding: Embedding, starts: Array) -> State:
    coefficients, values = _to_sphere(starts, embedding.apply(starts), embedding.noise)
    unknown = jnp.full(starts.shape[1], -1, starts.dtype)
    return State(coefficients, values, jnp.zeros_like(starts), coefficients, unknown)


def step(
    state: State, size: Array, embedding: Embedding, noise: Array, samples: Samples, p: float
) -> State:
    distance, residuals = jax.vmap(
        lambda values: distance_and_residuals(values, samples, p), in_axes=1, out_axes=(0, 1)
    )(state.values)
    best = select(
        distance > state.best_distance,
        (state.coefficients, distance),
        (state.best_coefficients, state.best_distance),
    )
    direction, direction_values = _to_sphere(residuals, embedding.apply(residuals), noise)
    coefficients, values = _to_sphere(
        state.coefficients + size * direction, state.values + size * direction_values, noise
    )
    mean_residuals = (state.mean_residuals + size * residuals) / (1 + size)
    return State(coefficients, values, mean_residuals, *best)


def default_starts(key: Array, samples: Samples, num_starts: int) -> Array:
    """[n + m, num_starts] coefficients: the difference of the means, then random functions."""
    x_weights, y_weights = samples.weights
    n, m = len(x_weights), len(y_weights)
    # Both samples take the same draws, so that swapping them swaps the search.
    draws = jax.random.normal(key, (max(n, m), num_starts - 1), x_weights.dtype)
    weights = jnp.concatenate([x_weights, y_weights])[:, None] / 2
    random = safe_root(weights) * jnp.concatenate([draws[:n], draws[:m]])
    random -= weights * random.sum(axis=0)
    return jnp.column_stack([jnp.concatenate([x_weights, -y_weights]), random])


def ascend(
    embedding: Embedding, samples: Samples, starts: Array, p: float, num_steps: int
) -> Summit:
    """The best function met on the way up from the columns of `starts`, themselves included."""
    noise = embedding.noise

    def run(state: State, first: float, last: float, count: int) -> tuple[State, Array]:
        def advance(state: State, size: Array) -> tuple[State, Array]:
            state = step(state, size, embedding, noise, samples, p)
            return state, state.best_distance.max()

        return lax.scan(advance, state, jnp.geomspace(first, last, count, dtype=starts.dtype))

    num_wide_steps = max(num_steps // 3, 1)
    state, _ = run(init(embedding, starts), _FIRST_STEP, _MIDDLE_STEP, num_wide_steps)
    num_starts = starts.shape[1]
    _, leaders = lax.top_k(state.best_distance, min(num_starts, max(num_starts // 8, 4)))
    state = jax.tree.map(lambda leaf: leaf[..., leaders], state)
    state, history = run(state, _MIDDLE_STEP, _LAST_STEP, max(num_steps - num_wide_steps, 2))

    if starts.dtype == jnp.float64 and len(starts) <= _MAX_SETTLED_ROWS:
        # A small sample's optimum lies on sharp kinks, onto which only far smaller steps settle.
        state = jax.tree.map(lambda leaf: leaf[..., jnp.argmax(state.best_distance), None], state)
        state, _ = run(state, _MIDDLE_STEP, _LAST_STEP, 4 * num_steps)
        state, _ = run(state, _LAST_STEP, _LAST_DOUBLE_STEP, 2 * num_steps)

    winner = jnp.argmax(state.best_distance)
    earlier = history[-max(len(history) // 5, 1) - 1]
    converged = history[-1] <= (1 + _STALL) * earlier
    return Summit(state.best_coefficients[:, winner], state.mean_residuals[:, winner], converged)
