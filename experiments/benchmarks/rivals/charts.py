"""Two classical control charts. Each gives a function from a stream to its statistic."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

Chart = Callable[[np.ndarray], np.ndarray]


def weighted_chart(reference: np.ndarray, weight: float = 0.1) -> Chart:
    """The exponentially weighted mean's squared Mahalanobis distance (Lowry et al., 1992)."""
    mean, deviation = reference.mean(axis=0), reference.std(axis=0)
    precision = np.linalg.pinv(np.corrcoef(reference.T), 1e-12, hermitian=True)

    def chart(stream: np.ndarray) -> np.ndarray:
        smooth = lfilter([weight], [1, weight - 1], (stream - mean) / deviation, axis=0)
        return np.sum(smooth @ precision * smooth, axis=1)

    return chart


def hotelling_chart(reference: np.ndarray) -> Chart:
    """Each row's own squared Mahalanobis distance (Hotelling, 1947)."""
    return weighted_chart(reference, 1)
