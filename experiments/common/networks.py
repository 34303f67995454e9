"""The generator of the generative experiment, and the classifier that scores its images."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.spatial.distance import pdist

import kms_jax as kms
from experiments.common.datasets import Images
from experiments.common.harness import Run
from experiments.common.methods import training_losses

Layers = list[tuple[jax.Array, jax.Array]]

_GENERATOR_WIDTHS = (32, 256, 512, 512, 28 * 28)
_CLASSIFIER_SHAPES = ((5, 5, 1, 16), (3, 3, 16, 32), (7 * 7 * 32, 64), (64, 10))
_LEARNING_RATE = 1e-3
_CLASSIFIER_BATCH = 50


def _init(key: jax.Array, shapes: Iterable[tuple[int, ...]]) -> Layers:
    weights = jax.nn.initializers.he_normal()
    return [
        (weights(jax.random.fold_in(key, i), shape), jnp.zeros(shape[-1]))
        for i, shape in enumerate(shapes)
    ]


def _trainer(loss: Callable[..., jax.Array], layers: Layers) -> Callable[..., Layers]:
    """A function that takes one Adam step on `loss(layers, *batch)`, and returns the new layers."""
    optimizer = optax.adam(_LEARNING_RATE)
    state = layers, optimizer.init(layers)

    @functools.partial(jax.jit, donate_argnums=0)
    def update(state: tuple[Layers, Any], *batch: Any) -> tuple[Layers, Any]:
        updates, moments = optimizer.update(jax.grad(loss)(state[0], *batch), state[1])
        return optax.apply_updates(state[0], updates), moments  # type: ignore[return-value]

    def step(*batch: Any) -> Layers:
        nonlocal state
        state = update(state, *batch)
        return state[0]

    return step


def _batches(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    size = min(size, count)
    return rng.permutation(count)[: count - count % size].reshape(-1, size)


def generate(layers: Layers, key: jax.Array, count: int) -> jax.Array:
    hidden = jax.random.normal(key, (count, _GENERATOR_WIDTHS[0]))
    for weights, bias in layers[:-1]:
        hidden = jax.nn.leaky_relu(hidden @ weights + bias, 0.2)
    return jax.nn.sigmoid(hidden @ layers[-1][0] + layers[-1][1])


def generator_epochs(run: Run, method: str, trial: int) -> Iterator[Layers]:
    """Trains on MNIST without end, and yields the generator after each epoch."""
    pixels, rng, key = (
        run.data.mnist.pixels,
        run.rng("generator", trial),
        run.key("generator", trial),
    )
    # The real images alone set the bandwidth, or the generator could lower its loss by widening it.
    kernel = kms.Gaussian(float(np.median(pdist(pixels[:1000]))))
    divergence = training_losses(run, kernel)[method]

    def loss(layers: Layers, real: jax.Array, index: int) -> jax.Array:
        noise_key, slice_key = jax.random.split(jax.random.fold_in(key, index))
        return divergence(generate(layers, noise_key, len(real)), real, slice_key)

    step, indices = (
        _trainer(loss, _init(key, itertools.pairwise(_GENERATOR_WIDTHS))),
        itertools.count(),
    )
    while True:
        for batch in _batches(rng, len(pixels), run["batch_size"]):
            layers = step(pixels[batch], next(indices))
        yield layers


@jax.jit
def classify(layers: Layers, pixels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last hidden features, and the logits."""
    hidden = pixels.reshape(-1, 28, 28, 1)
    for weights, bias in layers[:2]:
        convolved = jax.lax.conv_general_dilated(
            hidden, weights, (2, 2), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
        hidden = jax.nn.relu(convolved + bias)
    features = jax.nn.relu(hidden.reshape(len(hidden), -1) @ layers[2][0] + layers[2][1])
    return features, features @ layers[3][0] + layers[3][1]


def train_classifier(run: Run, images: Images) -> Layers:
    def loss(layers: Layers, pixels: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(
            classify(layers, pixels)[1], labels
        ).mean()

    step, rng = (
        _trainer(loss, _init(run.key("classifier"), _CLASSIFIER_SHAPES)),
        run.rng("classifier"),
    )
    for _ in range(run["classifier_epochs"]):
        for batch in _batches(rng, len(images.labels), _CLASSIFIER_BATCH):
            layers = step(images.pixels[batch], images.labels[batch].astype(np.int32))
    return layers
