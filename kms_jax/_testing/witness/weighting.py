"""With clusters or strata, the samples' sizes vary with the labels. So both are all the rows, and
a labelling gives their weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._arrays.sizes import padded_size
from kms_jax._numerics.arithmetic import safe_divide
from kms_jax._testing.permutation.arrangement import arrange
from kms_jax._testing.permutation.design import Design, Grouping, contrast


class Weighting(NamedTuple):
    # The pooled rows in random order: their places, themselves, and the unit of each.
    order: Array
    rows: Array
    units: Array
    design: Design
    is_sound: Array

    @classmethod
    def of(cls, key: Array, samples: Samples, grouping: tuple[Array, Array]) -> "Weighting":
        n, m = len(samples.x), len(samples.y)
        found, _ = arrange(key, n, m, Grouping(*grouping, n + m), padded_size(n + m, 1))
        order, units = found.order[: n + m], found.units[: n + m]
        return cls(order, samples.pooled[order], units, found.design, found.is_sound)

    def weights(self, labels: Array, design: Design) -> tuple[Array, Array]:
        """Of x and of y, given the labels of a part of the design."""
        signed = contrast(labels, design, design.x_shares(self.rows.dtype))
        signed = safe_divide(signed, design.sizes.astype(signed.dtype))[self.units]
        # A part with nothing to compare gives a distance of 0.
        parts = (jnp.maximum(sign * signed, 0) + ~signed.any() for sign in (1, -1))
        x_weights, y_weights = (part / part.sum() for part in parts)
        return x_weights, y_weights

    def as_samples(self, like: Samples, labels: Array, design: Design) -> Samples:
        x_weights, y_weights = self.weights(labels, design)
        return replace(like, x=self.rows, y=self.rows, x_weights=x_weights, y_weights=y_weights)
