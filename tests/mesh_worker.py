"""Prints one test's result on a mesh: `mesh_worker DEVICES [PORT PROCESS]`."""

import functools
import json
import sys

import jax
import numpy as np
from jax._src.lib import _jax

import kms_jax as kms


def run(mesh):
    x, y = np.random.default_rng(0).normal(size=(2, 20, 2))
    # 321 labellings make 6 chunks, which 4 devices cannot share evenly.
    result = kms.two_sample_test(x, y + 0.3, key=jax.random.key(0), num_permutations=320, mesh=mesh)
    return {"pvalue": float(result.pvalue), "null": np.asarray(result.null_distribution).tolist()}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
    if len(sys.argv) > 2:
        # Gloo would listen on whatever the host's name resolves to, and JAX has no option for it.
        _jax.make_gloo_tcp_collectives = functools.partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        # With a warm compilation cache, two CPU processes hang under JAX 0.12.
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            coordinator_address=address,
            coordinator_bind_address=address,
            num_processes=2,
            process_id=int(sys.argv[3]),
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    shape = (2, jax.device_count() // 2)
    print(
        json.dumps(run(jax.make_mesh(shape, ("hosts", "cores"))) | {"devices": jax.device_count()})
    )
