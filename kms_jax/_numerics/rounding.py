"""The error model: every allowance for rounding. `docs/numerics.md` gives the reasons."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kms_jax._numerics.arithmetic import epsilon, length, safe_divide
from kms_jax._numerics.linalg import unfinished

MAX_CANCELLATION = 128
"""A squared distance this many times below the rows' squared norms is found by subtraction."""

# Rows this close, against a typical entry, share most digits and so their rounding.
_COINCIDENT = 1e-5


def product_error(dimension: int) -> float:
    """The typical relative error of an inner product of this length, in rounding units."""
    return max(1.0, math.sqrt(dimension) / 16)


def entry_error(gram: Array, dimension: int) -> float:
    """A bound on the relative error of a kernel value that was computed without cancellation."""
    return epsilon(gram) * (4 + math.log2(dimension) / 4)


def default_exp_error(like: Array) -> Array:
    """What a plain `jnp.exp` adds to that, in rounding units: 116 on a TPU, by JAX's own tables."""
    zero = jnp.zeros((), like.dtype)
    return lax.platform_dependent(tpu=lambda: zero + 116, default=lambda: zero)


def sum_error(size: Array) -> Array:
    """The error of a weighted sum of many terms of this size."""
    return 8 * epsilon(size) * size + jnp.finfo(size.dtype).tiny


class Noise(NamedTuple):
    """The rounding error of a Gram matrix."""

    # That of a typical entry.
    entry: Array
    # How far it can move an eigenvalue.
    spectral: Array

    def in_values(self, coefficients: Array) -> Array:
        """The typical error of `gram @ coefficients`: that of the entries, and that of the sum."""
        growth = len(coefficients) ** 0.5 / 8
        return self.entry * (length(coefficients, axis=0) + growth * jnp.abs(coefficients).sum(0))


def gram_noise(gram: Array, error: Array | float) -> Noise:
    """The noise of `gram`, given its entries' relative `error` in rounding units.

    Independent errors of size `s` have a spectral norm near `s sqrt(n)`. Repeated rows repeat
    their errors, so `n` is the number of pairs that coincide.
    """
    size, diagonal = jnp.abs(gram).mean(), jnp.diagonal(gram)
    coinciding = jnp.sum(
        diagonal[:, None] + diagonal - 2 * gram <= _COINCIDENT * size, dtype=gram.dtype
    )
    typical = size * jnp.sqrt(jnp.mean((error * safe_divide(gram, size)) ** 2))
    return Noise(epsilon(gram) * typical, epsilon(gram) * typical * jnp.sqrt(coinciding))


def eigenvalue_error(eigenvalues: Array) -> Array:
    """The error of each eigenvalue from `eigh`."""
    return 2 * epsilon(eigenvalues) * jnp.abs(eigenvalues).max() + unfinished(eigenvalues)


def is_resolved(eigenvalues: Array, noise: Array | float = 0) -> Array:
    """Which eigenvalues stand clear of rounding, and of the matrix's own `noise`."""
    return eigenvalues > 5 * (eigenvalue_error(eigenvalues) + noise)


def total_bound(coefficients: Array) -> Array:
    """A bound on the size of the exact sum of each column, which may be 0 but for rounding."""
    return jnp.abs(coefficients.sum(0)) + epsilon(coefficients) / 2 * jnp.abs(coefficients).sum(0)


def level_noise(gram: Array) -> float:
    """The square of what rounding adds to the sum of a unit vector over the rows of `gram`."""
    return len(gram) * epsilon(gram) ** 2


def tie_tolerance(value: Array) -> Array:
    """Statistics this close to `value` are equal to it but for rounding."""
    return 64 * epsilon(value) * jnp.abs(value)


def input_tolerance(rows: Array, statistics: Array) -> Array:
    """How far the rounding of `rows`, and of their sums, can part equal values of any statistic.

    Permuting moves values by about their spread, and the statistic by its own. A sum's rounding is
    like a move of each of `n` values by `sqrt(n)` units. A statistic may ignore its worst column,
    so this stays below 1/32 of its spread, which moves a p-value of 0.05 to about 0.053.
    """
    spreads = jnp.abs(rows - rows[0]).mean(axis=0)
    coarseness = epsilon(rows) * safe_divide(jnp.abs(rows).mean(axis=0), spreads).max()
    share = jnp.minimum(4 * len(rows) ** 0.5 * coarseness, 1 / 32)
    return share * jnp.abs(statistics[1:] - statistics[1:].mean()).mean()


def share_tolerance(share: Array) -> Array:
    """Shares of a whole, such as p-values or summed weights, are equal if this close."""
    return 4 * epsilon(share) * share


def smallest_smoothing(cost: Array) -> Array:
    """The regularisation at which `cost / regularization` still has two digits after the point."""
    return 100 * epsilon(cost) * jnp.abs(cost).max() + jnp.finfo(cost.dtype).tiny ** 0.5


def sum_growth(count: int) -> float:
    """A large term is rounded anew with each of the `count` that are added to it."""
    return max(count**0.5 / 4, 1)
