"""Compiles the library's programs: quickly on a CPU, and never more than a bounded number."""

import collections
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from kms_jax._arrays.batches import Devices
from kms_jax._boundary.meshes import on_each_device
from kms_jax._boundary.placement import is_on_host, together
from kms_jax._boundary.tracing import has_tracers, is_under_jit

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])

# Each holds memory maps, of which a process has a limited number. A test takes about ten.
MOST_PROGRAMS = 96


@functools.cache
def _compiler_options(backend: str, level: int | None) -> dict[str, Any]:
    """On a CPU these halve the time to compile, and at level 1 cost almost none to run."""
    options = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    chosen = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in options.items()
        if backend == "cpu" and level is not None and name not in chosen and _is_known(name, value)
    }


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


# Programs that only pad or crop come with every new size, and must not push out the others.
_recent: dict[bool, collections.OrderedDict[Hashable, Any]] = collections.defaultdict(
    collections.OrderedDict
)
_lock = threading.Lock()


class Program(Generic[_T]):
    """`jax.jit` for a public function's work, on any device or mesh.

    Keyword-only parameters are static. One named `mesh` takes a mesh, and is given its `Devices`.
    """

    def __init__(
        self,
        function: Callable[..., _T],
        level: int | None,
        donates: str = "",
        *,
        is_tiny: bool = False,
        many_rows: int | None = None,
    ) -> None:
        """`level` is how far to optimise on a CPU. None leaves that to XLA.

        It is one higher if the first argument is samples of more than `many_rows` pooled rows.

        `donates` names a parameter whose memory the result takes over.
        """
        self._function, self._level, self._donates = function, level, donates or None
        self._is_tiny, self._many_rows = is_tiny, many_rows
        # Only the outermost `jit` may have options.
        self._nested = self._jit(None)

    def _jit(self, options: dict[str, Any] | None) -> Any:
        @functools.wraps(self._function)
        def run(*arrays: Any, **settings: Any) -> _T:
            def call(arrays: tuple, devices: Devices | None) -> _T:
                placed = {"mesh": devices} if "mesh" in settings else {}
                return self._function(*arrays, **settings | placed)

            # This reaches the products of users' functions and of other libraries too.
            with jax.default_matmul_precision("highest"):
                return on_each_device(call, arrays, settings.get("mesh"))

        static = inspect.getfullargspec(self._function).kwonlyargs
        return jax.jit(
            run, static_argnames=static, donate_argnames=self._donates, compiler_options=options
        )

    def _compiled(self, arrays: tuple, settings: dict[str, Any], level: int | None) -> Any:
        """JAX would keep a program for every shape, until the process runs out of memory maps."""
        leaves, structure = jax.tree.flatten(arrays)
        types = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = self, level, structure, *types, *sorted(settings.items())
        with _lock:
            recent = _recent[self._is_tiny]
            if signature not in recent:
                recent[signature] = self._jit(_compiler_options(jax.default_backend(), level))
            recent.move_to_end(signature)
            while len(recent) > MOST_PROGRAMS:
                recent.popitem(last=False)[1].clear_cache()
            return recent[signature]

    def for_shapes_of(self, *arrays: Any, **settings: Any) -> Callable[..., _T]:
        """The program for such arrays, for many calls outside any trace. It skips the look-up."""
        return functools.partial(self._compiled(arrays, settings, self._level), **settings)

    def __call__(self, *arrays: Any, **settings: Any) -> _T:
        if is_under_jit():
            return self._nested(*arrays, **settings)
        # Outside `jit`, `grad` and `vmap` compile programs of their own from this one.
        level = None if has_tracers(arrays) else self._level
        if self._many_rows and sum(arrays[0].sizes) > self._many_rows:
            level = 1 if level == 0 else None
        compiled = self._compiled(arrays, settings, level)
        return compiled(*together(arrays, settings.get("mesh")), **settings)


def program(function: Callable[..., _T]) -> Program[_T]:
    """In place of `jax.jit`, for the work of a public function."""
    return Program(function, 1)


def heavy_program(function: Callable[..., _T]) -> Program[_T]:
    """For work that XLA's slower optimisations speed up by more than they cost."""
    return Program(function, None)


def light_program(function: Callable[..., _T]) -> Program[_T]:
    """For work that is little, or is all in library calls, so that optimising it would not pay."""
    return Program(function, 0)


def tiny_program(function: Callable[..., _T]) -> Program[_T]:
    """For a few operations on arrays that are not padded yet, or no longer."""
    return Program(function, 0, is_tiny=True)


def in_place(function: Callable[..., _T]) -> Callable[..., _T]:
    """Runs where the arrays are: by NumPy, which compiles nothing, or as a tiny program."""
    compiled = tiny_program(function)

    def call(*arrays: Any, **settings: Any) -> _T:
        if is_on_host(arrays):
            return function(*jax.tree.map(np.asarray, arrays), **settings)
        return compiled(*arrays, **settings)

    return call


def jitted(*static: str) -> Callable[[_F], _F]:
    """In place of `jax.jit`, on a public function or method. It names the static parameters."""

    def decorate(function: _F) -> _F:
        signature = inspect.signature(function)

        def run(given: dict[str, Any], *, fixed: tuple) -> Any:
            return function(**given, **dict(fixed))

        run.__name__ = function.__name__
        compiled = heavy_program(run)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            given = dict(signature.bind(*arguments, **options).arguments)
            fixed = tuple((name, given.pop(name)) for name in static if name in given)
            return compiled(given, fixed=fixed)

        return call  # type: ignore[return-value]

    return decorate
