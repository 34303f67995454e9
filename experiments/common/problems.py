"""The paper's two-sample problems. Each draws one pair of samples of `n` rows."""

from collections.abc import Callable

import numpy as np

from experiments.common.datasets import Images, Store
from experiments.common.downloads import DataError

Pair = tuple[np.ndarray, np.ndarray]
Draw = Callable[[np.random.Generator, int], Pair]


def circles(rng: np.random.Generator, n: int) -> Pair:
    """An outer and an inner circle, of radius 1 and 0.5, with noise 0.05."""
    angles = rng.uniform(0, 2 * np.pi, (2, n))
    points = np.stack([np.cos(angles), np.sin(angles)], axis=-1) * [[[1.0]], [[0.5]]]
    outer, inner = points + 0.05 * rng.normal(size=points.shape)
    return outer, inner


def covariance_shift(rho: float, dimension: int = 200) -> Draw:
    """`N(0, I)` against `N(0, I + rho E)`, where `E` is all ones."""

    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = rng.normal(size=(2, n, dimension))
        return x, y + np.sqrt(rho) * rng.normal(size=(n, 1))

    return draw


def mixture(rho: float = 0.05) -> Draw:
    """`covariance_shift` in 40 dimensions, with half of all rows moved by 0.5 in each."""

    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = covariance_shift(rho, 40)(rng, n)
        return x + 0.5 * rng.integers(2, size=(n, 1)), y + 0.5 * rng.integers(2, size=(n, 1))

    return draw


def abundance(images: Images, label: int = 1, share: float = 0.15) -> Draw:
    """The data against a mix of the data and one of its classes. No image is drawn twice."""

    def draw(rng: np.random.Generator, n: int) -> Pair:
        order, extra = rng.permutation(len(images.labels)), rng.binomial(n, share)
        plain, rest = order[: 2 * n - extra], order[2 * n - extra :]
        chosen = np.concatenate([plain, rest[images.labels[rest] == label][:extra]])
        if len(chosen) < 2 * n:
            raise DataError(f"{len(order)} images are too few for two samples of {n}.")
        return images.pixels[chosen[:n]], images.pixels[rng.permutation(chosen[n:])]

    return draw


def named(name: str, data: Store) -> Draw:
    """The problem of that name, at the paper's setting."""
    problems: dict[str, Callable[[], Draw]] = {
        "circles": lambda: circles,
        "covariance shift": lambda: covariance_shift(0.06),
        "Gaussian": lambda: covariance_shift(0.06, 100),
        "mixture": mixture,
        "null": lambda: covariance_shift(0, 20),
        "MNIST": lambda: abundance(data.mnist),
        "CIFAR-10": lambda: abundance(data.cifar10),
    }
    return problems[name]()
