"""How much two samples differ: the share of rows that would have to change (total variation).

For any set `A`, `P(x in A) - P(y in A)` is at most the total variation. Here `A` is where a
classifier favours x. Each row is judged by one that never saw it, so that difference is measured
without bias, and can be bounded from below.
"""

import dataclasses

import numpy as np

from kms_jax._tools.changes.sides import Sides

# Of `alpha`. The rest is for the folds, which are not quite independent.
_SPENT = 0.8


@dataclasses.dataclass(frozen=True)
class Effect:
    """The share of rows that differ: the total variation between the two distributions.

    Attributes:
        value: As measured on held-out rows, or as a changed column shows it, if that is more. It
            errs low, as no classifier is perfect.
        lower: The true share is at least this, with confidence `1 - alpha`. It is 0 unless the
            test rejects.
    """

    value: float
    lower: float


def _margin(share: float, variance: float, num_blocks: float, alpha: float) -> tuple[float, float]:
    """How far below `share` the true one may be, and its variance with one contrary block more.

    It is the bound of Clopper and Pearson, for as many independent rows as have that variance.
    """
    from scipy.special import betaincinv, ndtri, stdtrit

    variance += num_blocks**-2
    shrunk = (share * num_blocks + 1) / (num_blocks + 2)
    count = shrunk * (1 - shrunk) / variance * (ndtri(alpha) / stdtrit(num_blocks - 1, alpha)) ** 2
    lowest = betaincinv(count * share, count * (1 - share) + 1, alpha) if share > 0 else 0
    return share - lowest, variance


def measure_effect(inside: np.ndarray, folds: np.ndarray, sides: Sides, alpha: float) -> Effect:
    """`inside` says which pooled rows are in the set, which each fold has chosen anew."""
    balanced = sides.weights_within(folds)
    x_share, y_share = sides.means(inside, balanced)
    value = max(x_share - y_share, 0.0)
    margins, variances, deviations = [], [], []
    # The difference is lowest where x has least of the set, and y has least of the rest.
    for side, hits, share in ((sides.in_x, inside, x_share), (~sides.in_x, ~inside, 1 - y_share)):
        weights = balanced * side
        inverse = float(np.sum(np.bincount(sides.blocks, weights) ** 2))
        if not 0 < inverse < 2 / 3:
            return Effect(value, 0.0)
        num_blocks = 1 / inverse
        deviations.append(np.bincount(sides.blocks, weights * (hits - share)))
        variance = float(deviations[-1] @ deviations[-1]) * num_blocks / (num_blocks - 1)
        margin, variance = _margin(share, variance, num_blocks, min(_SPENT * alpha, 0.49))
        margins.append(margin)
        variances.append(variance)
    # The two margins combine as standard errors do. Only pairs are correlated.
    correlation = deviations[0] @ deviations[1] / np.sqrt(np.prod(variances))
    margin = np.sqrt(np.sum(np.square(margins)) + 2 * correlation * np.prod(margins))
    return Effect(value, max(value - float(margin), 0.0))
