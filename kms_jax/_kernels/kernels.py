"""Positive definite kernels, as pytrees."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._base.checks import check_count, check_number, check_positive
from kms_jax._base.inputs import Data, as_numbers, flatten_rows, float_type
from kms_jax._base.numerics import map_blocks, matmul
from kms_jax._base.pytree import STATIC, pytree_dataclass, replace
from kms_jax._kernels.geometry import distances, median_distance


class Kernel(abc.ABC):
    """A positive definite kernel. To use a function of your own, see `Custom`."""

    # Whether moving both samples by one vector leaves their distance as it is.
    ignores_origin: ClassVar[bool] = False

    def __call__(self, x: Data, y: Data) -> Array:
        """The kernel between all rows: [n, d] and [m, d] -> [n, m]. A [d] point drops its axis."""
        x, y = as_numbers("x", x), as_numbers("y", y)
        rows, others = (
            flatten_rows(jnp.atleast_2d(jnp.asarray(array, float_type(x, y)))) for array in (x, y)
        )
        if rows.shape[1] != others.shape[1]:
            raise ValueError(f"x and y must have the same dimension: {x.shape} and {y.shape}.")
        shape = tuple(len(array) for array in (x, y) if array.ndim > 1)
        return _cross(self, rows, others).reshape(shape)

    @abc.abstractmethod
    def cross(self, rows: Array, others: Array) -> Array:
        """[n, d] and [m, d] -> [n, m]."""

    def fit(self, rows: Array, included: Array | None = None) -> tuple[Self, Array]:
        """This kernel with its open settings chosen from `rows`, and their Gram matrix."""
        return self, self.cross(rows, rows)

    def diagonal(self, rows: Array) -> Array:
        return jax.vmap(lambda row: self.cross(row[None], row[None])[0, 0])(rows)

    def is_valid(self) -> Array:
        """The checks that traced settings escaped at construction."""
        return jnp.array(True)


_cross = jax.jit(lambda kernel, rows, others: kernel.cross(rows, others))


@pytree_dataclass
class Radial(Kernel):
    """A function of `r = |x - y| / bandwidth`. The default bandwidth is the median distance."""

    bandwidth: ArrayLike | None = None
    # [d] a factor on each column. The pooled test's witness uses it to single one out.
    column_weights: Array | None = dataclasses.field(default=None, init=False, repr=False)

    ignores_origin: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """The kernel's value at the scaled distance `r`."""

    def _weigh(self, rows: Array) -> Array:
        return rows if self.column_weights is None else rows * self.column_weights

    def at_distances(self, pairwise: Array) -> Array:
        if self.bandwidth is None:
            raise ValueError("bandwidth is not set: give one, or use a result's witness.kernel.")
        # The cap keeps `r**2` finite for a far outlier.
        return self.profile(
            jnp.minimum(pairwise / jnp.asarray(self.bandwidth, pairwise.dtype), 1e15)
        )

    def cross(self, rows: Array, others: Array) -> Array:
        return self.at_distances(distances(self._weigh(rows), self._weigh(others)))

    def fit(self, rows: Array, included: Array | None = None) -> tuple[Self, Array]:
        pairwise = distances(self._weigh(rows))
        width = median_distance(pairwise, included) if self.bandwidth is None else self.bandwidth
        fitted = replace(self, bandwidth=jnp.asarray(width, rows.dtype))
        return fitted, fitted.at_distances(pairwise)

    def diagonal(self, rows: Array) -> Array:
        return jnp.ones(len(rows), rows.dtype)

    def is_valid(self) -> Array:
        bandwidth = jnp.asarray(1.0 if self.bandwidth is None else self.bandwidth)
        return jnp.isfinite(bandwidth) & (bandwidth > 0)


@pytree_dataclass
class Gaussian(Radial):
    """`exp(-r**2 / 2)` with `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return jnp.exp(-0.5 * r**2)


@pytree_dataclass
class Laplace(Radial):
    """`exp(-r)` with the Euclidean `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return jnp.exp(-r)


@pytree_dataclass
class Matern(Radial):
    """The Matérn kernel of smoothness `nu` (0.5, 1.5 or 2.5) and length scale `bandwidth`."""

    nu: float = dataclasses.field(default=1.5, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("nu", self.nu, lambda nu: nu in (0.5, 1.5, 2.5), "0.5, 1.5 or 2.5")

    def profile(self, r: Array) -> Array:
        s = math.sqrt(2 * self.nu) * r
        return (1 + (self.nu > 1) * s + (self.nu > 2) * s**2 / 3) * jnp.exp(-s)


@pytree_dataclass
class InverseMultiquadric(Radial):
    """`1 / sqrt(1 + r**2)` with `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return jax.lax.rsqrt(1 + r**2)


@pytree_dataclass
class Linear(Kernel):
    """`x . y`, under which the KMS distance is the max-sliced Wasserstein distance."""

    ignores_origin: ClassVar[bool] = True

    def cross(self, rows: Array, others: Array) -> Array:
        return matmul(rows, others.T)


@pytree_dataclass
class Polynomial(Kernel):
    """`(scale * x . y + offset) ** degree`."""

    degree: int = dataclasses.field(default=2, metadata=STATIC)
    offset: ArrayLike = 1.0
    scale: ArrayLike = 1.0

    def __post_init__(self) -> None:
        check_count("degree", self.degree)
        check_number("offset", self.offset, lambda offset: offset >= 0, "a non-negative number")
        check_positive("scale", self.scale)

    def cross(self, rows: Array, others: Array) -> Array:
        scale, offset = (jnp.asarray(value, rows.dtype) for value in (self.scale, self.offset))
        return (scale * matmul(rows, others.T) + offset) ** self.degree

    def is_valid(self) -> Array:
        return (jnp.asarray(self.offset) >= 0) & (jnp.asarray(self.scale) > 0)


@pytree_dataclass
class Custom(Kernel):
    """Your own positive definite `function([d], [d]) -> scalar`, written in `jax.numpy`.

    Each new function object compiles anew. To vary its parameters without that, or to
    differentiate them, bind them with `jax.tree_util.Partial`.
    """

    function: Callable[[Array, Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must be callable, but is {self.function!r}.")
        if not isinstance(self.function, jax.tree_util.Partial):
            object.__setattr__(self, "function", jax.tree_util.Partial(self.function))

    def cross(self, rows: Array, others: Array) -> Array:
        shape = jax.eval_shape(self.function, rows[0], others[0]).shape
        if shape:
            raise ValueError(f"kernel must map two [d] points to a scalar, but gives {shape}.")
        pairs = jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))
        # The function may build a [d] array for every pair.
        block_size = max(1, 2**24 // others.size)
        return map_blocks(lambda block: pairs(block, others), rows, block_size).astype(rows.dtype)


KernelLike = Kernel | Callable[[Array, Array], Array] | None


def as_kernel(kernel: KernelLike) -> Kernel:
    """The default kernel for None, and `Custom` for a plain function."""
    if kernel is None:
        return Gaussian()
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) or not callable(kernel):
        raise ValueError(f"kernel must be like kms.Gaussian() or a function, but is {kernel!r}.")
    return Custom(kernel)
