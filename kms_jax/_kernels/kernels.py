"""Positive definite kernels, as pytrees."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._compiling.closures import expose_closure
from kms_jax._compiling.programs import program
from kms_jax._inputs.checks import check_count, check_number, check_positive
from kms_jax._inputs.samples import Data, as_numbers, flatten_rows
from kms_jax._kernels.geometry import Pairwise, distances, measure_pairs, median_distance
from kms_jax._numerics.arithmetic import exp, expm1, float_type, map_blocks, matmul, rescale
from kms_jax._numerics.rounding import Noise, default_exp_error, gram_noise, product_error


class Gram(NamedTuple):
    kernel: "Kernel"
    # [n, n] the kernel's variation between the rows.
    matrix: Array
    noise: Noise


class Kernel(abc.ABC):
    """A positive definite kernel. To use a function of your own, see `Custom`.

    A kernel is its constant `level` plus its `variation`. Distances depend on the variation alone,
    and under a wide kernel it would be lost in the rounding of their sum.
    """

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
        return _cross(with_exposed_closure(self, rows), rows, others).reshape(shape)

    @abc.abstractmethod
    def variation(self, rows: Array, others: Array) -> Array:
        """[n, d] and [m, d] -> [n, m] the kernel less its level."""

    def level(self) -> Any:
        return 0.0

    def cross(self, rows: Array, others: Array) -> Array:
        """[n, d] and [m, d] -> [n, m] the kernel."""
        return (self.level() + self.variation(rows, others)).astype(rows.dtype)

    def fit(self, rows: Array, included: Array | None = None) -> Gram:
        """This kernel with its open settings chosen from the `included` rows, and its matrix.

        In place of booleans, `included` may have the rows' weights.
        """
        matrix = self.variation(rows, rows)
        error = 2 * product_error(rows.shape[1]) + own_error(self, matrix)
        return Gram(self, matrix, gram_noise(jax.lax.stop_gradient(matrix), error))

    def diagonal(self, rows: Array) -> Array:
        return jax.vmap(lambda row: self.cross(row[None], row[None])[0, 0])(rows)

    def is_valid(self) -> Array:
        """The checks that traced settings escaped at construction."""
        return jnp.array(True)


_cross = program()(lambda kernel, rows, others: kernel.cross(rows, others))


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

    @abc.abstractmethod
    def fall(self, r: Array) -> Array:
        """`profile(r) - 1`, with all its digits even for a small `r`."""

    def level(self) -> float:
        return 1.0

    def weigh(self, rows: Array) -> Array:
        return rows if self.column_weights is None else rows * self.column_weights

    def scaled(self, pairwise: Array) -> Array:
        """Distances or offsets, in bandwidths."""
        if self.bandwidth is None:
            raise ValueError("bandwidth is not set: give one, or use a result's witness.kernel.")
        # A quotient's derivative has the divisor's square, which overflows unless that is near 1.
        width, unit = rescale(jnp.asarray(self.bandwidth, pairwise.dtype))
        # The cap keeps `r**2` finite for a far outlier.
        return jnp.clip(pairwise / unit, -1e15, 1e15) / width

    def at_distances(self, pairwise: Array) -> Array:
        """The variation between rows that are this far apart."""
        return self.fall(self.scaled(pairwise))

    def variation(self, rows: Array, others: Array) -> Array:
        return self.at_distances(distances(self.weigh(rows), self.weigh(others)))

    def cross(self, rows: Array, others: Array) -> Array:
        return self.profile(self.scaled(distances(self.weigh(rows), self.weigh(others))))

    def fit(self, rows: Array, included: Array | None = None) -> Gram:
        return self.fit_pairs(measure_pairs(self.weigh(rows), None, included), included)

    def fit_pairs(self, pairs: Pairwise, included: Array | None = None) -> Gram:
        """`fit`, given the distances among the rows."""
        width = self.bandwidth
        if width is None:
            width = median_distance(pairs.distances, included)
        fitted = replace(self, bandwidth=jnp.asarray(width, pairs.distances.dtype))
        matrix = fitted.at_distances(pairs.distances)
        return Gram(fitted, matrix, gram_noise(jax.lax.stop_gradient(matrix), pairs.error))

    def diagonal(self, rows: Array) -> Array:
        return jnp.ones(len(rows), rows.dtype)

    def is_valid(self) -> Array:
        bandwidth = jnp.asarray(1.0 if self.bandwidth is None else self.bandwidth)
        return jnp.isfinite(bandwidth) & (bandwidth > 0)


@pytree_dataclass
class Gaussian(Radial):
    """`exp(-r**2 / 2)` with `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return exp(-0.5 * r**2)

    def fall(self, r: Array) -> Array:
        return expm1(-0.5 * r**2)


@pytree_dataclass
class Laplace(Radial):
    """`exp(-r)` with the Euclidean `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return exp(-r)

    def fall(self, r: Array) -> Array:
        return expm1(-r)


