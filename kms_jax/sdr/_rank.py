"""Algorithm 4 of the paper: rank reduction down to the bound of Theorem 4.5.

A step moves `S` along a direction that keeps its trace and the cost of each pair of one optimal
assignment, until an eigenvalue vanishes. Any `bound + 1` eigenvectors hold such a direction, so
each step works in a window of that many, from the smallest up, and costs `O(n^3)`.
"""

import dataclasses
import math

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count, check_number
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import (
    epsilon,
    largest_in_batch,
    matmul,
    normalize,
    safe_root,
    select,
)
from kms_jax.sdr._factored import improve
from kms_jax.sdr._problem import Problem
from kms_jax.transport._exact import assign, check_assignable

# The paper counts the eigenvalues above this.
_RANK_TOLERANCE = 1e-6
# The safeguard's ranks to go back to, and its steps of ascent. More may keep a lower rank, at the
# cost of an assignment for each checkpoint, and of time.
_CHECKPOINTS, _REPAIR_STEPS = 16, 900
# Each further projection takes out most of what the ridge left.
_PROJECTIONS = 4
# The last column counts as pinned if less than this share is left of what one free direction
# would leave of a random aim. So short a projection is mostly rounding.
_LEAST_FREEDOM = 0.01


def rank_bound(n: int) -> int:
    """The bound `k` of Theorem 4.5 for samples of `n` rows each.

    >>> from kms_jax import sdr
    >>> sdr.rank_bound(500)
    31
    """
    return (math.isqrt(8 * check_count("n", n) + 9) - 1) // 2


@pytree_dataclass
class RankReduction:
    """The result of `reduce_rank`.

    Attributes:
        factor: [r, k] of the new `S`, with zero columns at the end.
        rank: The number of its eigenvalues above 1e-6.
        before: `F(S)` at the start.
        after: `F(S)` at the end.
        spectra: [steps + 1, k] the falling eigenvalues of `S` at the start and after each step.
        repaired: Whether the safeguard restored `F(S)` by ascent after the last step.
        bound: The rank of Theorem 4.5.
    """

    factor: Array
    rank: Array
    before: Array
    after: Array
    spectra: Array
    repaired: Array
    bound: int = dataclasses.field(metadata=STATIC)

    @property
    def reached_bound(self) -> Array:
        """False if the safeguard stopped above the bound."""
        return self.rank <= self.bound


def _orthogonalize(factor: Array) -> Array:
    """The same `S` with orthogonal columns, the longest first."""
    return matmul(factor, linalg.eigh(matmul(factor.T, factor))[1][:, ::-1])


def _null_direction(window: Array, pairs: Array) -> Array:
    """A symmetric `D` for which `window @ D @ window.T` has no trace and costs no pair anything.

    The paper allows any. This is the nearest to dropping the last column, which changes `S` least.
    An arbitrary one magnifies rounding until single permutations of a test differ by half.
    """
    rows, columns = np.triu_indices(window.shape[1])
    # With these, a vector of the upper entries has the norm of its matrix.
    weights = np.where(rows == columns, 1, 2**0.5).astype(window.dtype)
    projected = matmul(pairs, window)
    products = jnp.vstack(
        [matmul(window.T, window)[rows, columns], projected[:, rows] * projected[:, columns]]
    )
    constraints = normalize(products * weights, axis=1)
    # The ridge is the rounding of the largest possible eigenvalue, as constraints may repeat.
    ridge = 2 * epsilon(window) * len(constraints) * jnp.eye(len(constraints), dtype=window.dtype)
    root = linalg.cholesky(matmul(constraints, constraints.T) + ridge)

    def project(_: Array, aims: Array) -> Array:
        return aims - matmul(constraints.T, linalg.solve_cholesky(root, matmul(constraints, aims)))

    # Where the constraints pin the last column, a direction of no pattern stands in.
    aims = np.column_stack([rows == rows[-1], np.random.default_rng(0).normal(size=len(rows))])
    nearest, other = lax.fori_loop(0, _PROJECTIONS, project, jnp.asarray(aims, window.dtype)).T
    entries = jnp.where(nearest[-1] > _LEAST_FREEDOM / len(rows), nearest, other) * weights
    half = jnp.zeros((window.shape[1],) * 2, window.dtype).at[rows, columns].set(entries)
    return half + half.T


