"""The usual measures and tests of generative models, in NumPy."""

import numpy as np
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.metrics.pairwise import euclidean_distances, polynomial_kernel

# Those of the methods' authors.
_NEIGHBOUR, _CELLS, _FEWEST_IN_CELL = 3, 3, 20


def frechet_distance(a: np.ndarray, b: np.ndarray) -> float:
    """FID: the squared W_2 between the normal distributions fitted to two sets of features."""
    first, second = (
        np.linalg.qr(rows - rows.mean(axis=0, dtype=float), mode="r") / np.sqrt(len(rows) - 1)
        for rows in (a, b)
    )
    # The trace of the root of two covariances' product is the nuclear norm of their factors'.
    spreads = np.sum(first**2) + np.sum(second**2) - 2 * np.linalg.norm(first @ second.T, "nuc")
    return float(np.sum((a.mean(axis=0) - b.mean(axis=0)) ** 2) + spreads)


def _among_others(gram: np.ndarray) -> np.ndarray:
    return (gram.sum(axis=1, dtype=float) - gram.diagonal()) / (len(gram) - 1)


def unbiased_mmd(xx: np.ndarray, yy: np.ndarray, xy: np.ndarray) -> float:
    return float(_among_others(xx).mean() + _among_others(yy).mean() - 2 * xy.mean(dtype=float))


def kernel_inception_distance(x: np.ndarray, y: np.ndarray) -> float:
    """KID: the unbiased squared MMD under a cubic kernel (Bińkowski et al., 2018)."""
    x, y = x.astype(float), y.astype(float)
    return unbiased_mmd(polynomial_kernel(x), polynomial_kernel(y), polynomial_kernel(x, y))


def coverage(rows: np.ndarray, others: np.ndarray) -> float:
    """The share of `others` within a row's distance to its third neighbour.

    Of real `rows` it is precision, and of generated ones recall (Kynkäänniemi et al., 2019).
    """
    radii = np.partition(euclidean_distances(rows), _NEIGHBOUR, axis=1)[:, _NEIGHBOUR]
    return float(np.mean((euclidean_distances(others, rows) <= radii).any(axis=1)))


def relative_mmd(x: np.ndarray, a: np.ndarray, b: np.ndarray, widths: np.ndarray) -> list[float]:
    """For each Gaussian kernel a z-score, high if `a` is closer (Bounliphone et al., 2016)."""
    pairs = (a, a), (b, b), (x, a), (x, b)
    squares, scores = [euclidean_distances(*pair, squared=True) for pair in pairs], []
    for width in widths:
        aa, bb, xa, xb = (np.exp(own / np.float32(-2 * width**2)) for own in squares)
        within_a, within_b = _among_others(aa), _among_others(bb)
        of_x = xa.mean(axis=1) - xb.mean(axis=1)
        parts = of_x, within_a - xa.mean(axis=0), within_b - xb.mean(axis=0)
        error = 2 * np.sqrt(sum(part.var(ddof=1) / len(part) for part in parts))
        scores.append((within_b.mean() - within_a.mean() + 2 * of_x.mean()) / error)
    return scores


def data_copying(train: np.ndarray, held_out: np.ndarray, made: np.ndarray) -> float:
    """The p-value that generated rows are nearer to training rows than held-out ones are.

    It is the rank test of Meehan et al. (2020) within cells of k-means, scaled to variance 1.
    """
    cells = KMeans(_CELLS, random_state=0).fit(train)
    places, found = [cells.predict(rows) for rows in (held_out, made)], []
    for cell in range(_CELLS):
        samples = [rows[own == cell] for rows, own in zip((held_out, made), places, strict=True)]
        if min(map(len, samples)) >= _FEWEST_IN_CELL:
            gaps = [euclidean_distances(own, train[cells.labels_ == cell]) for own in samples]
            score = stats.ranksums(*(own.min(axis=1) for own in gaps)).statistic
            found.append((len(samples[0]), score))
    weights, scores = np.reshape(found, (-1, 2)).T
    return float(stats.norm.sf(weights @ scores / np.linalg.norm(weights))) if found else 1.0


def nearest_share(train: np.ndarray, held_out: np.ndarray, made: np.ndarray) -> float:
    """The p-value that the real rows nearest to generated ones are too often training rows."""
    nearest = np.unique(euclidean_distances(made, np.concatenate([train, held_out])).argmin(axis=1))
    sizes = len(train) + len(held_out), len(train), len(nearest)
    return float(stats.hypergeom.sf(np.sum(nearest < len(train)) - 1, *sizes))
