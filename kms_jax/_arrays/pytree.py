"""Frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

_T = TypeVar("_T")

STATIC = {"static": True}
"""Field metadata for a setting that is part of the compiled program, not an array."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree_dataclass(cls: type[_T]) -> type[_T]:
    """Makes `cls` a frozen dataclass whose non-static fields are its leaves."""
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    dynamic = [field.name for field in fields if field.name not in static]

    keys = list(map(jax.tree_util.GetAttrKey, dynamic))

    def flatten(node: _T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(node, name) for name in dynamic]
        return children, tuple(getattr(node, name) for name in static)

    def flatten_with_keys(node: _T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> _T:
        # JAX rebuilds nodes around placeholders, gradients and NaN, so skip the argument checks.
        node = object.__new__(cls)
        vars(node).update(zip(static + dynamic, (*settings, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replace(node: _T, **changes: Any) -> _T:
    """Like `dataclasses.replace`, without running the argument checks again."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy
