"""What a lowered program shows without a device's compiler. `make devices` checks all of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kms_jax as kms
from tests.devices import compilers, programs
from tests.helpers import slow


def flaws(function, platform="cuda", **options):
    traced = jax.jit(function).trace(*programs.inputs(programs.SMALL))
    module = traced.lower(lowering_platforms=(platform,)).as_text()
    return compilers.flaws(module, platform, **options)


def test_each_flaw_is_seen():
    def flawed(x, y, key):
        jax.debug.callback(print, x)
        return x @ y.T, jnp.zeros(3).at[x[:, 0].astype(int)].add(x[:, 1])

    assert len(flaws(flawed, "cpu")) == 2
    assert "a sum in no fixed order" in flaws(
        lambda x, y, key: jnp.bincount(jnp.int32(x[0]), x[1], length=3)
    )


def test_a_users_kernel_has_the_highest_precision_in_values_and_gradients():
    def loss(x, y, key):
        scale = jnp.abs(x).mean()
        kernels = (lambda a, b: a @ b), (lambda a, b: jnp.exp(scale * a @ b))
        return sum(kms.distance(x, y, kernel=kernel).value for kernel in kernels)

    assert flaws(jax.value_and_grad(loss), "tpu") == []


def test_the_entropic_gradient_needs_no_host():
    assert flaws(jax.grad(programs.entropic), "tpu") == []


@pytest.mark.parametrize("method", ["split", slow("refit"), slow("pooled")])
def test_no_p_value_rests_on_a_gpus_order_of_sums(method):
    assert flaws(programs.test(method=method, rank=16)) == []
    assert flaws(programs.grouped(kms.two_sample_test, "clusters", method=method)) == []


def test_steps_count_each_round_of_a_loop():
    def steps(rounds):
        def loop(x):
            return jax.lax.fori_loop(0, rounds, lambda _, x: jnp.sort(x)[::-1] + 1, x)

        return compilers.count_steps(jax.jit(loop).lower(np.ones(9)).compile().as_text())

    assert steps(30) - steps(20) == steps(20) - steps(10) >= 20
