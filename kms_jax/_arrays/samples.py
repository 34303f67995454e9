"""Two checked samples, as the pure functions behind the boundary take them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace

Columns = tuple[str, ...] | None


class Matching(NamedTuple):
    """A sparse plan that moves `mass[k]` from `x[x_index[k]]` to `y[y_index[k]]`.

    Without indices, it moves each entry of x to the entry of y in the same place.
    """

    x_index: Any
    y_index: Any
    mass: Any

    def with_indices(self) -> "Matching":
        places = np.arange(len(self.mass), dtype=np.int32)
        return Matching(places, places, self.mass) if self.x_index is None else self


# In place of a plan: it says that the weights are equal but for the padding's, which are 0.
ONLY_PADDING: Any = ()


def match_ranks(n: int, m: int, dtype: Any) -> Matching:
    """The plan between two sorted, unweighted samples, which depends on their sizes alone."""
    # Integer levels, in units of 1 / (n m), coincide exactly where they should.
    levels = np.union1d(np.arange(n + 1, dtype=np.int64) * m, np.arange(m + 1, dtype=np.int64) * n)
    x_index, y_index = ((levels[:-1] // size).astype(np.int32) for size in (m, n))
    return Matching(x_index, y_index, (np.diff(levels) / (n * m)).astype(dtype))


def normalize_weights(weights: Array | None) -> tuple[Array | None, Array]:
    """Weights that sum to 1 (uniform ones in place of bad ones), and whether they were good."""
    if weights is None:
        return None, jnp.array(True)
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
    weights = jnp.where(valid, weights, 1)
    return weights / weights.sum(), valid


@pytree_dataclass
class Samples:
    """Two checked samples, stored relative to `origin`."""

    x: Array
    y: Array
    x_weights: Array | None = None
    y_weights: Array | None = None
    origin: Array | None = None
    columns: Columns = dataclasses.field(default=None, metadata=STATIC)
    # [n + m, d] what rounding took from the pooled rows, where a certificate needs it.
    residues: Array | None = None
    # Where weights only mark padding, the plan between the sorted samples, which is then fixed.
    ranks: Matching | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.x), len(self.y)

    @property
    def pooled(self) -> Array:
        return jnp.concatenate([self.x, self.y])

    @property
    def weights(self) -> tuple[Array, Array]:
        """The weights of both samples, uniform where none were given."""
        x_weights, y_weights = (
            jnp.full(len(rows), 1 / len(rows), rows.dtype) if weights is None else weights
            for rows, weights in ((self.x, self.x_weights), (self.y, self.y_weights))
        )
        return x_weights, y_weights

    def sanitized(self) -> tuple["Samples", Array]:
        """Samples on which every loop ends, with normalised weights, and whether all was good."""
        x_weights, x_valid = normalize_weights(self.x_weights)
        y_weights, y_valid = normalize_weights(self.y_weights)
        valid = x_valid & y_valid & jnp.isfinite(self.x).all() & jnp.isfinite(self.y).all()
        x, y = (jnp.where(valid, rows, 0) for rows in (self.x, self.y))
        return replace(self, x=x, y=y, x_weights=x_weights, y_weights=y_weights), valid


def has_weight(weights: Array) -> Array:
    return weights > np.finfo(np.float32).eps * weights.max()


def included_rows(samples: Samples) -> Array | None:
    """Which pooled rows have a weight beyond rounding, or None if there are no weights.

    Only those have a say in the bandwidth, the landmarks and the starts of a search.
    """
    if samples.x_weights is None and samples.y_weights is None:
        return None
    return jnp.concatenate([has_weight(own) for own in samples.weights])
