"""Encodes a column of vectors in its own geometry: moved, turned and scaled only as a whole."""

import numpy as np

from kms_jax._tools.tables.variables import Variable

# No vector counts as further from the centre than this many times what most stay within.
_REACH, _MOST = 4, 0.9
# Of the largest. An axis with less holds mostly rounding error.
_NEGLIGIBLE_VARIANCE = 1e-10


def centred(variable: Variable) -> np.ndarray:
    """[rows, k] less their median, which a missing vector takes."""
    assert variable.vectors is not None
    present = ~np.isnan(variable.values)
    centre = np.median(variable.vectors[present], axis=0) if present.any() else 0
    return (variable.vectors - centre) * present[:, None]


def scaled(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors, weighing as one column, and the smaller of their two matrices of products."""
    vectors = vectors / (np.abs(vectors).max() or 1)
    vectors -= vectors.mean(axis=0)
    products = vectors.T @ vectors if vectors.shape[1] <= len(vectors) else vectors @ vectors.T
    # They then add as much noise to the distances between rows as one standardised column does.
    size = np.linalg.norm(products) / len(vectors) or 1
    return vectors / np.sqrt(size), products / size


def principal_axes(variable: Variable) -> np.ndarray:
    """[rows, axes] centred and scaled, with the largest axis first and far rows drawn in."""
    vectors = centred(variable)
    vectors /= np.abs(vectors).max() or 1
    radii = np.linalg.norm(vectors, axis=1)
    if radii.any():
        reach = _REACH * np.quantile(radii[radii > 0], _MOST)
        vectors *= (reach / np.maximum(radii, reach))[:, None]
    vectors, products = scaled(vectors)
    variances, axes = (part[..., ::-1] for part in np.linalg.eigh(products))
    count = max(int(np.sum(variances > _NEGLIGIBLE_VARIANCE * variances[0])), 1)
    if len(axes) == vectors.shape[1]:
        return vectors @ axes[:, :count]
    return axes[:, :count] * np.sqrt(np.abs(variances[:count]))
