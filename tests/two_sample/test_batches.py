"""`batch_size` decides how many permutations share a `vmap`, and nothing else."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kms_jax as kms
from kms_jax._arrays.batches import peak_bytes
from tests.devices.imitation import DEVICES, with_sizes_of
from tests.helpers import KEY, pair


def mean_gap(x, y):
    return jnp.abs(x.mean(axis=0) - y.mean(axis=0)).max()


MIRROR = kms.sdr.MirrorAscent(max_steps=100)
TESTS = {
    "own": functools.partial(kms.permutation_test, mean_gap),
    "pooled": kms.two_sample_test,
    "split": functools.partial(kms.two_sample_test, method="split"),
    "refit": functools.partial(kms.two_sample_test, method="refit"),
    "mirror": functools.partial(kms.two_sample_test, method="refit", solver=MIRROR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "refit", "pooled", "split", "mirror"])
def test_the_p_value_does_not_depend_on_it(name):
    for seed in range(4):
        x, y = pair(seed, n=20, m=20, d=8)
        first, *others = (
            TESTS[name](x, y, key=KEY, num_permutations=49, batch_size=size) for size in (1, 7, 500)
        )
        for other in others:
            assert other.pvalue == first.pvalue
            np.testing.assert_allclose(other.null_distribution, first.null_distribution, 5e-3, 1e-3)


def batch_of(statistic, rows, platform, **options):
    """The leading axis of the permutations that the program sorts."""
    x = jax.ShapeDtypeStruct((rows, 4), np.float32)
    test = jax.jit(lambda x: kms.permutation_test(statistic, x, x, key=KEY, **options))
    with with_sizes_of(DEVICES[platform]):
        traced = test.trace(x)
    module = traced.lower(lowering_platforms=(platform,)).as_text()
    return max(map(int, re.findall(rf"tensor<(\d+)x{2 * rows}x4xf32>", module)), default=1)


def test_none_chooses_by_platform_and_memory():
    def all_pairs(x, y):
        return jnp.abs(x[:, None] - y).mean()

    assert batch_of(mean_gap, 1500, "cpu") == 1
    assert batch_of(mean_gap, 1500, "cpu", batch_size=100) == 100
    assert batch_of(mean_gap, 1500, "tpu") == batch_of(mean_gap, 1500, "cuda") == 500
    # A permutation holds two arrays of 36 MB, and an eighth of the memory is allowed.
    assert 20 <= batch_of(all_pairs, 1500, "tpu") <= 30
    assert 80 <= batch_of(all_pairs, 1500, "cuda") <= 104


def test_peak_bytes_counts_what_is_held_at_once_in_loops_too():
    def chain(x):
        return jnp.cos(jnp.sin(jnp.cos(jnp.sin(x)))).sum()

    x = np.ones(1000, np.float32)
    assert peak_bytes(jax.make_jaxpr(chain)(x)) == 8000
    assert peak_bytes(jax.make_jaxpr(lambda x: jax.lax.map(chain, x[None]))(x)) == 12_004


@pytest.mark.parametrize("size", [0, -3, 2.5, 8.0, True, "all"])
@pytest.mark.parametrize("name", ["own", "pooled", "mirror"])
def test_a_bad_size_is_named(name, size):
    with pytest.raises(ValueError, match="batch_size must be an integer of at least 1"):
        TESTS[name](*pair(), key=KEY, batch_size=size)
