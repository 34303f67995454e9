"""Finds the traced values that a user's function closes over, and makes them its arguments.

Hidden in a closure they would get a derivative of 0, and outlive their trace in a cached program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from kms_jax._devices.tracing import is_traced


def as_partial(function: Callable[..., Any]) -> Partial:
    """The function as a pytree, whose leaves are the arrays that it is known to hold."""
    if isinstance(function, Partial):
        return function
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return Partial(function) if is_leaf else Partial(_call, function)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def expose_closure(function: Partial, *examples: Any) -> tuple[Partial, Any]:
    """The function with all its traced values among its leaves, and the shapes of its result.

    If it closed over any, it now takes only arguments of the `examples`' shapes and types.
    """
    shapes = [jax.ShapeDtypeStruct(example.shape, example.dtype) for example in examples]
    # A new function object each time, or JAX would answer from its cache.
    trace = jax.make_jaxpr(functools.partial(_call), return_shape=True)
    with jax.default_matmul_precision("highest"):
        traced, result = trace(function, *shapes)
    if not any(map(is_traced, traced.consts)):
        return function, result
    jaxpr, structure = traced.jaxpr, jax.tree.structure(result)

    def evaluate(constants: list[Any], leaves: list[Any], *arguments: Any) -> Any:
        cast = (value.astype(shape.dtype) for value, shape in zip(arguments, shapes, strict=True))
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *leaves, *cast))

    return Partial(evaluate, list(traced.consts), jax.tree.leaves(function)), result
