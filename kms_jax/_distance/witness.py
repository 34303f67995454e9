"""The witness: the function along which two samples are compared (the paper's projector)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._base.checks import is_inside_trace
from kms_jax._base.frames import Columns
from kms_jax._base.inputs import (
    Data,
    Samples,
    as_new_rows,
)
from kms_jax._base.numerics import map_blocks, matmul, safe_divide, select
from kms_jax._base.padding import crop, pad_rows, stack_padded
from kms_jax._base.programs import program
from kms_jax._base.pytree import STATIC, pytree_dataclass, replace
from kms_jax._kernels.kernels import Kernel, Linear, Radial
from kms_jax._kernels.nystrom import BLOCK_ROWS


@pytree_dataclass
class Witness:
    """The function `f(z) = sum_i coefficients[i] * kernel(z, points[i])`, of RKHS norm at most 1.

    A result's `witnesses` is several such functions on the same points, with a column of
    coefficients and of values for each.

    Attributes:
        kernel: The kernel, with its bandwidth filled in.
        coefficients: [k] the weight of each point.
        points: [k, d] the pooled sample or landmarks from it. Under the linear kernel, the one
            direction of projection.
    """

    kernel: Kernel
    coefficients: Array
    # Points are held relative to an origin, so float32 can serve data that lies far from 0.
    _offsets: Array
    _origin: Array
    _columns: Columns = dataclasses.field(default=None, metadata=STATIC)

    @property
    def points(self) -> Array:
        # Outside a trace, JAX would compile this sum once for each number of points.
        read: Any = jnp.asarray if is_inside_trace(self) else np.asarray
        offsets, origin = read(self._offsets), read(self._origin)
        return jax.device_put(offsets + origin[..., 1:, :] + origin[..., :1, :])

    def __call__(self, z: Data) -> Array:
        """Evaluates the function: [k, d] -> [k], or one point [d] -> a scalar."""
        rows, is_point = self._relative(z)
        if is_inside_trace(self, rows) or not len(rows):
            values = _evaluate(self, rows)
        else:
            values = crop(_evaluate(self._padded(), pad_rows(rows)), len(rows))
        return values[0] if is_point else values

    def column_shares(self, z: Data) -> Array:
        """How much the function depends on each column, over the rows `z`: [k, d] -> [d].

        A column's share is its variance times the mean squared derivative along it, and the
        shares sum to 1. They describe the function, and are no test of single columns.
        """
        rows, _ = self._relative(z)
        if is_inside_trace(self, rows) or not len(rows):
            return _column_shares(self, rows, len(rows))
        return _column_shares(self._padded(), pad_rows(rows), len(rows))

    def _padded(self) -> "Witness":
        """The same function, with one of a few numbers of points."""
        points = pad_rows(self._offsets, 1)
        coefficients = stack_padded(
            [np.asarray(self.coefficients)], (len(points), *self.coefficients.shape[1:])
        )
        return replace(self, coefficients=coefficients, _offsets=points)

    def _relative(self, z: Data) -> tuple[Any, bool]:
        if self._offsets.ndim != 2:
            raise ValueError("This is a batch of witnesses: call it under jax.vmap.")
        return as_new_rows(z, self._origin, self._columns, "the witness")

    def _variation(self, offsets: Array) -> Array:
        """The values at points relative to the origin, up to a constant."""
        return map_blocks(
            lambda block: matmul(self.kernel.variation(block, self._offsets), self.coefficients),
            offsets,
            BLOCK_ROWS,
        )


def values_on(witness: Witness, rows: Array, origin: Array | None) -> Array:
    """The witness's values, up to a constant, on rows that are stored relative to `origin`."""
    if isinstance(witness.kernel, Radial):
        origin = jnp.zeros_like(witness._origin) if origin is None else origin
        rows += (origin - witness._origin).sum(axis=0).astype(rows.dtype)
    return witness._variation(rows.astype(witness._offsets.dtype)).astype(rows.dtype)


@program
def _evaluate(witness: Witness, offsets: Array) -> Array:
    constant = witness.kernel.level() * witness.coefficients.sum(axis=0)
    return witness._variation(offsets) + constant.astype(offsets.dtype)


@program
def _column_shares(witness: Witness, offsets: Array, count: Array | int) -> Array:
    present = jnp.arange(len(offsets))[:, None] < count
    spreads = jnp.std(offsets - offsets[0], axis=0, where=present)

    def effects_on(coefficients: Array) -> Array:
        one = replace(witness, coefficients=coefficients)
        slopes = map_blocks(jax.grad(lambda rows: one._variation(rows).sum()), offsets, BLOCK_ROWS)
        return jnp.mean((slopes * spreads) ** 2, axis=0, where=present)

    effects = jax.lax.map(effects_on, as_columns(witness).coefficients.T).sum(axis=0)
    return safe_divide(effects, effects.sum())


def as_columns(witness: Witness) -> Witness:
    """The witness as several, of which there may be one."""
    is_one = witness.coefficients.ndim < witness._offsets.ndim
    return replace(witness, coefficients=witness.coefficients[..., None]) if is_one else witness


def first_of(witnesses: Witness) -> Witness:
    first = replace(witnesses, coefficients=witnesses.coefficients[:, 0])
    if not isinstance(first.kernel, Linear):
        return first
    return replace(first, coefficients=first.coefficients[:1], _offsets=first._offsets[:1])


def choose_witness(condition: Array, if_true: Witness, if_false: Witness) -> Witness:
    """Takes two witnesses of one kernel and one origin."""
    coefficients, points = select(
        condition, *((witness.coefficients, witness._offsets) for witness in (if_true, if_false))
    )
    return replace(if_true, coefficients=coefficients, _offsets=points)


def make_witness(kernel: Kernel, points: Array, coefficients: Array, samples: Samples) -> Witness:
    """The witness, in the user's coordinates, of an expansion in those of `samples`."""
    origin: Any = np.zeros((2, points.shape[1]), points.dtype)
    if isinstance(kernel, Radial) and samples.origin is not None:
        origin = samples.origin
    return Witness(kernel, coefficients, points, origin, samples.columns)
