"""Small array operations that are safe in float32 and on accelerators."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

_T = TypeVar("_T")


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


def safe_divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0."""
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def normalize(array: Array, axis: int | None = None) -> Array:
    """Scales to unit Euclidean norm along `axis`, and leaves zeros as they are."""
    return safe_divide(array, safe_root(jnp.sum(array**2, axis, keepdims=True)))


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


def map_blocks(function: Callable[[Array], Array], rows: Array, block_size: int) -> Array:
    """Applies a row-wise function to one block of rows at a time, to bound its memory."""
    count = rows.shape[0]
    if count <= block_size:
        return function(rows)
    num_blocks = -(-count // block_size)
    block_size = -(-count // num_blocks)
    shape = jax.eval_shape(function, rows[:block_size])

    @jax.checkpoint
    def block_at(start: Array) -> Array:
        return function(lax.dynamic_slice_in_dim(rows, start, block_size))

    def fill(block: Array, result: Array) -> Array:
        # The last block overlaps its neighbour, which needs no padded copy of input or output.
        start = jnp.minimum(block * block_size, count - block_size)
        return lax.dynamic_update_slice_in_dim(result, block_at(start), start, axis=0)

    return lax.fori_loop(0, num_blocks, fill, jnp.zeros((count, *shape.shape[1:]), shape.dtype))
