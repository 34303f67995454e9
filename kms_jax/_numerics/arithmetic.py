"""Small array operations that are safe in float32 and on accelerators."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kms_jax._numerics import memory

_T = TypeVar("_T")
_U = TypeVar("_U")

# float32 holds every whole number up to this.
_MAX_EXACT_FLOAT32 = 2**24


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision: GPUs and TPUs default to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(array: Array) -> float:
    """The rounding unit of the array's type."""
    return float(jnp.finfo(array.dtype).eps)


def safe_root(value: Array, degree: float = 2) -> Array:
    """The root of the positive part, with gradient 0 at 0. NaN stays NaN."""
    vanishes = value <= 0
    positive = jnp.where(vanishes, 1, value)
    return jnp.where(vanishes, 0, jnp.sqrt(positive) if degree == 2 else positive ** (1 / degree))


def exp(value: Array) -> Array:
    """Within 2 units of rounding everywhere. A TPU's default is off by up to 116."""
    return lax.exp(value, accuracy=lax.AccuracyMode.HIGHEST)


@jax.custom_jvp
@jax.jit
def expm1(value: Array) -> Array:
    """Accurate everywhere, which a TPU's default is not."""
    found = lax.expm1(value, accuracy=lax.AccuracyMode.HIGHEST)
    # Without the barrier, a TPU compiles this long formula anew into each of its uses.
    return lax.platform_dependent(found, cpu=lambda own: own, default=lax.optimization_barrier)


expm1.defjvps(lambda tangent, _, value: tangent * exp(value))


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient of a finite numerator, or 0 where the denominator is 0."""
    return numerator / jnp.where(denominator == 0, jnp.inf, denominator)


def rescale(array: Array, axis: int | None = None) -> tuple[Array, Array]:
    """The array over its largest absolute value, and that value, which counts as a constant."""
    # Before the maximum, the floor is part of the same operation on a TPU.
    sizes = jnp.maximum(jnp.abs(lax.stop_gradient(array)), jnp.finfo(array.dtype).tiny)
    unit = sizes.max(axis, keepdims=True)
    # XLA may multiply the floor into an earlier divisor, which would give 0 / 0.
    return jnp.where(array == 0, 0, array / jnp.where(array == 0, 1, unit)), unit.squeeze(axis)


def length(array: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, even where the squares would overflow or underflow."""
    scaled, unit = rescale(array, axis)
    return unit * safe_root(jnp.sum(scaled**2, axis))


def count_true(mask: Array) -> Array:
    """How many entries are True. On a CPU, XLA sums floats three times as fast as integers."""
    if mask.shape[-1] > _MAX_EXACT_FLOAT32:
        return mask.sum(dtype=jnp.int32)
    return mask.astype(jnp.float32).sum(axis=-1).astype(jnp.int32).sum(dtype=jnp.int32)


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """`2 ** exponent` exactly, as far as it and its inverse are normal. `exp2` would round."""
    least = jnp.finfo(dtype).minexp
    powers = jnp.asarray(np.ldexp(1.0, np.arange(least, 1 - least)), dtype)
    return powers[jnp.clip(exponent - least, 0, len(powers) - 1).astype(jnp.int32)]


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """`value`, or under `vmap` its maximum over the batch.

    A `cond` on it stays a branch under `vmap`, where it would otherwise always run both sides.
    """
    return value


@largest_in_batch.def_vmap
def _largest_in_batch(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_in_batch(value.max(axis=0)), False


def no_derivative(reason: str) -> Callable[[Any], Any]:
    """The identity on pytrees, which raises `reason` when it is differentiated."""

    def refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        raise NotImplementedError(reason)

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return functools.partial(jax.tree.map, identity)


# Marks the inputs of a derivative that holds an optimum fixed, and so has no second order.
first_order_only = no_derivative(
    "This distance has no second derivative here: its gradient holds the optimum fixed, which is "
    "right to first order only. Use finite differences of the gradient."
)


def normalize(array: Array, axis: int | None = None) -> Array:
    """Scales to unit Euclidean norm along `axis`, and leaves zeros as they are."""
    return safe_divide(array, safe_root(jnp.sum(array**2, axis, keepdims=True)))


def normal(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Normal draws, made in float32: in float64 they need an operation that TPUs lack."""
    return jax.random.normal(key, shape, jnp.float32).astype(dtype)


def select(condition: Array, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(valid: Array, tree: _T) -> _T:
    """Turns floats into NaN and booleans into False where `valid` is False."""

    def spoil(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        if leaf.dtype == bool:
            return leaf & valid
        # A product, unlike a selection, also turns the gradient into NaN.
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf * jnp.where(valid, 1, jnp.nan).astype(leaf.dtype) if is_float else leaf

    return jax.tree.map(spoil, tree)


def map_blocks(function: Callable[[_T], _U], rows: _T, block_size: int) -> _U:
    """Applies a row-wise function to one block of rows at a time, to bound its memory.

    `rows` and the result are arrays, or pytrees of arrays of one length. `block_size` is a CPU's.
    """
    count, first = len(jax.tree.leaves(rows)[0]), jax.tree.leaves(rows)[0]
    block_size *= memory.blocks_at_once(
        block_size * math.prod(first.shape[1:]) * first.dtype.itemsize
    )
    if count <= block_size:
        return function(rows)
    num_blocks = -(-count // block_size)
    block_size = -(-count // num_blocks)

    @jax.jit
    @jax.checkpoint
    def block_at(start: Array) -> _U:
        return function(
            jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, block_size), rows)
        )

    def fill(block: Array, result: _U) -> _U:
        # The last block overlaps its neighbour, which needs no padded copy of input or output.
        start = jnp.minimum(block * block_size, count - block_size).astype(jnp.int32)
        place = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(place, result, block_at(start))

    shapes = block_at.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda like: jnp.zeros((count, *like.shape[1:]), like.dtype), shapes)
    return lax.fori_loop(0, num_blocks, fill, empty)


def float_type(*arrays: Any) -> np.dtype:
    """The widest float type among the arrays, at least float32, that JAX has enabled."""
    sizes = [array.dtype.itemsize for array in arrays if array.dtype.kind not in "biu"]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)