def step(window: Array, pairs: Array) -> Array:
    """[r, bound + 1] orthogonal columns -> [r, bound], given the [n, r] assigned `M_ij`."""
    window = _orthogonalize(window)
    values, vectors = linalg.eigh(_null_direction(window, pairs))
    # In the columns' own units `S` is the identity, so the boundary is at `-1 / values[0]`, or at
    # `-1 / values[-1]` the other way. The nearer one changes less.
    forward = -values[0] >= values[-1]
    values = jnp.where(forward, values, -values[::-1])
    vectors = jnp.where(forward, vectors, vectors[:, ::-1])
    moved = matmul(window, vectors[:, 1:] * safe_root(1 - values[1:] / values[0]))
    # The ridge leaves the constraints off by about 1e-4, and the trace must be exact.
    moved = normalize(moved) * jnp.linalg.norm(window)
    is_redundant = jnp.sum(window[:, -1] ** 2) <= epsilon(window) ** 2
    is_redundant |= ~jnp.isfinite(moved).all()
    return jnp.where(is_redundant, window[:, :-1], _orthogonalize(moved))


def _objective(problem: Problem, factor: Array) -> Array:
    cost = problem.cost(factor).cost
    return jnp.take_along_axis(cost, assign(cost)[:, None], axis=1).mean()


def _spectrum(factor: Array) -> Array:
    return -jnp.sort(-jnp.sum(factor**2, axis=0))


def reduce_rank(
    problem: Problem, factor: Array, *, tolerance: float | None = 0.01
) -> RankReduction:
    """Lowers the rank of `S = factor @ factor.T`. For equal sizes without weights only.

    The printed algorithm keeps the cost of one assignment, but another can become cheaper, and
    then `F(S)` falls. If so, the safeguard first tries to win it back by ascent at the low rank.
    Failing that, it returns the lowest rank on the way at which `F(S)` still held.

    Args:
        problem: The relaxation.
        factor: [r, k] such as a solution's. It is scaled to trace 1.
        tolerance: The share of `F(S)` that may be lost. None runs the algorithm as printed.
    """
    chex.assert_shape(factor, (problem.x_features.shape[1], None), exception_type=ValueError)
    if tolerance is not None:
        check_number("tolerance", tolerance, lambda share: 0 <= share < 1, "at least 0 and below 1")
    return _reduce_rank(problem, factor, tolerance)


@program("heavy", static=())
def _reduce_rank(problem: Problem, factor: Array, tolerance: float | None) -> RankReduction:
    start = _orthogonalize(normalize(factor))
    inner = problem.cost(start)
    check_assignable(inner, "Rank reduction")
    bound, width = rank_bound(len(inner.cost)), start.shape[1]
    before = _objective(problem, start)
    spectra, reduced, repaired = _spectrum(start)[None], start, jnp.array(False)

    if (num_steps := width - bound) > 0:
        pairs = problem.x_features - problem.y_features[assign(inner.cost)]

        def assemble(window: Array, steps_done: Array | int) -> Array:
            untouched = jnp.where(jnp.arange(width) < num_steps - steps_done, start, 0)
            return lax.dynamic_update_slice_in_dim(untouched, window, num_steps - steps_done, 1)

        def advance(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
            window, saved = carry
            wider = jnp.column_stack([start[:, num_steps - 1 - index], window])
            window = step(wider, pairs)
            saved = saved.at[index // stride].set(window)
            return (window, saved), _spectrum(assemble(window, index + 1))

        stride = -(-num_steps // _CHECKPOINTS)
        steps_done = jnp.minimum(jnp.arange(stride, num_steps + stride, stride), num_steps)
        window = start[:, num_steps:]
        saved = jnp.zeros((len(steps_done), *window.shape), window.dtype)
        (window, saved), path = lax.scan(advance, (window, saved), jnp.arange(num_steps))
        spectra, reduced = jnp.vstack([spectra, path]), assemble(window, num_steps)

        if tolerance is not None:
            floor = (1 - tolerance) * before

            def retreat() -> tuple[Array, Array]:
                values = lax.map(lambda s: _objective(problem, assemble(*s)), (saved, steps_done))
                kept = jnp.where(values >= floor, steps_done, 0)
                last = jnp.argmax(kept)
                return jnp.where(kept.any(), assemble(saved[last], kept[last]), start), kept[last]

            def repair() -> tuple[Array, Array]:
                better = improve(problem, window, tolerance / 8, _REPAIR_STEPS, before)
                candidate = assemble(_orthogonalize(better), num_steps), steps_done[-1]
                return lax.cond(_objective(problem, better) >= floor, lambda: candidate, retreat)

            holds = _objective(problem, reduced) >= floor
            unchanged = reduced, steps_done[-1]
            reduced, stop = lax.cond(
                largest_in_batch(~holds),
                lambda: select(holds, unchanged, repair()),
                lambda: unchanged,
            )
            repaired = ~holds & (stop == num_steps)
            is_final = jnp.arange(num_steps + 1)[:, None] >= stop
            spectra = jnp.where(is_final, _spectrum(reduced), spectra)

    rank = jnp.sum(spectra[-1] > _RANK_TOLERANCE)
    after = _objective(problem, reduced)
    return RankReduction(reduced, rank, before, after, spectra, repaired, bound)
