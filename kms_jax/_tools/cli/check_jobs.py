"""The jobs of `kms-jax check`. Each holds a device's answers against closed forms or float64."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.stats import binom, norm

import kms_jax as kms

# More trials would show a smaller excess of false findings, and take longer.
_ALPHA, _TRIALS, _PERMUTATIONS = 0.05, 200, 99
# A sound device misses a limit on a random quantity this often.
_CHANCE = 1e-4
_MOST_MISSES = binom.isf(_CHANCE, _TRIALS, _ALPHA) / _TRIALS
# What docs/numerics.md allows for a witness's norm, and for a distance that is well resolved.
_ROUNDING = 1e-4
# Its length is 5, which is also the distance under the linear kernel.
_SHIFT = np.array([3.0, 4.0, *[0] * 10])


class Measure(NamedTuple):
    """A quantity, which must lie between 0 and `limit`."""

    name: str
    value: Any
    limit: Any


def _on_device(*samples: np.ndarray) -> Any:
    return jax.device_put([sample.astype(np.float32) for sample in samples], jax.devices()[0])


def _error(found: Any, truth: Any) -> float:
    return float(np.max(np.abs(np.asarray(found, float) - truth)) / np.max(np.abs(truth)))


def _shifted(rng: Generator, count: int = 60) -> Any:
    """Under the linear kernel, these samples are exactly `|_SHIFT| = 5` apart."""
    x = rng.normal(size=(count, len(_SHIFT)))
    return _on_device(x, x + _SHIFT)


def _in_float64(witness: Any, x: Array, y: Array) -> tuple[Any, Any]:
    """The inner products of witnesses under the Gaussian kernel, and the distances along them."""
    points, weights = np.asarray(witness.points, float), np.asarray(witness.coefficients, float)

    def values(rows: Any) -> np.ndarray:
        squares = cdist(np.asarray(rows, float), points, "sqeuclidean")
        return np.exp(-squares / (2 * float(witness.kernel.bandwidth) ** 2)) @ weights

    gaps = np.sort(values(x), axis=0) - np.sort(values(y), axis=0)
    return weights.T @ values(points), np.sqrt(np.mean(gaps**2, axis=0))


def kernels(rng: Generator, key: Array) -> Iterator[Measure]:
    r = np.geomspace(1e-4, 3, 200).astype(np.float32).astype(float)
    rows, origin = _on_device(r[:, None], np.zeros((1, 1)))
    s = np.sqrt(3) * r
    for kernel, truth in (
        (kms.Gaussian(1.0), np.exp(-(r**2) / 2)),
        (kms.Laplace(1.0), np.exp(-r)),
        (kms.Matern(1.0), (1 + s) * np.exp(-s)),
        (kms.InverseMultiquadric(1.0), 1 / np.sqrt(1 + r**2)),
    ):
        # Near 0, a distance rests on the digits of the kernel's gap to 1.
        gaps = np.asarray(jax.jit(kernel.variation)(rows, origin))[:, 0] / (truth - 1)
        error = max(_error(kernel(rows, origin)[:, 0], truth), _error(gaps, 1))
        yield Measure(f"error of {type(kernel).__name__}", error, 16 * np.finfo(np.float32).eps)


def distance(rng: Generator, key: Array) -> Iterator[Measure]:
    rows = rng.normal(size=(200, 12))
    for name, others, rank in (
        ("different samples", 1.5 * rng.normal(size=rows.shape), None),
        ("near copies", rows + 0.01 * rng.normal(size=rows.shape), None),
        ("300 landmarks", 1.5 * rng.normal(size=rows.shape), 300),
    ):
        x, y = _on_device(rows, others)
        found = kms.distance(x, y, key=key, rank=rank)
        square, along = _in_float64(found.witness, x, y)
        yield Measure(f"witness's norm, {name}", np.sqrt(square), 1 + _ROUNDING)
        # The allowance for rounding may take a little from the distance, but never adds to it.
        yield Measure(f"value over float64's, {name}", float(found.value) / along, 1 + _ROUNDING)
        yield Measure(f"error, {name}", _error(found.value, along), 0.01)
    strays = [leaf for leaf in jax.tree.leaves(found) if leaf.devices() != x.devices()]
    yield Measure("results on another device", len(strays), 0)


def gradient(rng: Generator, key: Array) -> Iterator[Measure]:
    x, y = _shifted(rng)
    value, by_y = jax.value_and_grad(lambda y: kms.distance(x, y, kernel=kms.Linear()).value)(y)
    yield Measure("error of the distance", _error(value, 5), _ROUNDING)
    yield Measure("error of its gradient", _error(by_y, _SHIFT / 5 / len(y)), 0.01)


def certify(rng: Generator, key: Array) -> Iterator[Measure]:
    found = kms.certify(*_shifted(rng), kernel=jax.numpy.dot, key=key)
    yield Measure("lower over the truth, own kernel", float(found.lower) / 5, 1)
    yield Measure("the truth over upper", 5 / float(found.upper), 1)
    yield Measure("width over the truth", float(found.upper - found.lower) / 5, 0.01)


def estimate(rng: Generator, key: Array) -> Iterator[Measure]:
    ends = []
    for trial_key in jax.random.split(key, _TRIALS):
        x, y = rng.normal(size=(2, 100, len(_SHIFT)))
        found = kms.estimate(*_on_device(x, y + _SHIFT), key=trial_key, kernel=kms.Linear())
        ends.append(jax.device_get((found.lower, found.value, found.upper)))
    lower, value, upper = np.transpose(ends)
    yield Measure("intervals that miss", np.mean(~((lower <= 5) & (upper >= 5))), _MOST_MISSES)
    yield Measure("error of the mean estimate", _error(value.mean(), 5), 0.02)


def _bells(gap: float, bandwidth: float) -> float:
    """The distance between two points under the Gaussian kernel."""
    return float(np.sqrt(2 - 2 * np.exp(-(gap**2) / (2 * bandwidth**2))))


def many_rows(rng: Generator, key: Array) -> Iterator[Measure]:
    # A quarter of y has moved by 5, so the distance is half of that between two points.
    x, y = np.zeros((2, 20_000, len(_SHIFT)))
    y[rng.permutation(len(y))[: len(y) // 4]] = _SHIFT
    x, y = (rows + 1e-3 * rng.normal(size=rows.shape) for rows in (x, y))
    options: dict[str, Any] = {"key": key, "kernel": kms.Gaussian(4.0), "rank": 32}
    found, truth = kms.estimate(*_on_device(x, y), **options), _bells(5, 4) / 2
    yield Measure("error of the estimate", _error(found.value, truth), 0.01)
    yield Measure("lower over the truth", float(found.lower) / truth, 1)
    yield Measure("the truth over upper", truth / float(found.upper), 1)
    from_host = kms.estimate(np.float32(x), np.float32(y), **options)
    yield Measure("from NumPy, off the device's", _error(from_host.value, found.value), 1e-3)
    # The first blocks of rows alone would miss this.
    x, y = rng.normal(size=(2, 20_000, len(_SHIFT)))
    test = kms.two_sample_test(*_on_device(x, y + 0.016 * _SHIFT), key=key, rank=32)
    yield Measure("p-value of a faint shift", float(test.pvalue), 0.01)


def witnesses(rng: Generator, key: Array) -> Iterator[Measure]:
    x, y = rng.normal(size=(2, 60, len(_SHIFT)))
    x, y = _on_device(x, 1.5 * y + _SHIFT)
    found = kms.distance(x, y, key=key, num_witnesses=3)
    products, along = _in_float64(found.witnesses, x, y)
    yield Measure("error of three witnesses' products", _error(products, np.eye(3)), 0.01)
    yield Measure("error of their distances", _error(found.values, along), 0.01)


def relative(rng: Generator, key: Array) -> Iterator[Measure]:
    real, a, b = rng.normal(size=(3, 400, len(_SHIFT)))
    samples = _on_device(real, a + _SHIFT, b + 2 * _SHIFT)
    found = kms.relative_test(*samples, key=key, kernel=kms.Linear())
    # Its standard error is 0.07, or 0.014 of the difference.
    yield Measure("error of the difference", _error(found.difference, 5), 0.07)
    yield Measure("p-value of a plain lead", float(found.pvalue), _CHANCE)


def copies(rng: Generator, key: Array) -> Iterator[Measure]:
    train, held_out, made = rng.normal(size=(3, 300, len(_SHIFT)))
    made[:30] = train[100:130] + 1e-3 * rng.normal(size=(30, len(_SHIFT)))
    found = jax.device_get(kms.copy_test(*_on_device(train, held_out, made), key=key))
    gaps = cdist(made, train)
    yield Measure(
        "error of the nearest rows", _error(gaps[range(300), found.nearest], gaps.min(1)), _ROUNDING
    )
    yield Measure("p-value of 30 copies", found.pvalue, 0.01)
    yield Measure("copies that are not named", np.sum(~found.is_copy[:30]), 0)


def compare(rng: Generator, key: Array) -> Iterator[Measure]:
    def table(shift: float) -> dict[str, np.ndarray]:
        numbers = {"moved": rng.normal(shift, 1, 400), "still": rng.normal(size=400)}
        return numbers | {"kind": rng.choice(["a", "b", "c"], 400)}

    found = kms.compare(table(0), table(2), key=key)
    yield Measure("p-value of a plain shift", found.pvalue, 0.01)
    yield Measure(
        "columns named before the moved one", [c.name for c in found.columns].index("moved"), 0
    )
    # Two normal distributions at this gap differ in a share of 0.68.
    yield Measure(
        "error of the share that differs", _error(found.effect.value, 2 * norm.cdf(1) - 1), 0.2
    )


def level_and_power(method: str, rng: Generator, key: Array) -> Iterator[Measure]:
    test = functools.partial(kms.two_sample_test, method=method, num_permutations=_PERMUTATIONS)

    def pvalue(key: Array, shift: Any) -> float:
        x, y = rng.normal(size=(2, 30, len(_SHIFT)))
        return float(test(*_on_device(x, y + shift), key=key).pvalue)

    pvalues = np.array([pvalue(trial_key, 0) for trial_key in jax.random.split(key, _TRIALS)])
    yield Measure("level at 0.05", np.mean(~(pvalues > _ALPHA + 1e-6)), _MOST_MISSES)
    # Null p-values are uniform, with a variance of 1 / 12.
    margin = norm.isf(_CHANCE / 2) / np.sqrt(12 * _TRIALS)
    yield Measure("mean p-value, off 0.505", abs(pvalues.mean() - 0.505), margin)
    yield Measure("p-value of a plain shift", pvalue(key, _SHIFT), _ALPHA)


def large_test(rng: Generator, key: Array) -> Iterator[Measure]:
    x, y = rng.normal(size=(2, 1000, 64))
    found = kms.two_sample_test(*_on_device(x, 1.05 * y), key=key)
    yield Measure("p-value of a 5% wider sample", float(found.pvalue), 0.01)


def _mean_gap(x: Array, y: Array) -> Array:
    return abs(x.mean() - y.mean())


def permutations(rng: Generator, key: Array) -> Iterator[Measure]:
    # Of the 70 ways to halve eight numbers, two part them fully.
    samples, truth, count = _on_device(np.arange(4), np.arange(4, 8)), 2 / 70, 9999
    test = functools.partial(kms.permutation_test, _mean_gap, *samples, num_permutations=count)
    small, large = (float(test(key=key, batch_size=size).pvalue) for size in (7, None))
    margin = norm.isf(_CHANCE / 2) * np.sqrt(truth * (1 - truth) / count)
    yield Measure("p-value, off the exact one", abs(large - truth), margin)
    yield Measure("p-value, off another batch size's", abs(large - small), 0)


def pipeline(rng: Generator, key: Array) -> Iterator[Measure]:
    options: dict[str, Any] = {"kernel": kms.Linear(), "num_permutations": 19, "batch_size": 20}
    solver = kms.sdr.MirrorAscent(max_steps=100)
    found = kms.two_sample_test(
        *_shifted(rng, 12), key=key, method="refit", solver=solver, **options
    )
    yield Measure("error of the paper's solver", _error(found.statistic, 5), 0.01)
    yield Measure("p-value of a plain shift", float(found.pvalue), _ALPHA + 1e-6)


def monitor(rng: Generator, key: Array) -> Iterator[Measure]:
    reference, stream = rng.normal(size=(2, 2000, len(_SHIFT)))
    stream[-50:] += _SHIFT
    detector = kms.monitor.calibrate(reference, key=key, window=20, run_length=200)
    alarms = np.asarray(detector.run(*_on_device(stream)).alarm)
    # Ten are due. The reference's own noise can double that, before chance adds to it.
    yield Measure("false alarms in 1,950 rows", alarms[:-50].sum(), 40)
    yield Measure("missed changes", not alarms[-50:].any(), 0)


JOBS: dict[str, Callable[[Generator, Array], Iterator[Measure]]] = {
    "kernels": kernels,
    "distance": distance,
    "gradient": gradient,
    "certify": certify,
    "estimate": estimate,
    "many_rows": many_rows,
    "witnesses": witnesses,
    "relative": relative,
    "copies": copies,
    "compare": compare,
    "pooled": functools.partial(level_and_power, "pooled"),
    "large_test": large_test,
    "split": functools.partial(level_and_power, "split"),
    "refit": functools.partial(level_and_power, "refit"),
    "permutations": permutations,
    "pipeline": pipeline,
    "monitor": monitor,
}
