"""Notices when a table's neighbouring rows are alike, as those of a time series are."""

import math

import numpy as np

from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.encoding import Encoded
from kms_jax._tools.tables.selection import Selection

# Independent rows get a note less often than this, and a weaker correlation is not worth one.
_FALSE_FINDING, _NEGLIGIBLE = 1e-4, 0.1
# So many rows measure a correlation to within 0.01.
_MAX_ROWS = 20_000
# The suggested blocks leave each sample so many to permute.
_FEWEST_BLOCKS = 8


def serial_notes(dataset: Dataset, encoded: Encoded, selection: Selection) -> list[str]:
    if dataset.clusters is not None or dataset.strata is not None:
        return []

    samples = [
        sample[:_MAX_ROWS] - sample[:_MAX_ROWS].mean(axis=0)
        for sample in np.split(encoded.rows, [dataset.n])
    ]
    products = np.concatenate([sample[1:] * sample[:-1] for sample in samples])
    squares = sum(np.sum(sample**2, axis=0) for sample in samples) + 1e-6
    correlations = products.sum(axis=0) / squares
    # Scaled by the products themselves, two rare flags in a row are no surprise.
    z = products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-6)
    chance = math.sqrt(2 * math.log(len(z) / _FALSE_FINDING))
    correlations = np.where(z > chance, correlations, 0)
    column = int(np.argmax(correlations))
    if (correlation := float(correlations[column])) < _NEGLIGIBLE:
        return []
    longest = max(min(map(len, dataset.row_numbers)) // _FEWEST_BLOCKS, 2)
    block_size = min(math.ceil(20 * correlation / max(1 - correlation, 1e-3)), longest)
    return [
        f"Neighbouring rows are alike: {dataset.variables[encoded.sources[column]].name!r} has a "
        f"correlation of {correlation:.2f} from one to the next. Sorting does no harm, but for a "
        f"time series or repeated measures the p-values are too small: pass "
        f"{selection.option('block_size', block_size)}, or {selection.option('clusters')} with a "
        "column."
    ]
