"""Compiles the library's programs: quickly on a CPU, and never more than a bounded number."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from kms_jax._base.checks import is_inside_trace
from kms_jax._base.sharding import Devices, on_each_device

_T = TypeVar("_T")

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


@dataclasses.dataclass
class _Entry:
    """A function's program for one set of shapes."""

    jitted: Any
    # If it was compiled ahead, its result's shapes and the thread that compiles it.
    shapes: Any = None
    compiling: threading.Thread | None = None


_recent: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program(Generic[_T]):
    """`jax.jit` for a public function's work, on any mesh.

    Keyword-only parameters are static. One named `mesh` takes a mesh, and is given its `Devices`.
    """

    def __init__(self, function: Callable[..., _T], level: int | None) -> None:
        """`level` is how far to optimise on a CPU. None leaves that to XLA."""
        self._function, self._level = function, level
        # Only the outermost `jit` may have options.
        self._nested = self._jit(None)

    def _jit(self, options: dict[str, Any] | None) -> Any:
        @functools.wraps(self._function)
        def run(*arrays: Any, **settings: Any) -> _T:
            def call(arrays: tuple, devices: Devices | None) -> _T:
                placed = {"mesh": devices} if "mesh" in settings else {}
                return self._function(*arrays, **settings | placed)

            return on_each_device(call, arrays, settings.get("mesh"))

        static = inspect.getfullargspec(self._function).kwonlyargs
        return jax.jit(run, static_argnames=static, compiler_options=options)

    def _entry(self, arrays: tuple, settings: dict[str, Any]) -> _Entry:
        """JAX would keep a program for every shape, until the process runs out of memory maps."""
        leaves, structure = jax.tree.flatten(arrays)
        types = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = self, structure, *types, *sorted(settings.items())
        with _lock:
            if signature not in _recent:
                options = _compiler_options(jax.default_backend(), self._level)
                _recent[signature] = _Entry(self._jit(options))
            _recent.move_to_end(signature)
            while len(_recent) > MOST_PROGRAMS:
                _recent.popitem(last=False)[1].jitted.clear_cache()
            return _recent[signature]

    def __call__(self, *arrays: Any, **settings: Any) -> _T:
        if is_inside_trace(arrays):
            return self._nested(*arrays, **settings)
        entry = self._entry(arrays, settings)
        if entry.compiling is not None:
            entry.compiling.join()
        return entry.jitted(*arrays, **settings)

    def ahead(self, *arrays: Any, **settings: Any) -> Any:
        """Starts to compile in the background, and gives the shapes of the result.

        The inputs may be shapes too, so each stage of some work is traced while the last compiles.
        """
        entry = self._entry(arrays, settings)
        if entry.compiling is None:
            lowered = entry.jitted.lower(*arrays, **settings)
            thread = threading.Thread(target=_compile, args=(lowered,))
            thread.start()
            entry.shapes, entry.compiling = lowered.out_info, thread
        return entry.shapes


def _compile(lowered: Any) -> None:
    # The call itself will raise the same error.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        lowered.compile()


def program(function: Callable[..., _T]) -> Program[_T]:
    """In place of `jax.jit`, for the work of a public function."""
    return Program(function, 1)


def heavy_program(function: Callable[..., _T]) -> Program[_T]:
    """For work that XLA's slower optimisations speed up by more than they cost."""
    return Program(function, None)


def light_program(function: Callable[..., _T]) -> Program[_T]:
    """For work that is little, or is all in library calls, so that optimising it would not pay."""
    return Program(function, 0)
