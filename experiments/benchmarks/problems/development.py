"""The problems on which the pooled test was designed. None is one of the benchmark's nine."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import datasets

from experiments.common import problems
from experiments.common.datasets import Images, Store
from experiments.common.problems import Draw, Pair

Change = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def _normal(dimension: int, change: Change, x_share: float = 0.5) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = np.split(rng.normal(size=(2 * n, dimension)), [int(2 * n * x_share)])
        return x, change(rng, y)

    return draw


def _real(rows: np.ndarray, change: Change) -> Draw:
    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = np.split(rows[rng.choice(len(rows), 2 * n, replace=False)], 2)
        return x, change(rng, y)

    return draw


def _spike(variance: float) -> Change:
    def change(rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
        axis = rng.normal(size=y.shape[1])
        return y + np.sqrt(variance) * rng.normal(size=(len(y), 1)) * axis / np.linalg.norm(axis)

    return change


def _chain(correlation: float) -> Change:
    def change(_: np.random.Generator, y: np.ndarray) -> np.ndarray:
        for j in range(1, y.shape[1]):
            y[:, j] = correlation * y[:, j - 1] + np.sqrt(1 - correlation**2) * y[:, j]
        return y

    return change


def _part(index: Any, change: Change) -> Change:
    def changed(rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
        y[index] = change(rng, y[index])
        return y

    return changed


def _affine(scale: float = 1, shift: float = 0) -> Change:
    return lambda _, y: scale * y + shift


def _grid(rng: np.random.Generator, n: int) -> Pair:
    x, y = 8 * rng.integers(4, size=(2, n, 2)) + rng.normal(size=(2, n, 2)) * [[[1]], [[1.7]]]
    return x, y


def _clusters(count: int, dimension: int, change: Change) -> Draw:
    centres = 15 * np.random.default_rng(count).normal(size=(count, dimension))

    def draw(rng: np.random.Generator, n: int) -> Pair:
        x, y = _normal(dimension, change)(rng, n)
        return x + rng.choice(centres, n), y + rng.choice(centres, n)

    return draw


def _standardized(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / rows.std(axis=0)


def synthetic() -> dict[str, Draw]:
    return {
        "mean, d = 1": _normal(1, _affine(shift=0.3)),
        "mean, d = 20": _normal(20, _affine(shift=0.105)),
        "mean, d = 500": _normal(500, _affine(shift=0.044)),
        "mean, 5 to 1": _normal(20, _affine(shift=0.14), 5 / 6),
        "mean of one column in 500": _normal(500, _part(np.s_[:, 0], _affine(shift=0.55))),
        "scale of one column in 20": _normal(20, _part(np.s_[:, 0], _affine(1.45))),
        "scale, d = 2": _normal(2, _affine(1.2)),
        "scale, d = 500": _normal(500, _affine(1.011)),
        "spike, d = 20": _normal(20, _spike(1.2)),
        "spike, d = 100": _normal(100, _spike(2)),
        "spike, 5 to 1": _normal(20, _spike(2), 5 / 6),
        "chain, d = 2": _normal(2, _chain(0.38)),
        "chain, d = 20": _normal(20, _chain(0.22)),
        "t tails, d = 1": _normal(1, lambda rng, y: rng.standard_t(3, y.shape) / 3**0.5),
        "Laplace tails, d = 20": _normal(20, lambda rng, y: rng.laplace(size=y.shape) / 2**0.5),
        "skew, d = 2": _normal(2, lambda rng, y: (rng.gamma(4, size=y.shape) - 4) / 2),
        "Cauchy shift, d = 20": lambda rng, n: (
            rng.standard_cauchy((n, 20)),
            rng.standard_cauchy((n, 20)) + 0.4,
        ),
        "6% moved, d = 100": _normal(100, _part(np.s_[:9], _affine(shift=0.6))),
        "clump, d = 2": _normal(2, _part(np.s_[:16], _affine(0.03, 0.5))),
        "two modes, d = 2": _normal(
            2, _part(np.s_[:, 0], lambda rng, y: 0.4 * y + rng.choice([-0.917, 0.917], len(y)))
        ),
        "grid of clusters": _grid,
        "6 clusters, stretched": _clusters(6, 2, lambda _, y: y * [1.3, 0.55]),
        "12 clusters, moved": _clusters(12, 2, _part(np.s_[:, 0], _affine(shift=0.7))),
        "binary, d = 20": lambda rng, n: (rng.random((n, 20)) < 0.2, rng.random((n, 20)) < 0.235),
    }


def real(data: Store) -> dict[str, Draw]:
    cancer, digits = datasets.load_breast_cancer(), datasets.load_digits()
    table, mnist, cifar = _standardized(cancer.data), data.mnist, data.cifar10
    return {
        "MNIST, more 3s": problems.abundance(mnist, 3, 0.22),
        "MNIST, more 0s": problems.abundance(mnist, 0, 0.16),
        "MNIST, noise": _real(mnist.pixels, lambda rng, y: y + 0.06 * rng.normal(size=y.shape)),
        "MNIST, moved a pixel": _real(
            mnist.pixels, _part(np.s_[:70], lambda _, y: np.roll(y, 1, 1))
        ),
        "CIFAR-10, more frogs": problems.abundance(cifar, 6, 0.35),
        "CIFAR-10, contrast": _real(cifar.pixels, _affine(1.1, -0.047)),
        "digits, more 4s": problems.abundance(Images(digits.data, digits.target), 4, 0.17),
        "tumours, more malignant": problems.abundance(Images(table, cancer.target), 0, 0.2),
        "tumours, a column moved": _real(table, _part(np.s_[:, 4], _affine(shift=0.3))),
        "tumours, a column shuffled": _real(
            table, _part(np.s_[:60, 0], lambda rng, y: rng.permutation(y))
        ),
        "tumours in raw units": _real(cancer.data, _part(np.s_[:, 1], _affine(shift=2.2))),
    }
