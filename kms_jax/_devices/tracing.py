"""Whether a value is known now, or only when a program runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

_T = TypeVar("_T")


def is_traced(value: Any) -> bool:
    """Whether `value` is unknown until the program runs."""
    return isinstance(value, jax.core.Tracer)


def has_tracers(*trees: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(trees)))


def is_under_jit() -> bool:
    """Whether this runs under `jit` or in a loop's body, where constants give tracers too."""
    # Outside a trace, this operation alone runs nothing on the device.
    return is_traced(checkpoint_name(np.int32(0), "probe"))


def is_inside_trace(*values: Any) -> bool:
    return has_tracers(values) or is_under_jit()


def are_known(*values: Any) -> bool:
    """Whether the host can see them, and all that is computed from them."""
    return not is_inside_trace(*values)


def when_known(function: Callable[..., _T], *values: Any) -> _T | None:
    """`function` of host copies of small values, such as a check. None if they are traced."""
    return None if has_tracers(values) else function(*jax.device_get(values))


def refuse_traced(reason: str, *values: Any) -> None:
    if any(map(is_traced, values)):
        raise ValueError(reason)


def without_derivative(reason: str, function: Callable[..., _T], *inputs: Any) -> _T:
    """`function(*inputs)`, which raises `reason` if a gradient flows back through its result.

    A result that a loss only reports is no error.
    """
    leaves, structure = jax.tree.flatten(inputs)
    if not (traced := [leaf for leaf in leaves if is_traced(leaf)]):
        return function(*inputs)

    def backward(_: None, cotangents: Any) -> tuple[None, None]:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(cotangents)):
            raise NotImplementedError(reason)
        return None, None

    tie = jax.custom_vjp(lambda result, _: result)
    tie.defvjp(
        lambda result, _: (jax.custom_derivatives.custom_vjp_primal_tree_values(result), None),
        backward,
        symbolic_zeros=True,
    )
    constants = [lax.stop_gradient(leaf) if is_traced(leaf) else leaf for leaf in leaves]
    return tie(function(*jax.tree.unflatten(structure, constants)), traced)