@pytree_dataclass
class Matern(Radial):
    """The Matérn kernel of smoothness `nu` (0.5, 1.5 or 2.5) and length scale `bandwidth`."""

    nu: float = dataclasses.field(default=1.5, metadata=STATIC)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("nu", self.nu, lambda nu: nu in (0.5, 1.5, 2.5), "0.5, 1.5 or 2.5")

    def profile(self, r: Array) -> Array:
        s = math.sqrt(2 * self.nu) * r
        return (1 + (self.nu > 1) * s + (self.nu > 2) * s**2 / 3) * exp(-s)

    def fall(self, r: Array) -> Array:
        if self.nu < 1:
            return expm1(-r)
        # Near 0, the series of `exp(s)` less the profile's polynomial has no terms that cancel.
        s = math.sqrt(2 * self.nu) * r
        terms = [1 / math.factorial(k) for k in range(8 + 2 * r.dtype.itemsize, 1, -1)]
        terms[-1] -= (self.nu > 2) / 3
        small = jnp.minimum(s, 2)
        series = small**2 * jnp.polyval(jnp.array(terms, r.dtype), small)
        return jnp.where(s < 2, -series * exp(-small), self.profile(r) - 1)


@pytree_dataclass
class InverseMultiquadric(Radial):
    """`1 / sqrt(1 + r**2)` with `r = |x - y| / bandwidth`; by default the median distance."""

    def profile(self, r: Array) -> Array:
        return jax.lax.rsqrt(1 + r**2)

    def fall(self, r: Array) -> Array:
        return -(r**2) / (1 + r**2 + jnp.sqrt(1 + r**2))


@pytree_dataclass
class Linear(Kernel):
    """`x . y`, under which the KMS distance is the max-sliced Wasserstein distance."""

    ignores_origin: ClassVar[bool] = True

    def variation(self, rows: Array, others: Array) -> Array:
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

    def level(self) -> Any:
        return jnp.asarray(self.offset, jnp.result_type(self.offset, 1.0)) ** self.degree

    def variation(self, rows: Array, others: Array) -> Array:
        scale, offset = (jnp.asarray(value, rows.dtype) for value in (self.scale, self.offset))
        inner = scale * matmul(rows, others.T)
        powers = (
            (inner + offset) ** k * offset ** (self.degree - 1 - k) for k in range(self.degree)
        )
        return inner * sum(powers)

    def is_valid(self) -> Array:
        return (jnp.asarray(self.offset) >= 0) & (jnp.asarray(self.scale) > 0)


@pytree_dataclass
class Custom(Kernel):
    """Your own positive definite `function([d], [d]) -> scalar`, written in `jax.numpy`.

    It may close over traced parameters, and they get their derivatives. As with `jax.jit`, each
    new function object compiles anew. To vary parameters without that, bind them with
    `jax.tree_util.Partial`.
    """

    function: Callable[[Array, Array], Array]
    # 1 if it was positive definite on the rows of a call, and 0 if under a trace it was not.
    _is_definite: Array | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must be callable, but is {self.function!r}.")
        if not isinstance(self.function, jax.tree_util.Partial):
            object.__setattr__(self, "function", jax.tree_util.Partial(self.function))

    def variation(self, rows: Array, others: Array) -> Array:
        shape = jax.eval_shape(self.function, rows[0], others[0]).shape
        if shape:
            raise ValueError(f"kernel must map two [d] points to a scalar, but gives {shape}.")
        pairs = jax.vmap(jax.vmap(self.function, (None, 0)), (0, None))
        # The function may build a [d] array for every pair.
        block_size = max(1, 2**24 // others.size)
        return map_blocks(lambda block: pairs(block, others), rows, block_size).astype(rows.dtype)

    def is_valid(self) -> Array:
        return jnp.array(True) if self._is_definite is None else self._is_definite > 0


KernelLike = Kernel | Callable[[Array, Array], Array] | None


def own_error(kernel: Kernel, matrix: Array) -> Array | float:
    """What a user's kernel may lose beyond the error of its products, in rounding units."""
    return 0.0 if isinstance(kernel, Linear | Polynomial) else default_exp_error(matrix)


def ignores_zero_columns(kernel: Kernel) -> bool:
    is_known = isinstance(kernel, Linear | Polynomial | Radial)
    return is_known and getattr(kernel, "column_weights", None) is None


def with_exposed_closure(kernel: Kernel, rows: Any) -> Kernel:
    """The kernel with all its parameters among its leaves, also those of a closure."""
    if not isinstance(kernel, Custom):
        return kernel
    row = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    return replace(kernel, function=expose_closure(kernel.function, row, row)[0])  # type: ignore[arg-type]
