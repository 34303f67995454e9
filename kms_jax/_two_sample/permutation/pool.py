"""Two samples as one pool of shuffled rows, from which each permutation makes two samples anew.

After the shuffle the observed labels are one more random permutation. So a test is exact even if
its procedure depends on the order of the rows, as the rounding of a product does.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Matching, Samples, match_ranks
from kms_jax._arrays.sizes import padded_size
from kms_jax._distance.objective import Coupling, Objective
from kms_jax._numerics.arithmetic import safe_divide
from kms_jax._numerics.ordering import random_order, sort
from kms_jax._two_sample.permutation.arrangement import arrange
from kms_jax._two_sample.permutation.design import Design, Grouping
from kms_jax._two_sample.permutation.engine import Permutations
from kms_jax.transport._line import gap_norm, labelled_distance, match_weighted_ranks

_T = TypeVar("_T")


class Pool(NamedTuple):
    # The rows, with any padding last, and their places before the shuffle.
    rows: Array
    order: Array
    design: Design
    permutations: Permutations
    key: Array
    # If each row is a unit, the samples keep their sizes, and this plan joins their sorted values.
    plan: Any = None
    # Otherwise this is each row's unit. Both samples are then all the rows, under other weights.
    units: Array | None = None
    # Whether traced labels were as `check_grouping` would demand.
    is_sound: Array | bool = True

    @property
    def present(self) -> Array:
        """[rows] False for padding."""
        return self.design.present if self.units is None else jnp.ones(len(self.rows), bool)

    def map(self, statistic: Callable[[Array], _T], **options: int) -> _T:
        """`statistic(labels)` of every permutation, stacked with the observed labels first."""
        return self.permutations.map(statistic, self.design, self.key, **options)

    def contrast(self, labels: Array) -> Array:
        """[rows] the weights of x less those of y."""
        signed = self.design.contrast(labels, self.design.x_shares(self.rows.dtype))
        if self.units is None:
            return signed
        return safe_divide(signed, self.design.sizes.astype(signed.dtype))[self.units]

    def weights(self, labels: Array) -> tuple[Array, Array]:
        signed = self.contrast(labels)
        # A design with nothing to compare gives a distance of 0.
        x, y = (jnp.maximum(sign * signed, 0) + ~signed.any() for sign in (1, -1))
        return x / x.sum(), y / y.sum()

    def as_samples(self, like: Samples, labels: Array) -> tuple[Samples, Array]:
        """The two samples' sizes and weights, and the places of their rows in the pool."""
        if self.units is None:
            return like, jnp.argsort(~labels, stable=True)
        x_weights, y_weights = self.weights(labels)
        samples = replace(like, x=self.rows, y=self.rows, x_weights=x_weights, y_weights=y_weights)
        return samples, jnp.tile(jnp.arange(len(self.rows)), 2)

    def objective(self, labels: Array, p: float, *, rough: bool = False) -> Objective:
        """The distance along a function under these labels. `rough` allows a rough sort."""
        weights = self.weights(labels)

        def couple(values: Array) -> Coupling:
            if self.plan is not None:
                ordered, places = sort(
                    jnp.where(self.present, values, jnp.inf), ~labels, rough=rough
                )
                return Coupling(ordered, places, self.plan)
            ordered, places = sort(values)
            return Coupling(ordered, places, match_weighted_ranks(*(w[places] for w in weights)))

        return Objective(couple, p, *weights)

    def distances_along(self, values: Array, p: float) -> Array:
        """`W_p` along one fixed function, under every permutation. One sort serves them all."""
        ordered, places = sort(jnp.where(self.present, values, jnp.inf))
        if (plan := self.plan) is not None:
            design = self.design._replace(observed=self.design.observed[places])
            in_order = self._replace(design=design)
            return in_order.map(lambda labels: labelled_distance(ordered, labels, plan, p))

        def weighted(labels: Array) -> Array:
            x, y, mass = match_weighted_ranks(*(w[places] for w in self.weights(labels)))
            return gap_norm(ordered[x] - ordered[y], mass, p)

        return self.map(weighted)


def shuffled_order(key: Array, samples: Samples) -> Array:
    """[n + m] the pooled rows' places in random order, with any padding last."""
    return random_order(key, jnp.concatenate(samples.weights) == 0, 2, samples.sizes)


def pool_samples(
    key: Array,
    samples: Samples,
    permutations: Permutations,
    grouping: Grouping | None = None,
    num_rows: int | None = None,
) -> Pool:
    """The samples' weights may only mark padding, which is cut off at `num_rows`."""
    (order_key, key), (n, m) = jax.random.split(key), samples.sizes
    if grouping is not None:
        found, _ = arrange(order_key, n, m, grouping, padded_size(n + m, 1))
        order, units = found.order[: n + m], found.units[: n + m]
        pool = Pool(samples.pooled[order], order, found.design, permutations, key)
        return pool._replace(units=units, is_sound=found.is_sound)
    order = shuffled_order(order_key, samples)[:num_rows]
    present = jnp.concatenate(samples.weights)[order] > 0
    design = Design(present.astype(jnp.int32), present & (order < n))
    ranks = (samples.ranks or match_ranks(n, m, samples.x.dtype)).with_indices()
    x_rank, y_rank, mass = (part[: len(order)] for part in ranks)
    # Pieces without mass must not reach the padding, nor break the rise of the indices.
    num_x, num_both = design.observed.sum(dtype=jnp.int32), present.sum(dtype=jnp.int32)
    plan = Matching(jnp.minimum(x_rank, num_x - 1), jnp.minimum(num_x + y_rank, num_both - 1), mass)
    return Pool(samples.pooled[order], order, design, permutations, key, plan)
