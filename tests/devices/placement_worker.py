"""Calls the library on arrays of another device, and prints where the results are.

It needs a process of its own, in which the CPU counts as four devices.
"""

import contextlib
import json
import sys
from unittest import mock

import jax
import numpy as np

import kms_jax as kms

N, M, D = 23, 19, 5


@contextlib.contextmanager
def watching_fetches(fetched):
    """On a CPU, NumPy reads an array in place and JAX's own guard sees nothing, hence a spy."""

    def spy(function):
        def call(value, *arguments, **options):
            leaves = [own for own in jax.tree.leaves(value) if isinstance(own, jax.Array)]
            fetched.extend(own.shape for own in leaves if own.committed and own.dtype.kind == "f")
            return function(value, *arguments, **options)

        return call

    spied = [(np, name) for name in ("asarray", "array", "isfinite", "isnan", "concatenate")]
    with contextlib.ExitStack() as stack:
        for owner, name in [*spied, (jax, "device_get")]:
            stack.enter_context(mock.patch.object(owner, name, spy(getattr(owner, name))))
        yield


def calls(key):
    def witness(x, y):
        found = kms.distance(x, y)
        again = kms.distance(x, y, init=found.witness).value
        return found, again, found.witness(x), found.witness.points, found.witness.column_shares(y)

    def test(**options):
        return lambda x, y: kms.two_sample_test(x, y, key=key, num_permutations=19, **options)

    detector = kms.monitor.calibrate(
        np.random.default_rng(0).normal(size=(99, D)), key=key, window=4, run_length=9
    )
    # Its first step packs its own arrays on the host.
    detector.step(detector.init(), np.zeros(D))
    return {
        "distance": witness,
        "estimate": lambda x, y: kms.estimate(x, y, key=key),
        "pooled": test(),
        "split": test(method="split"),
        "own": lambda x, y: kms.permutation_test(lambda a, b: a.mean() - b.mean(), x, y, key=key),
        "features": lambda x, y: kms.features(x)(y),
        "kernel": kms.Gaussian(1.0),
        "line": lambda x, y: kms.transport.wasserstein_1d(x[:, 0], y[:, 0]),
        "certify": kms.certify,
        "mmd": kms.baselines.mmd,
        "monitor": lambda x, y: detector.step(detector.init(), x[0]),
        "fetches": lambda x, y: x.sum() + np.asarray(x).sum(),
    }


def places(tree):
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return sorted({device.id for leaf in leaves for device in leaf.devices()})


def agree(found, expected, of_arrays):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return all(
        np.allclose(np.float64(a), np.float64(b), 1e-3, of_arrays if np.ndim(a) else 1e-4)
        for a, b in pairs
    )


def report():
    devices, key, rng = jax.devices(), jax.random.key(0), np.random.default_rng(0)
    x, y = (rng.normal(size=(count, D)).astype(np.float32) for count in (N, M))
    mesh, found = jax.make_mesh((4,), ("devices",)), {}

    def record(name, call, given, placed, of_arrays=1e-4):
        with watching_fetches(fetched := []):
            result = call(*placed)
        rows = max((shape[0] for shape in fetched if len(shape) == 2), default=0)
        agrees = agree(result, call(*given), of_arrays)
        found[name] = {"on": places(result), "rows": rows, "agrees": agrees}

    every = calls(jax.device_put(key, devices[0]))
    for name, call in every.items():
        record(name, call, (x, y), jax.device_put((x, y), devices[1]))
    pooled, apart = every["pooled"], (jax.device_put(x, devices[1]), jax.device_put(y, devices[2]))
    record("apart", pooled, (x, y), apart)
    record("half", every["estimate"], (x, np.float64(y)), (apart[0], np.float64(y)))
    images = [np.int32(50 * own).reshape(-1, D, 1) for own in (x, y)]
    record("images", lambda *a: kms.distance(*a).value, images, jax.device_put(images, devices[1]))
    times = [own + 1_700_000_000 for own in images]
    record("times", lambda *a: kms.distance(*a).value, times, jax.device_put(times, devices[1]))
    on_mesh = {"key": key, "num_permutations": 19, "mesh": mesh}
    record("mesh", lambda *a: kms.two_sample_test(*a, **on_mesh).pvalue, (x, y), apart)
    shards = jax.device_put((x[:16], y[:16]), jax.NamedSharding(mesh, jax.P("devices")))
    record("shards, pooled", pooled, (x[:16], y[:16]), shards)
    # A program for four devices rounds differently, and a search's last steps are 0.003 long.
    record("shards, distance", every["distance"], (x[:16], y[:16]), shards, of_arrays=0.01)
    with jax.set_mesh(mesh):
        record("shards, mesh set", pooled, (x[:16], y[:16]), shards)
    return found


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    json.dump(report(), sys.stdout)
