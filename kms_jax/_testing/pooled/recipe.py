"""Which ingredients go into the pooled test."""

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._kernels.kernels import Linear
from kms_jax._testing.pooled.geometry import Geometry, sample_size
from kms_jax._testing.pooled.ingredients.column import Column
from kms_jax._testing.pooled.ingredients.density import Density
from kms_jax._testing.pooled.ingredients.local import Local
from kms_jax._testing.pooled.ingredients.mean import Mean
from kms_jax._testing.pooled.ingredients.novelty import Novelty
from kms_jax._testing.pooled.ingredients.protocol import Ingredients
from kms_jax._testing.pooled.ingredients.relation import Relation
from kms_jax._testing.pooled.ingredients.spread import Covariance, Spread
from kms_jax._testing.pooled.ingredients.whitened import Detail, Whitened
from kms_jax._testing.result import Outcome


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
        return {"column": Column(is_measured), "relation": relation}

    def odds(self, name: str) -> float:
        """A factor on the prior odds of one ingredient."""
        return 1.0

    def wanted(self, outcome: Outcome, ingredients: Ingredients) -> Outcome:
        """The parts of the outcome to return. Those that it drops are never computed."""
        return outcome._replace(details={})


FOR_ARRAYS = Recipe()
