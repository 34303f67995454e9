"""With an accelerator's sizes, there are few calls and waits, and the results are the CPU's."""

import jax
import numpy as np
import pytest

import kms_jax as kms
from kms_jax._numerics import memory
from tests.devices.imitation import DEVICES, with_sizes_of
from tests.devices.traffic import watching
from tests.helpers import KEY

COLUMNS = 3


def draw(n, m):
    rng = np.random.default_rng(0)
    x, y = (rng.standard_normal((count, COLUMNS), np.float32) for count in (n, m))
    y[:, 0] += 0.2
    y[:, 1] *= 0.7
    return x, y


# The counts do not depend on the rank, and a CPU is quicker with a low one.
def estimate(x, y, **options):
    found = kms.estimate(x, y, key=KEY, rank=16, **options)
    return found.lower, found.value, found.upper, found.y_scores


def default_test(x, y):
    return kms.two_sample_test(x, y, key=KEY, rank=16).null_distribution


def assert_alike(found, expected, tolerance):
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.abs(own - other).mean() <= tolerance * np.abs(other).mean()


def test_each_kind_of_traffic_is_seen():
    double = jax.jit(lambda rows: 2 * rows)
    with watching() as traffic:
        rows = jax.device_put(np.ones((5, 3), np.float32))
        for _ in range(4):
            rows = double(rows)
            np.asarray(rows)
    assert (traffic.calls, traffic.waits, traffic.uploads) == (4, 4, {3: 5})


@pytest.mark.slow
@pytest.mark.parametrize("job", [estimate, default_test])
def test_a_million_rows_take_few_calls_and_waits_and_one_upload(job):
    x, y = draw(10**6, 10**6)
    with with_sizes_of(DEVICES["cuda"]), watching() as traffic:
        found = job(x, y)
    assert 10 < traffic.calls <= 100
    assert 0 < traffic.waits <= 30
    assert traffic.uploads[COLUMNS] == len(x) + len(y)
    # Blocks from the host would come with padded columns.
    assert sum(traffic.uploads.values()) < len(x) + len(y) + 100
    assert np.isfinite(jax.tree.leaves(found)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("job", [lambda x, y: estimate(x, y, num_witnesses=2), default_test])
def test_a_device_of_any_size_gives_the_same_results(job, monkeypatch):
    x, y = map(np.float64, draw(17_000, 15_001))
    with jax.enable_x64(True):
        expected = job(x, y)
        monkeypatch.setattr(memory, "blocks_at_once", lambda _: 3)
        # The second holds the rows but not their terms, and the last holds neither.
        for room, is_uploaded_once in (10**10, True), (8 * x.nbytes, True), (7 * x.nbytes, False):
            with with_sizes_of(memory.Accelerator("gpu", room)), watching() as traffic:
                found = job(x, y)
            assert (sum(traffic.uploads.values()) < 33_000) == is_uploaded_once
            assert_alike(found, expected, 1e-8)


def test_blocks_follow_the_memory_and_the_width():
    def blocks(device, input_bytes=0):
        with with_sizes_of(device):
            return memory.blocks_at_once(input_bytes)

    small = memory.Accelerator("gpu", 11 * 10**9)
    assert [blocks(device) for device in (None, small, DEVICES["cuda"])] == [1, 8, 32]
    assert [blocks(small, size) for size in (2**26, 2**40)] == [2, 1]
