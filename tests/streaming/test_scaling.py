import json
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import kms_jax as kms
from kms_jax._numerics import linalg
from tests.helpers import KEY, pair
from tests.streaming import mesh_worker


def run_workers(*arguments):
    # The workers talk over loopback only, so a proxy has no part in it.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, mesh_worker.__file__, *map(str, own)], stdout=subprocess.PIPE, env=env
        )
        for own in arguments
    ]
    try:
        return [
            json.loads(worker.communicate(timeout=240)[0].splitlines()[-1]) for worker in workers
        ]
    finally:
        for worker in workers:
            worker.kill()


def run_two_processes(name):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return run_workers([1, name, port, 0], [1, name, port, 1])


def assert_agree(name, results):
    expected = mesh_worker.run(name, None)
    assert 0.02 < expected["pvalue"] < 1
    # The pooled statistic is a logarithm, and so may be near 0.
    margin = 1e-2 if name == "pooled" else 0
    for result in results:
        assert result["pvalue"] == expected["pvalue"]
        np.testing.assert_allclose(result["null"], expected["null"], rtol=1e-3, atol=margin)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "ascent", "own", "groups"])
def test_four_devices_agree_with_one(name):
    (result,) = run_workers([4, name])
    assert result["devices"] == 4
    assert_agree(name, [result])
    if name == "pooled":
        assert result["explicit"] == [mesh_worker.split_pvalue(*mesh_worker.samples())] * 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pooled", "ascent", "own"])
def test_two_processes_agree_with_one(name):
    results = run_two_processes(name)
    assert [result["devices"] for result in results] == [2, 2]
    assert_agree(name, results)


@pytest.mark.slow
def test_refit_by_mirror_ascent_agrees_across_meshes():
    first, *others = [*run_workers([4, "mirror"]), *run_two_processes("mirror")]
    for other in others:
        assert other["pvalue"] == first["pvalue"]
        np.testing.assert_allclose(other["null"], first["null"], rtol=1e-6)
    alone = mesh_worker.run("mirror", None)
    assert 0.02 < alone["pvalue"] == first["pvalue"]
    np.testing.assert_allclose(alone["null"], first["null"], rtol=0.01)


def everything(x, y):
    return (
        jax.value_and_grad(lambda x: kms.distance(x, y).value)(x),
        kms.two_sample_test(x, y, key=KEY).pvalue,
    )


def exported(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @\w+", text))
    return text


@pytest.mark.slow
def test_default_paths_lower_for_accelerators():
    x, y = pair()

    def others(x, y):
        detector = kms.monitor.calibrate(x, key=KEY, window=4, run_length=10)
        split = kms.two_sample_test(x, y, key=KEY, method="split")
        bounds = kms.certify(x, y).upper, kms.estimate(x, y, key=KEY).upper
        return everything(x, y), split.pvalue, bounds, detector.run(y).alarm

    exported(others, x, y)


def test_only_a_cpu_factorises_one_matrix_at_a_time():
    batch, function = np.ones((5, 3, 3), np.float32), jax.vmap(linalg.cholesky)
    assert "stablehlo.while" in jax.jit(function).lower(batch).as_text()
    assert "stablehlo.while" not in exported(function, batch)


@pytest.mark.slow
def test_large_samples_need_no_square_array():
    rows = jax.ShapeDtypeStruct((100_000, 100), np.float32)
    shapes = re.findall(r"tensor<((?:\d+x)+)", exported(everything, rows, rows))
    assert (
        max(np.prod([int(size) for size in shape.split("x")[:-1]]) for shape in shapes)
        < 200_000 * 600
    )


def test_sharded_map_refuses_ragged_inputs():
    with pytest.raises(ValueError, match="one length"):
        kms.sharded_map(sum, (np.ones(2), np.ones(3)))


def test_start_up_loads_no_heavy_library():
    code = "import sys, kms_jax.cli; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "jax" in loaded
    assert not loaded & {"ott", "optax", "chex", "matplotlib", "pandas", "pyarrow", "openpyxl"}
