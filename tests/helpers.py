"""Data and independent answers. Most tests use one shape, so that they share compiled programs."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

import kms_jax as kms
from kms_jax._lazy import LazyModule

KEY = jax.random.key(0)
N, M, D = 24, 18, 3
SEEDS = st.integers(0, 2**31)

# `sqrt_sdr` is from an interior point method, and `best_known_kms2` the best of 2,000 ascents.
REFERENCE = json.loads((Path(__file__).parent / "data" / "small_problems.json").read_text())


# Only the tests that use one of these need it.
cvxpy, nbclient, nbformat, openpyxl, ot, pl = map(
    LazyModule, ["cvxpy", "nbclient", "nbformat", "openpyxl", "ot", "polars"]
)


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def optimized_jit(function):
    """For thousands of trials, which gain more from optimised code than compiling it costs."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})


def reference_kernel(problem):
    return kms.Linear() if problem["kernel"] == "linear" else kms.Gaussian(problem["bandwidth"])


def pair(seed=0, shift=0.0, scale=1.0, n=N, m=M, d=D):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)), shift + scale * rng.normal(size=(m, d))


def median_bandwidth(x, y):
    return np.median(pdist(np.vstack([x, y])))


def gaussian_gram(x, y, bandwidth):
    return np.exp(-cdist(x, y, "sqeuclidean") / (2 * float(bandwidth) ** 2))


def mmd(x, y, bandwidth):
    xx, yy, xy = (gaussian_gram(a, b, bandwidth).mean() for a, b in [(x, x), (y, y), (x, y)])
    return np.sqrt(xx + yy - 2 * xy)


def line_distance(x, y, p=2, a=None, b=None):
    """From the two quantile functions. `test_line.py` holds it against POT."""
    samples = [np.asarray(own, float) for own in (x, y)]
    weights = [
        np.ones(len(z)) if w is None else np.float64(w)
        for z, w in zip(samples, (a, b), strict=True)
    ]
    ends = [np.cumsum(w[np.argsort(z)]) / w.sum() for z, w in zip(samples, weights, strict=True)]
    cuts = np.unique(np.minimum(np.concatenate([[0], *ends]), min(own[-1] for own in ends)))
    x, y = (
        np.sort(z)[np.searchsorted(own, cuts[1:])] for z, own in zip(samples, ends, strict=True)
    )
    return (np.diff(cuts) @ np.abs(x - y) ** p) ** (1 / p)


def rkhs_norm(witness):
    coefficients = np.asarray(witness.coefficients, float)
    gram = np.asarray(witness.kernel(witness.points, witness.points), float)
    return np.sqrt(coefficients @ gram @ coefficients)


def approx(expected, **tolerances):
    """`pytest.approx`, which takes no JAX array."""
    return pytest.approx(float(expected), **tolerances)
