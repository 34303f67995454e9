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

from kms_jax._base.checks import is_traced, is_under_jit
from kms_jax._base.promises import as_shape, finish, put_off, waiting_calls
from kms_jax._base.sharding import Devices, on_each_device

_T = TypeVar("_T")
_F = TypeVar("_F", bound=Callable[..., Any])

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

    def start_compiling(self, arrays: tuple, settings: dict[str, Any]) -> None:
        lowered = self.jitted.lower(*arrays, **settings)
        thread = threading.Thread(target=_compile, args=(lowered,))
        thread.start()
        self.shapes, self.compiling = lowered.out_info, thread

    def run(self, *arrays: Any, **settings: Any) -> Any:
        if self.compiling is not None:
            self.compiling.join()
        return self.jitted(*arrays, **settings)


_recent: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program(Generic[_T]):
    """`jax.jit` for a public function's work, on any mesh.

    Keyword-only parameters are static. One named `mesh` takes a mesh, and is given its `Devices`.
    """

    def __init__(self, function: Callable[..., _T], level: int | None, donates: str = "") -> None:
        """`level` is how far to optimise on a CPU. None leaves that to XLA.

        `donates` names a parameter whose memory the result takes over.
        """
        self._function, self._level, self._donates = function, level, donates or None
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
        return jax.jit(
            run, static_argnames=static, donate_argnames=self._donates, compiler_options=options
        )

    def _entry(self, arrays: tuple, settings: dict[str, Any], level: int | None) -> _Entry:
        """JAX would keep a program for every shape, until the process runs out of memory maps."""
        leaves, structure = jax.tree.flatten(arrays)
        types = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        signature = self, level, structure, *types, *sorted(settings.items())
        with _lock:
            if signature not in _recent:
                options = _compiler_options(jax.default_backend(), level)
                _recent[signature] = _Entry(self._jit(options))
            _recent.move_to_end(signature)
            while len(_recent) > MOST_PROGRAMS:
                _recent.popitem(last=False)[1].jitted.clear_cache()
            return _recent[signature]

    def for_shapes_of(self, *arrays: Any, **settings: Any) -> Callable[..., _T]:
        """The program for such arrays, for many calls outside any trace. It skips the look-up."""
        return functools.partial(self._entry(arrays, settings, self._level).run, **settings)

    def __call__(self, *arrays: Any, **settings: Any) -> _T:
        if is_under_jit():
            return self._nested(*finish(arrays), **settings)
        # Outside `jit`, `grad` and `vmap` compile programs of their own from this one.
        is_transformed = any(map(is_traced, jax.tree.leaves(arrays)))
        entry = self._entry(arrays, settings, None if is_transformed else self._level)
        call = functools.partial(entry.run, **settings)
        waiting = waiting_calls.get()
        # On a mesh, shapes alone do not say how a program's inputs will be laid out.
        if waiting is None or is_transformed or settings.get("mesh") is not None:
            return call(*finish(arrays))
        if entry.compiling is None:
            entry.start_compiling(jax.tree.map(as_shape, arrays), settings)
        if waiting or entry.compiling.is_alive():  # type: ignore[union-attr]
            return put_off(call, arrays, entry.shapes)
        return call(*finish(arrays))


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
