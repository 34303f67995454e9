"""A lower confidence bound that is proved at every sample size, for independent rows.

For any functions with `phi(u) + psi(v) <= (u - v)^2`, and any orthonormal witnesses `f`,

    distance^2 >= sum over f of E phi(f(X)) + E psi(f(Y))        (Kantorovich's duality)

Each fold is scored by functions that were fitted to the folds before it. For scores `Z` of mean
`mu` and any stake `s` with `1 + s Z > 0`, the factor `(1 + s Z) exp(-s mu)` has mean at most 1.
So the product over all rows is a supermartingale, which reaches `1 / tail` with chance at most
`tail` (Waudby-Smith and Ramdas, 2024). Solving that for `mu` gives the bound.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.samples import Samples, included_rows
from kms_jax._distance.ascent import assess
from kms_jax._distance.objective import Objective
from kms_jax._estimate import folds
from kms_jax._kernels.bandwidth import with_bandwidth
from kms_jax._kernels.embedding import Embedding, embed_rows
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import safe_divide, safe_root

# A fitted plan moves too far, by a factor that is not known. So these are tried, and share the
# error. One is within 20% of any factor from 0.3 to 1, which loses 4% of the square.
_SHRINKAGES = (1.0, 0.7, 0.5, 0.35)
# The usual limit on the share of the wealth that one row may lose.
_MOST_LOST = 0.75


def embed_from_first_fold(
    samples: Samples, kernel: Kernel, of_rows: Array, key: Array, rank: int | None
) -> Embedding:
    """The first fold is never scored, so it alone may choose the bandwidth and the landmarks."""
    rows, weights = samples.pooled, jnp.concatenate(samples.weights)
    is_first, n = (weights > 0) & (of_rows == 0), len(samples.x)
    kernel = with_bandwidth(kernel, samples.x, is_first[:n])
    included = included_rows(samples) if rank is None else is_first
    return embed_rows(kernel, rows, key, rank, samples.sizes, weights, included)[0]


def dual_pair(objective: Objective, values: Array, shrinkage: Array) -> tuple[Array, Array]:
    """[2, rows] `phi` and `psi` for the optimal plan with shortened moves, and [2, 1] their floors.

    Along a rising curve of points `(u, v)` the two add up to `(u - v)^2`, and by Young's inequality
    to less elsewhere. Values are clipped to the fitted range, which brings no two further apart.
    """
    coupling, is_fitted = objective.couple(values), objective.x_weights + objective.y_weights > 0
    low = jnp.min(values, where=is_fitted, initial=jnp.inf)
    high = jnp.max(values, where=is_fitted, initial=-jnp.inf)
    u, v = (
        jnp.hstack([low, lax.cummax(jnp.where(coupling.plan.mass > 0, ends, low)), high])
        for ends in coupling.ends
    )
    v, values = u + shrinkage * (v - u), jnp.clip(values, low, high)

    def along(knots: Array, gaps: Array) -> tuple[Array, Array]:
        heights = jnp.pad(jnp.cumsum(jnp.diff(knots) * (gaps[1:] + gaps[:-1])), (1, 0))
        before = jnp.clip(jnp.searchsorted(knots, values, method="sort") - 1, 0, len(knots) - 2)
        run = values - knots[before]
        slope = safe_divide(jnp.diff(gaps), jnp.diff(knots))[before]
        # Between two knots, the least lies where the gap rises through 0.
        rise = jnp.maximum(jnp.diff(gaps), 0)
        dips = jnp.diff(knots) * safe_divide(jnp.clip(-gaps[:-1], 0, rise) ** 2, rise)
        floor = jnp.minimum(heights[1:], heights[:-1] - dips).min(keepdims=True)
        return heights[before] + run * (2 * gaps[before] + run * slope), floor

    return jax.vmap(along)(jnp.stack([u, lax.cummax(v)]), jnp.stack([u - v, v - u]))


def _bet(scores: Array, worst: Array, fitted: Array, tested: Array, needed: Array) -> Array:
    """[2] a fold's log wealth if the mean were 0, and its stake. Inputs have a row for x and y.

    `worst` is the least score of any possible row. The weights `tested` sum to 1 over all folds.
    """
    centres = jnp.sum(fitted * scores, axis=1, keepdims=True)
    each = tested.max(axis=1, keepdims=True)
    variance = jnp.sum(each * fitted * (scores - centres) ** 2)
    # The best stake if the scores were normal, as far as no row can ruin the bettor.
    limits = safe_root(variance / (2 * needed)), jnp.max(each * (centres - worst)) / _MOST_LOST
    stake = safe_divide(tested.sum(axis=1).min(), jnp.maximum(*limits))
    stakes = stake * safe_divide(tested, tested.sum(axis=1, keepdims=True))
    return jnp.stack([jnp.log1p(stakes * (scores - centres)).sum() + stake * centres.sum(), stake])


def proved_lower(
    embedding: Embedding, samples: Samples, of_rows: Array, key: Array, tails: Array, count: int
) -> Array:
    """Bounds that fail with these chances: along all witnesses, and if several, along each."""
    scored = (folds.objective_on(samples, True).weights > 0) & (of_rows > 0)
    scored = safe_divide(scored, scored.sum(axis=1, keepdims=True).astype(embedding.dtype))
    needed = jnp.log(len(_SHRINKAGES) / tails)
    sums = jnp.vstack([jnp.ones(count), jnp.eye(count)])[-len(tails) :].astype(embedding.dtype)

    def bets(fold: Array) -> Array:
        objective = folds.objective_on(samples, of_rows < fold)
        functions, _ = folds.fit(embedding, objective, key, samples.sizes, count)
        values = functions.values * (assess(embedding, objective, functions)[0] > 0)
        weights = objective.weights, scored * (of_rows == fold)

        def at(shrinkage: Array) -> Array:
            pairs, worst = jax.vmap(lambda own: dual_pair(objective, own, shrinkage), 1)(values)
            scores, worst = (
                jnp.tensordot(sums, part, 1, precision="highest") for part in (pairs, worst)
            )
            return jax.vmap(_bet, (0, 0, None, None, 0))(scores, worst, *weights, needed)

        return jax.vmap(at)(jnp.array(_SHRINKAGES, embedding.dtype))

    wealth, stake = jax.vmap(bets)(jnp.arange(1, folds.NUM_FOLDS)).sum(axis=0).transpose(2, 0, 1)
    return safe_root(safe_divide(wealth - needed, stake).max(axis=0))
