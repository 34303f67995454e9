"""Which ingredients go into the pooled test."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._arrays.sizes import padded_size, padded_width
from kms_jax._compiling.padding import stack_padded
from kms_jax._kernels.kernels import Linear
from kms_jax._two_sample.pooled.geometry import Geometry, sample_size
from kms_jax._two_sample.pooled.ingredients.column import EachColumn
from kms_jax._two_sample.pooled.ingredients.density import Density
from kms_jax._two_sample.pooled.ingredients.local import Local
from kms_jax._two_sample.pooled.ingredients.mean import Mean
from kms_jax._two_sample.pooled.ingredients.novelty import Novelty
from kms_jax._two_sample.pooled.ingredients.protocol import Ingredients
from kms_jax._two_sample.pooled.ingredients.relation import Relation
from kms_jax._two_sample.pooled.ingredients.spread import Covariance, Spread
from kms_jax._two_sample.pooled.ingredients.value import Value
from kms_jax._two_sample.pooled.ingredients.whitened import Detail, Whitened
from kms_jax._two_sample.result import Outcome


@pytree_dataclass
class Recipe:
    """The ingredients for arrays. A caller who knows more of the columns brings a subclass."""

    def fit(self, geometry: Geometry, rows: Array, among: Array, count: Array) -> Ingredients:
        """Fits them to the first block of rows, of which `count` are not padding.

        `among` has the landmarks' own `Block.to_landmarks`.
        """
        found: Ingredients = {"mean": Mean(), "whitened": Whitened()}
        found |= {"spread": Spread(), "covariance": Covariance()}
        # A linear function cannot say how central a row is.
        found |= {} if isinstance(geometry.kernel, Linear) else {"density": Density()}
        # A kernel with no open setting is the only one that the test may use.
        if geometry.widths is None:
            return found
        found |= {"local": Local.fit(geometry, among), "detail": Detail(), "novelty": Novelty()}
        return found | self.fit_columns(geometry, rows, count)

    def columns(self, dimension: int) -> tuple[Array, Array]:
        """[d] the variable that each column belongs to, and whether it is a measurement."""
        return jnp.arange(dimension), jnp.ones(dimension, bool)

    def fit_columns(self, geometry: Geometry, rows: Array, count: Array) -> Ingredients:
        sample, (variables, is_measured) = rows[: sample_size(rows)], self.columns(rows.shape[1])
        present = (jnp.arange(len(sample)) < count).astype(rows.dtype)
        relation = Relation.fit(geometry.scaler(sample), present, variables, is_measured)
        return {"column": EachColumn(is_measured), "relation": relation}

    def odds(self, name: str) -> float:
        """A factor on the prior odds of one ingredient."""
        return 1.0

    def wanted(self, outcome: Outcome, ingredients: Ingredients) -> Outcome:
        """The parts of the outcome to return. Those that it drops are never computed."""
        return outcome._replace(details={})


FOR_ARRAYS = Recipe()


# Against their own odds, how much the ingredients count in a table. Its rows have no fine
# structure to speak of, and its faults are mostly in single columns and their relations.
_ODDS = {"mean": 5.0, "whitened": 1.5, "column": 3.0, "relation": 6.0, "value": 1.0, "strata": 1.5}
_OTHER_ODDS = 0.2


@pytree_dataclass
class TableRecipe(Recipe):
    # [d] the table's column that each came from, and whether it is a measurement or a flag.
    sources: Any
    is_measured: Any
    cells: Value

    @classmethod
    def padded(cls, sources: Any, is_measured: Any, cells: Sequence[Any]) -> Self:
        """As the test pads the columns, and with cells of no weight up to a usual count."""
        width = padded_width(len(sources))
        count = padded_size(len(cells[0]), min(4 * width, 256))
        sources, is_measured = (stack_padded([own], (width,)) for own in (sources, is_measured))
        return cls(sources, is_measured, Value(*(stack_padded([c], (count,)) for c in cells)))

    def columns(self, dimension: int) -> tuple[Array, Array]:
        return self.sources, self.is_measured

    def fit_columns(self, geometry: Geometry, rows: Array, count: Array) -> Ingredients:
        return super().fit_columns(geometry, rows, count) | {"value": self.cells}

    def odds(self, name: str) -> float:
        return _ODDS.get(name, _OTHER_ODDS)

    def wanted(self, outcome: Outcome, ingredients: Ingredients) -> Outcome:
        relation: Any = ingredients["relation"]
        relations = relation.columns, relation.coefficients, relation.priors
        return outcome._replace(details=outcome.details | {"relations": relations})


@pytree_dataclass
class ColumnsRecipe(TableRecipe):
    """Only the evidence on single columns, for when another test gives the verdict."""

    def fit(self, geometry: Geometry, rows: Array, among: Array, count: Array) -> Ingredients:
        return self.fit_columns(geometry, rows, count)

    def wanted(self, outcome: Outcome, ingredients: Ingredients) -> Outcome:
        return super().wanted(outcome, ingredients)._replace(result=None)
