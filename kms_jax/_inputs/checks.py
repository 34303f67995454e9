"""Checks of scalar arguments. A traced value passes, and is judged inside the program."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from kms_jax._devices.tracing import is_traced, refuse_traced

_THREEFRY = "threefry2x32"
# Beyond these, work would run out of memory or never end. Other counts must fit an int32.
LIMITS = {
    "num_permutations": 1_000_000,
    "rank": 16_384,
    "num_witnesses": 1024,
    "num_starts": 4096,
    "num_draws": 100_000,
    "num_steps": 1_000_000,
    "num_directions": 100_000,
    "num_locations": 1024,
    "num_rows": 16_384,
    "degree": 64,
    "window": 100_000,
}


def check_number(name: str, value: Any, accepts: Callable[[float], bool], expected: str) -> None:
    """Raises unless `value` is one finite number that `accepts` takes."""
    if is_traced(value):
        if value.shape:
            raise ValueError(f"{name} must be {expected}, but has shape {value.shape}.")
        return
    array = np.asarray(value)
    is_number = array.ndim == 0 and array.dtype.kind in "iuf"
    if not (is_number and math.isfinite(array) and accepts(float(array))):
        raise ValueError(f"{name} must be {expected}, but is {value!r}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, lambda number: number > 0, "a positive, finite number")


def check_at_least_one(name: str, value: Any) -> None:
    check_number(name, value, lambda number: number >= 1, "a number of at least 1")


def check_probability(name: str, value: Any) -> None:
    check_number(name, value, lambda number: 0 < number < 1, "a number between 0 and 1, exclusive")


def _check_static(name: str, value: Any) -> None:
    refuse_traced(f"{name} cannot be traced: close over it, or list it in static_argnames.", value)


def check_count(name: str, value: Any, minimum: int = 1, *, is_limited: bool = True) -> int:
    """Returns `value` as a Python integer of at least `minimum`, and within its limit."""
    _check_static(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but is {value!r}.")
    if is_limited and int(value) > (limit := LIMITS.get(name, 2**31 - 1)):
        raise ValueError(f"{name} must be at most {limit:,}, but is {value:,}.")
    return int(value)


def check_rank(rank: Any, num_rows: int) -> int:
    """A rank beyond the number of rows asks for no more than all of them."""
    rank = check_count("rank", rank, is_limited=False)
    return check_count("rank", rank) if num_rows > LIMITS["rank"] else min(rank, num_rows)


def check_batch_size(batch_size: Any) -> int | None:
    return None if batch_size is None else check_count("batch_size", batch_size)


def check_order(p: Any) -> float:
    """Returns the order of a Wasserstein distance as a Python float."""
    _check_static("p", p)
    check_number("p", p, lambda number: number >= 1, "a finite number of at least 1")
    return float(p)


def check_key(key: Any) -> jax.Array:
    """Returns one typed Threefry key, given any typed or raw one.

    The draws of other kinds change under `vmap` and with the devices.
    """
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            kind = _THREEFRY if key.shape == (2,) else "rbg"
            key = jax.random.wrap_key_data(jnp.asarray(key), impl=kind)
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            if jax.random.key_impl(key) == _THREEFRY:
                return key
            words = jax.random.key_data(key)
            folded = jax.random.wrap_key_data(words[:2], impl=_THREEFRY)
            return functools.reduce(jax.random.fold_in, words[2:], folded)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def check_solver(name: str, solver: Any, example: str) -> None:
    if solver is not None and (isinstance(solver, type) or not hasattr(solver, "solve")):
        raise ValueError(f"{name} must be like {example}, but is {solver!r}.")


def check_mesh(mesh: Any) -> Mesh | None:
    if not isinstance(mesh, Mesh | None):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r}.")
    config: Any = jax.config
    is_cached = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    if is_cached and mesh and mesh.is_multi_process and jax.default_backend() == "cpu":
        warnings.warn(
            "CPU processes can hang on JAX's compilation cache, which only process 0 fills. Set "
            "jax_enable_compilation_cache to False.",
            stacklevel=4,
        )
    return mesh
