"""Prints one test's result on a mesh: `mesh_worker DEVICES TEST [PORT PROCESS]`."""

import functools
import json
import sys
import types

import jax
import numpy as np
from jax._src.lib import _jax

import kms_jax as kms


def samples():
    return np.random.default_rng(0).normal(size=(2, 20, 10)).astype(np.float32)


def split_pvalue(x, y, mesh=None):
    options = {"method": "split", "solver": kms.Ascent(1, 3), "mesh": mesh}
    return kms.two_sample_test(x, y, key=jax.random.key(0), **options).pvalue


def with_explicit_sharding(mesh):
    """The split test's p-value on row-sharded arrays under `jit`, and under a mesh that is set."""
    rows = jax.device_put(list(samples()), jax.NamedSharding(mesh, jax.P("hosts")))
    found = [jax.jit(split_pvalue)(*rows)]
    with jax.set_mesh(mesh):
        found.append(split_pvalue(*samples(), mesh))
        assert (
            kms.sharded_map(np.sum, samples()[0] > 0, mesh=mesh).sum() == (samples()[0] > 0).sum()
        )
    return list(map(float, found))


def large_samples(mesh):
    """Under a mesh, each process makes only its own rows."""

    def rows(seed, part):
        numbers = range(6000)[part]
        return np.float32([np.random.default_rng([seed, row]).normal(size=3) for row in numbers])

    if mesh is None:
        return [rows(seed, slice(None)) for seed in (0, 1)]
    sharding = jax.NamedSharding(mesh, jax.P(mesh.axis_names))
    return [
        jax.make_array_from_callback((6000, 3), sharding, lambda at, s=seed: rows(s, at[0]))
        for seed in (0, 1)
    ]


def pooled(mesh):
    # 641 permutations make 6 batches, which 4 devices cannot share evenly.
    options = {"num_permutations": 640, "rank": 16, "mesh": mesh}
    return kms.two_sample_test(*large_samples(mesh), key=jax.random.key(0), **options)


def refit(solver, mesh):
    options = {"method": "refit", "num_permutations": 79, "solver": solver, "mesh": mesh}
    x, y = samples()
    on_device = jax.device_put(x, jax.local_devices()[-1])
    result = kms.two_sample_test(on_device, y, key=jax.random.key(0), **options)
    assert result.witness.points.shape[1:] == x.shape[1:]
    assert np.isfinite(result.witness(y)).all()
    return result


def own_statistic(mesh):
    def gaps(x, y):
        return abs(x.mean(axis=0) - y.mean(axis=0))

    options = {"num_permutations": 79, "strata": (np.arange(20) % 3,) * 2, "mesh": mesh}
    return kms.permutation_test(gaps, *samples(), key=jax.random.key(0), **options)


def groups(mesh):
    # Five groups fill two batches of four devices unevenly.
    options = {"control": 0, "num_permutations": 19, "mesh": mesh}
    rows = samples().reshape(-1, 2)[:60]
    found = kms.compare_groups(rows, np.arange(60) % 6, key=jax.random.key(0), **options)
    ends = [(g.pvalue, g.upper) for g in sorted(found.groups, key=lambda group: group.name)]
    return types.SimpleNamespace(pvalue=found.pvalue, null_distribution=np.ravel(ends))


TESTS = {
    "groups": groups,
    "own": own_statistic,
    "pooled": pooled,
    "ascent": functools.partial(refit, kms.Ascent(2, 3)),
    "mirror": lambda mesh: refit(kms.sdr.MirrorAscent(kms.transport.Entropic(30), 10), mesh),
}


def run(name, mesh):
    result = TESTS[name](mesh)
    return {"pvalue": float(result.pvalue), "null": result.null_distribution.tolist()}


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 3:
        # Gloo would listen on whatever the host's name resolves to, and JAX has no option for it.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        # Otherwise process 0 would load what process 1 compiles, and under JAX 0.12 they hang.
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{sys.argv[3]}"
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=int(sys.argv[4]),
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((2, jax.device_count() // 2), ("hosts", "cores"))
    explicit = with_explicit_sharding(mesh) if sys.argv[1:] == ["4", "pooled"] else []
    print(
        json.dumps(run(sys.argv[2], mesh) | {"devices": jax.device_count(), "explicit": explicit})
    )
