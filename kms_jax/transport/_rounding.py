"""Algorithm 3 of the paper, from Altschuler, Niles-Weed and Rigollet (2017)."""

import chex
import jax.numpy as jnp
from jax import Array

from kms_jax._compiling.programs import program
from kms_jax._numerics.arithmetic import safe_divide


@program("heavy", static=())
def round_plan(plan: Array, row_weights: Array, column_weights: Array) -> Array:
    """A plan with exactly these marginals, at most twice their L1 error away from `plan`.

    Args:
        plan: [n, m] non-negative.
        row_weights: [n] the row sums to reach.
        column_weights: [m] the column sums to reach, with the same total.
    """
    chex.assert_shape(plan, (len(row_weights), len(column_weights)), exception_type=ValueError)

    def shrink(weights: Array, sums: Array) -> Array:
        return jnp.where(sums > weights, safe_divide(weights, sums), 1)

    plan = plan * shrink(row_weights, plan.sum(axis=1))[:, None]
    plan = plan * shrink(column_weights, plan.sum(axis=0))
    row_deficit = jnp.maximum(row_weights - plan.sum(axis=1), 0)
    column_deficit = jnp.maximum(column_weights - plan.sum(axis=0), 0)
    # A feasible plan has no deficit, where the printed algorithm divides by 0. The totals differ
    # by rounding only, and the larger keeps that from being magnified.
    total = jnp.maximum(row_deficit.sum(), column_deficit.sum())
    return plan + jnp.outer(safe_divide(row_deficit, total), column_deficit)
