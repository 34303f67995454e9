"""What a table brings to the pooled test: its columns' meaning, its cells, and its own odds."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._arrays.sizes import padded_size, padded_width
from kms_jax._boundary.padding import stack_padded
from kms_jax._testing.pooled.geometry import Geometry
from kms_jax._testing.pooled.ingredients.protocol import Ingredients
from kms_jax._testing.pooled.recipe import Recipe
from kms_jax._testing.result import Outcome
from kms_jax._tools.changes.value import Value
from kms_jax._tools.tables import encoding
from kms_jax._tools.tables.dataset import Dataset
from kms_jax._tools.tables.ties import without_rounding
from kms_jax._tools.tables.value_cells import Cell, CellKind, choose_cells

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


class RankedTable(NamedTuple):
    """A data set with its columns encoded by rank, and the cells to test in them."""

    dataset: Dataset
    encoded: encoding.Encoded
    cells: list[Cell]
    is_measured: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> "RankedTable":
        variables = list(map(without_rounding, dataset.variables))
        encoded = encoding.ranked(dataset := dataclasses.replace(dataset, variables=variables))
        rows, has_order = encoded.rows, np.array([v.spellings is None for v in variables])
        has_middle = ((rows > rows.min(axis=0)) & (rows < rows.max(axis=0))).any(axis=0)
        is_measured = encoded.is_number & has_order[encoded.sources] & has_middle
        return cls(dataset, encoded, choose_cells(dataset, encoded), is_measured)

    def take(self, samples: Sequence[np.ndarray]) -> "RankedTable":
        """The table whose two samples are these rows."""
        encoded = self.encoded._replace(rows=self.encoded.rows[np.concatenate(samples)])
        return self._replace(dataset=self.dataset.take(samples), encoded=encoded)

    def recipe(self, kind: type[TableRecipe]) -> TableRecipe:
        """Padded as the test pads the columns, and with cells of no weight up to a usual count."""
        sources, width = self.encoded.sources.astype(np.int32), padded_width(len(self.is_measured))
        columns = np.array([cell.column for cell in self.cells], np.int32)
        low, high, odds = np.array([cell[2:] for cell in self.cells], np.float32).reshape(-1, 3).T
        is_category = np.array([cell.kind is CellKind.CATEGORY for cell in self.cells], bool)
        # Groups count from 1, as padding is 0.
        fields = columns, low, high, odds, (1 + sources[columns]) * is_category
        count = padded_size(len(self.cells), min(4 * width, 256))
        cells = Value(*(stack_padded([field], (count,)) for field in fields))
        sources, is_measured = (stack_padded([a], (width,)) for a in (sources, self.is_measured))
        return kind(sources, is_measured, cells)
