"""An Optax example: fits a small generator to a noisy ring, with the KMS distance as its loss."""

import itertools

import jax
import jax.numpy as jnp
import optax
from absl import app, flags

import kms_jax as kms

_STEPS = flags.DEFINE_integer("steps", 1000, "Training steps.", lower_bound=10)

Layers = list[tuple[jax.Array, jax.Array]]

BATCH = 128
# The ring's median distance. Left open, the generator could lower its loss by spreading out.
KERNEL = kms.Matern(bandwidth=2.8)
# The last witnesses are a good start, so a short search is enough.
SEARCH: dict = {
    "kernel": KERNEL,
    "num_witnesses": 16,
    "solver": kms.Ascent(num_starts=1, num_steps=3),
}


def target(key: jax.Array, count: int) -> jax.Array:
    points = jax.random.normal(key, (count, 3))
    radius = 2 + 0.1 * points[:, 2:]
    return 1 + radius * points[:, :2] / jnp.linalg.norm(points[:, :2], axis=1, keepdims=True)


def generate(layers: Layers, key: jax.Array, count: int) -> jax.Array:
    hidden = jax.random.normal(key, (count, 4))
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return hidden @ layers[-1][0] + layers[-1][1]


def loss(layers: Layers, witness: kms.Witness, key: jax.Array) -> tuple[jax.Array, kms.Witness]:
    fake_key, real_key, search_key = jax.random.split(key, 3)
    fake, real = generate(layers, fake_key, BATCH), target(real_key, BATCH)
    found = kms.distance(fake, real, key=search_key, init=witness, **SEARCH)
    return found.value, found.witnesses


def train(num_steps: int) -> dict[str, tuple[float, float]]:
    """The mean loss of the first and last ten steps, and a held-out distance before and after."""
    init_key, train_key, fake_key, real_key = jax.random.split(jax.random.key(0), 4)
    weights = jax.nn.initializers.lecun_normal()
    start = [
        (weights(jax.random.fold_in(init_key, index), shape), jnp.zeros(shape[1]))
        for index, shape in enumerate(itertools.pairwise([4, 64, 64, 2]))
    ]
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, num_steps))

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        layers, state, witness = carry
        (value, witness), gradients = jax.value_and_grad(loss, has_aux=True)(layers, witness, key)
        updates, state = optimizer.update(gradients, state)
        return (optax.apply_updates(layers, updates), state, witness), value

    batch = target(real_key, BATCH)
    carry = start, optimizer.init(start), kms.zero_witness(batch, batch, **SEARCH)
    (end, _, _), losses = jax.lax.scan(step, carry, jax.random.split(train_key, num_steps))

    def held_out(layers: Layers) -> float:
        fake, real = generate(layers, fake_key, 1000), target(real_key, 1000)
        return float(kms.distance(fake, real, kernel=KERNEL).value)

    return {
        "loss": (float(losses[:10].mean()), float(losses[-10:].mean())),
        "held-out distance": (held_out(start), held_out(end)),
    }


def main(_: list[str]) -> None:
    for name, (before, after) in train(_STEPS.value).items():
        print(f"{name}: {before:.3f} -> {after:.3f}")


if __name__ == "__main__":
    app.run(main)
