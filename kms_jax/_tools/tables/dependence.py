"""Notices when a table's neighbouring rows are alike, as those of a time series are."""

import math
import statistics
from collections.abc import Sequence

import numpy as np

from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.encoding import Encoded
from kms_jax._tools.tables.selection import Selection

# Independent rows get a note less often than this, and a weaker correlation is not worth one.
_FALSE_FINDING, _NEGLIGIBLE = 1e-4, 0.1
# So many rows measure a correlation to within 0.01.
_MAX_ROWS = 20_000
# The suggested blocks leave the two largest samples so many to permute.
_FEWEST_BLOCKS = 8


def serial_notes(
    dataset: Dataset, encoded: Encoded, samples: Sequence[np.ndarray], selection: Selection
) -> list[str]:
    """Within each sample's rows, as a file that is sorted by group says nothing of dependence."""
    if dataset.clusters is not None or dataset.strata is not None:
        return []
    sums, squares, variances = np.zeros((3, len(encoded.sources)))
    for places in samples:
        rows = encoded.rows[places[:_MAX_ROWS]]
        rows -= rows.mean(axis=0, dtype=float)
        products = rows[1:] * rows[:-1]
        # Centring has taken one mean square from the products' sum.
        sums += products.sum(axis=0) + np.mean(rows**2, axis=0)
        squares += np.sum(rows**2, axis=0)
        # Scaled by the products themselves, two rare flags in a row are no surprise.
        variances += np.sum(products**2, axis=0)
    chance = -statistics.NormalDist().inv_cdf(_FALSE_FINDING / len(sums))
    correlations = np.where(sums > chance * np.sqrt(variances), sums / (squares + 1e-6), 0)
    column = int(np.argmax(correlations))
    if (correlation := min(float(correlations[column]), 1)) < _NEGLIGIBLE:
        return []
    longest = max(sorted(map(len, samples))[-2] // _FEWEST_BLOCKS, 2)
    block_size = min(math.ceil(20 * correlation / max(1 - correlation, 1e-3)), longest)
    return [
        f"Neighbouring rows are alike: {dataset.variables[encoded.sources[column]].name!r} has a "
        f"correlation of {correlation:.2f} between neighbours. Sorting does no harm, but for a "
        f"time series or repeated measures the p-values are too small: pass "
        f"{selection.option('block_size', block_size)}, or {selection.option('clusters')} with a "
        "column."
    ]
