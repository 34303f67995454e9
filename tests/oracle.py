"""The KMS distance in float64 NumPy and SciPy. It shares no mathematics with the package."""

import jax
import numpy as np
from scipy.spatial.distance import cdist

from kms_jax._arrays.pytree import replace

# Each kernel less its value at 0. A constant changes no distance, and would cost digits.
FALLS = {
    "Gaussian": lambda r: np.expm1(-(r**2) / 2),
    "Laplace": lambda r: np.expm1(-r),
    "InverseMultiquadric": lambda r: np.expm1(-np.log1p(r**2) / 2),
}


def gram(name, bandwidth, a, b):
    return FALLS[name](cdist(a, b) / float(bandwidth))


def quantile_plan(x, y):
    """The pairs of rows, and their masses, that match two unweighted vectors by rank."""
    n, m = len(x), len(y)
    cuts = np.unique(np.r_[np.arange(n + 1) * m, np.arange(m + 1) * n])
    return np.argsort(x)[cuts[:-1] // m], np.argsort(y)[cuts[:-1] // n], np.diff(cuts) / (n * m)


def wasserstein(x, y):
    i, j, mass = quantile_plan(x, y)
    return np.sqrt(mass @ (x[i] - y[j]) ** 2)


def features(name, bandwidth, rows):
    if name == "Linear":
        return rows - np.median(rows, axis=0)
    matrix = gram(name, bandwidth, rows, rows)
    matrix -= matrix.mean(axis=0)
    values, vectors = np.linalg.eigh(matrix - matrix.mean(axis=1, keepdims=True))
    return vectors * np.sqrt(np.maximum(values, 0))


def climb(x, y, direction, first_step=2):
    """Bounds on the max-sliced distance between features: an ascent's, and its last plan's."""
    lower = 0.0
    for size in np.geomspace(first_step, 0.01, 25):
        direction = direction / (np.linalg.norm(direction) or 1)
        i, j, mass = quantile_plan(x @ direction, y @ direction)
        pairs = np.sqrt(mass)[:, None] * (x[i] - y[j])
        lower = max(lower, np.linalg.norm(pairs @ direction))
        rise = pairs.T @ (pairs @ direction)
        direction = direction + size * rise / (np.linalg.norm(rise) or 1)
    return lower, np.linalg.norm(pairs, 2)


def bracket(x, y):
    top = np.linalg.svd(np.vstack([x, y]), full_matrices=False)[2][:2]
    lower, upper = np.transpose([climb(x, y, own) for own in (x.mean(0) - y.mean(0), *top)])
    return lower.max(), upper.min()


def expansion(name, witness):
    """The points, less the witness's origin, their coefficients, and their inner products."""
    with jax.enable_x64():
        exact = jax.tree.map(lambda leaf: np.asarray(leaf, float), witness)
        exact = replace(exact, _origin=0 * exact._origin)
        points, weights = np.asarray(exact.points), np.asarray(exact.coefficients)
    if name == "Linear":
        return points, weights, weights.T @ points @ points.T @ weights
    # A radius lies in a column of its own, which is another for either side.
    left = right = points
    if points.shape[1] > witness._offsets.shape[1]:
        left, right = np.insert(points, -1, 0, axis=1), np.pad(points, ((0, 0), (0, 1)))
    among, sums = gram(name, witness.kernel.bandwidth, left, right), weights.sum(axis=0)
    return points, weights, weights.T @ among @ weights + np.multiply.outer(sums, sums)


def judge_witness(name, witness, x, y):
    """The witness's norm, and the distance along it, from its points and coefficients alone."""
    origin = np.asarray(witness._origin, float).sum(axis=0)
    points, weights, squared = expansion(name, witness)
    if name == "Linear":
        centre = np.median(x, axis=0)
        return np.linalg.norm(points), wasserstein(
            *((z - centre) @ points[0] * weights for z in (x, y))
        )
    rows = (np.pad(z - origin, ((0, 0), (0, points.shape[1] - z.shape[1]))) for z in (x, y))
    values = (gram(name, witness.kernel.bandwidth, z, points) @ weights for z in rows)
    return np.sqrt(max(squared, 0)), wasserstein(*values)
