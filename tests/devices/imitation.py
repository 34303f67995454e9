"""Runs an accelerator's side of every fork on the CPU.

`python -m tests.devices.imitation tpu MODULE [FLAGS]` runs a whole benchmark that way.
"""

import contextlib
import runpy
import sys
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax

from kms_jax._devices import placement
from kms_jax._numerics import memory

# JAX takes three quarters of an 80 GB card, and all of a v5e.
DEVICES = {
    "cpu": None,
    "cuda": memory.Accelerator("gpu", 60 * 10**9),
    "tpu": memory.Accelerator("tpu", 16 * 2**30),
}


def jacobi(matrix):
    """XLA's own Jacobi method, with the settings that JAX gives it on a TPU."""
    shapes = [jax.ShapeDtypeStruct(own, matrix.dtype) for own in (matrix.shape, matrix.shape[:-1])]
    options = {"custom_call_api_version": 1, "legacy_backend_config": "1,1,100,1e-6"}
    call = jax.ffi.ffi_call("Eigh", shapes, vmap_method="broadcast_all", **options)
    vectors, values = call((matrix + matrix.mT) / 2)
    return values, vectors


def inexact(function, units, heeds_accuracy):
    """Off by up to so many units of float32's rounding, unless the highest accuracy is asked."""

    def call(value, accuracy=None):
        exact = function(value)
        if heeds_accuracy and accuracy == lax.AccuracyMode.HIGHEST:
            return exact
        return exact * (
            1 + units * 2.0**-24 * jnp.sin(1e5 * lax.stop_gradient(jnp.nan_to_num(value, neginf=0)))
        )

    return call


@contextlib.contextmanager
def _patched(patches):
    with contextlib.ExitStack() as stack:
        # What was traced for another device must not be used again.
        jax.clear_caches()
        stack.callback(jax.clear_caches)
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def with_sizes_of(device):
    """Blocks and batches follow this device's memory, and NumPy keeps off all JAX arrays."""
    patches = [(memory, "accelerator", lambda: device)]
    return _patched(patches + [(placement, "_has_device", lambda _: True)] * bool(device))


@contextlib.contextmanager
def as_on(platform, *, with_errors_of=None):
    """Takes the forks and sizes of `platform`. A TPU also has its documented errors.

    Another platform with those errors has no way round them.
    """

    def choose(*arguments, default=None, **ways):
        return ways.get(platform, default)(*arguments)

    patches = [(lax, "platform_dependent", choose)]
    if (with_errors_of or platform) == "tpu":
        patches.append((jnp.linalg, "eigh", jacobi))
        for name, units in (("exp", 116), ("tanh", 1365), ("expm1", 1772)):
            patches += [
                (own, name, inexact(getattr(own, name), units, platform == "tpu"))
                for own in (jnp, lax)
            ]
    with _patched(patches), with_sizes_of(DEVICES[platform]):
        yield


if __name__ == "__main__":
    platform, sys.argv = sys.argv[1], sys.argv[2:]
    with as_on(platform):
        runpy.run_module(sys.argv[0], run_name="__main__")
