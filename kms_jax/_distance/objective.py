"""The distance along a function, given its values on the pooled rows, and its derivative by them.

A search knows the two samples only through this. So searches under many permutations share one
embedding, and under `vmap` a step of all of them is one product with it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.samples import Matching, Samples
from kms_jax._numerics.arithmetic import matmul, safe_divide
from kms_jax._numerics.ordering import sort, unsort
from kms_jax._numerics.segments import add_by
from kms_jax.transport._line import gap_norm, match_sorted


class Coupling(NamedTuple):
    """The pooled values in sorted order, their places before, and the plan among the sorted ones.

    Without indices, the plan moves the first half to the second.
    """

    ordered: Array
    order: Array
    plan: Matching

    @property
    def ends(self) -> tuple[Array, Array]:
        """The values from which and to which each piece of the plan moves."""
        x_index, y_index, mass = self.plan
        if x_index is None:
            x, y = jnp.where(mass > 0, self.ordered.reshape(2, -1), 0)
            return x, y
        return self.ordered[x_index], self.ordered[y_index]

    def to_rows(self, at_x: Array, at_y: Array) -> Array:
        """[rows] the sum over each row's pieces of the plan, given a number at either end."""
        x_index, y_index, _ = self.plan
        if x_index is None:
            return unsort(jnp.concatenate([at_x, at_y]), self.order)
        add = functools.partial(add_by, jnp.zeros_like(self.ordered), is_sorted=True)
        sums = jax.vmap(add)(jnp.stack([at_x, at_y]), jnp.stack([x_index, y_index]))
        return unsort(sums[0] + sums[1], self.order)


def _couple(values: Array, samples: Samples, rough: bool) -> Coupling:
    n, plan, in_order = len(samples.x), samples.ranks, functools.partial(sort, rough=rough)
    if plan is not None:
        # Padding comes last, where the plan has no mass.
        values = jnp.where(jnp.concatenate(samples.weights) > 0, values, jnp.inf)
    if 2 * n == len(values):
        # One sort compiles faster than two.
        (x, y), (x_order, y_order) = jax.vmap(in_order)(values.reshape(2, n))
    else:
        (x, x_order), (y, y_order) = in_order(values[:n]), in_order(values[n:])
    plan = plan or match_sorted(x_order, y_order, samples.x_weights, samples.y_weights, x.dtype)
    if plan.y_index is not None:
        plan = plan._replace(y_index=n + plan.y_index)
    return Coupling(jnp.concatenate([x, y]), jnp.concatenate([x_order, n + y_order]), plan)


class Objective(NamedTuple):
    # From the values on the pooled rows to the optimal plan between the samples.
    couple: Callable[[Array], Coupling]
    p: float
    # [rows] each sample's weights, which are 0 on the other's rows.
    x_weights: Array
    y_weights: Array
    # Applied to the residuals, it keeps a search within a subspace.
    project: Callable[[Array], Array] = lambda residuals: residuals

    @classmethod
    def between(cls, samples: Samples, p: float, *, rough: bool = False) -> "Objective":
        """`rough` allows a rough sort, which is enough for a search that need not settle."""
        (x_weights, y_weights), (n, m) = samples.weights, samples.sizes
        weights = jnp.pad(x_weights, (0, m)), jnp.pad(y_weights, (n, 0))
        return cls(lambda values: _couple(values, samples, rough), p, *weights)

    @property
    def weights(self) -> Array:
        return jnp.stack([self.x_weights, self.y_weights])

    @property
    def contrast(self) -> Array:
        """The coefficients of MMD's witness."""
        return self.x_weights - self.y_weights

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The distance, and the *residuals*: its derivative by the values."""
        coupling, p = self.couple(values), self.p
        gaps, mass = jnp.subtract(*coupling.ends), coupling.plan.mass
        distance = gap_norm(gaps, mass, p)
        relative = jnp.where(mass > 0, safe_divide(gaps, distance), 0)
        pull = mass * (relative if p == 2 else jnp.sign(relative) * jnp.abs(relative) ** (p - 1))
        return distance, self.project(coupling.to_rows(pull, -pull))

    def orientation(self, values: Array) -> Array:
        """[k] for each column, the sign that makes its mean on x at least that on y."""
        return jnp.where(matmul(self.contrast, values - values[0]) < 0, -1, 1).astype(values.dtype)


def combine(distances: Array, p: float) -> Array:
    """The distance in all, from that along each witness."""
    if distances.size == 1:
        return distances.reshape(())
    return gap_norm(distances, jnp.ones_like(distances), p)
