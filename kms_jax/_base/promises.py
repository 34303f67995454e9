"""Puts off the calls of programs that are still compiling, so that the next can be traced."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

_T = TypeVar("_T")


@dataclasses.dataclass
class _Promise:
    """An array from a call that was put off."""

    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool
    value: Any = None


# The calls that were put off, in order. It is None outside `overlapped_compiling`.
waiting_calls: contextvars.ContextVar[list[Callable[[], None]] | None] = contextvars.ContextVar(
    "waiting", default=None
)


@contextlib.contextmanager
def overlapped_compiling() -> Iterator[None]:
    """Within this, each program is traced while those before it compile.

    A program that is not ready gives promises in place of arrays. They can go to other programs,
    to `in_turn`, and at the end to `finish`, which gives their values.
    """
    token = waiting_calls.set([])
    try:
        yield
    finally:
        waiting_calls.reset(token)


def in_turn(function: Callable[..., _T], state: _T, *inputs: Any) -> _T:
    """`function(state, *inputs)`, for work on the host that gives a state of the same shapes."""
    if waiting_calls.get():
        return put_off(function, (state, *inputs), state)
    return function(*finish((state, *inputs)))


def as_shape(leaf: Any) -> Any:
    if not isinstance(leaf, _Promise):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)


def put_off(function: Callable[..., _T], inputs: tuple, like: Any) -> _T:
    promises = jax.tree.map(
        lambda leaf: _Promise(leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)), like
    )

    def call() -> None:
        values = jax.tree.leaves(function(*finish(inputs)))
        for promise, value in zip(jax.tree.leaves(promises), values, strict=True):
            promise.value = value

    waiting_calls.get().append(call)  # type: ignore[union-attr]
    return promises


def finish(tree: _T) -> _T:
    """Makes the calls that were put off, and gives `tree` with values for its promises."""
    waiting, token = waiting_calls.get(), waiting_calls.set(None)
    try:
        while waiting:
            waiting.pop(0)()
    finally:
        waiting_calls.reset(token)
    return jax.tree.map(lambda leaf: leaf.value if isinstance(leaf, _Promise) else leaf, tree)
