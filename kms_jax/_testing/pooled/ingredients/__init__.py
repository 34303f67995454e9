"""The ingredients of the pooled test, one to a file. `protocol.py` says what an ingredient is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.sizes import padded_size
from kms_jax._boundary.padding import stack_padded
from kms_jax._kernels.kernels import Linear
from kms_jax._testing.pooled.geometry import Geometry, sample_size
from kms_jax._testing.pooled.ingredients.column import Column
from kms_jax._testing.pooled.ingredients.density import Density
from kms_jax._testing.pooled.ingredients.local import Local
from kms_jax._testing.pooled.ingredients.mean import Mean
from kms_jax._testing.pooled.ingredients.novelty import Novelty
from kms_jax._testing.pooled.ingredients.protocol import Ingredient
from kms_jax._testing.pooled.ingredients.relation import Relation
from kms_jax._testing.pooled.ingredients.spread import Covariance, Spread
from kms_jax._testing.pooled.ingredients.value import Value
from kms_jax._testing.pooled.ingredients.whitened import Detail, Whitened


class Layout(NamedTuple):
    """What the columns of an encoded table mean."""

    # [d] the table's column that each came from, and whether it is a measurement or a flag.
    sources: Array
    is_measured: Array
    cells: Value

    def padded(self, width: int) -> "Layout":
        """With empty columns up to `width`, and cells of no weight up to one of a few counts."""
        count = padded_size(len(self.cells.odds), min(4 * width, 256))
        cells = jax.tree.map(lambda field: stack_padded([field], (count,)), self.cells)
        return Layout(
            stack_padded([self.sources], (width,)),
            stack_padded([self.is_measured], (width,)),
            cells,
        )


# Against their own odds, how much the ingredients count in a table. Its rows have no fine
# structure to speak of, and its faults are mostly in single columns and their relations.
TABLE_ODDS = {"mean": 5.0, "whitened": 1.5, "column": 3.0, "relation": 6.0, "value": 1.0}
OTHER_TABLE_ODDS = 0.2


def fit_ingredients(
    geometry: Geometry,
    rows: Array,
    among: Array,
    count: Array,
    layout: Layout | None,
    *,
    only_findings: bool,
) -> dict[str, Ingredient]:
    """All that apply, fitted to the first block of rows, of which `count` are not padding.

    `among` has the landmarks' own `Block.to_landmarks`.
    """
    found: dict[str, Ingredient] = {}
    if not only_findings:
        found |= {
            "mean": Mean(),
            "whitened": Whitened(),
            "spread": Spread(),
            "covariance": Covariance(),
        }
        # A linear function cannot say how central a row is.
        found |= {} if isinstance(geometry.kernel, Linear) else {"density": Density()}
        # A kernel with no open setting is the only one that the test may use.
        if geometry.widths is None:
            return found
        found |= {"local": Local.fit(geometry, among), "detail": Detail(), "novelty": Novelty()}
    sample, dimension = rows[: sample_size(rows)], rows.shape[1]
    sources, is_measured = (
        layout[:2] if layout else (jnp.arange(dimension), jnp.ones(dimension, bool))
    )
    present = (jnp.arange(len(sample)) < count).astype(rows.dtype)
    found["column"] = Column(is_measured)
    found["relation"] = Relation.fit(geometry.ruler(sample), present, sources, is_measured)
    return found | ({"value": layout.cells} if layout else {})
