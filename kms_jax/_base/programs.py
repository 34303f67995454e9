"""Compiles the library's programs: quickly on a CPU, and never more than a bounded number."""

import collections
import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from kms_jax._base.checks import is_inside_trace
from kms_jax._base.sharding import Devices, on_each_device

_T = TypeVar("_T")

MOST_PROGRAMS = 96
# These halve the time to compile, and cost almost none to run.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}

_recent: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


@functools.cache
def _compiler_options(backend: str) -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""

    def is_known(name: str) -> bool:
        try:
            jax.jit(lambda: (), compiler_options={name: _CPU_OPTIONS[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: own for name, own in _CPU_OPTIONS.items() if backend == "cpu" and is_known(name)}


def _remember(signature: Hashable, make: Callable[[], Any]) -> Any:
    """JAX would keep a program for every shape, until the process runs out of memory maps."""
    with _lock:
        if signature not in _recent:
            _recent[signature] = make()
        _recent.move_to_end(signature)
        while len(_recent) > MOST_PROGRAMS:
            _recent.popitem(last=False)[1].clear_cache()
        return _recent[signature]


def program(function: Callable[..., _T]) -> Callable[..., _T]:
    """`jax.jit` for a public function's work, on any mesh.

    Keyword-only parameters are static. One named `mesh` takes a mesh, and is given its `Devices`.
    """
    static = inspect.getfullargspec(function).kwonlyargs

    def compiled(options: dict[str, Any] | None) -> Any:
        @functools.wraps(function)
        def run(*arrays: Any, **settings: Any) -> _T:
            def call(arrays: tuple, devices: Devices | None) -> _T:
                own = {"mesh": devices} if "mesh" in settings else {}
                return function(*arrays, **settings | own)

            return on_each_device(call, arrays, settings.get("mesh"))

        return jax.jit(run, static_argnames=static, compiler_options=options)

    # Only the outermost `jit` may have options.
    nested = compiled(None)

    @functools.wraps(function)
    def call(*arrays: Any, **settings: Any) -> _T:
        leaves, structure = jax.tree.flatten(arrays)
        if is_inside_trace(leaves):
            return nested(*arrays, **settings)
        signature = function, structure, *map(np.shape, leaves), *settings.items()
        own = _remember(signature, lambda: compiled(_compiler_options(jax.default_backend())))
        return own(*arrays, **settings)

    return call
