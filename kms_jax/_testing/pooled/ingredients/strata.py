"""`strata`: differences within strata, whatever their signs.

The other ingredients add up the strata's differences, in which opposite ones cancel. Here each
feature's z-scores are squared first:

    Q = sum over the strata of z^2

It takes the first kernel principal components together, and the first columns together and singly.
"""

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._numerics.arithmetic import safe_divide
from kms_jax._numerics.segments import sum_by
from kms_jax._testing.permutation.evidence import from_chi_square
from kms_jax._testing.pooled.ingredients.mean import OnComponents
from kms_jax._testing.pooled.ingredients.protocol import Context, Differences, Other, Tests

# Each feature costs a pass over the units in every permutation.
_COMPONENTS, _COLUMN_FEATURES = 16, 64
_ODDS = 1.0


@pytree_dataclass
class Strata(OnComponents):
    def tests(self, context: Context) -> Tests:
        design, components = context.design, context.features[self.source][:, :_COMPONENTS]
        columns = context.features.get("column", components)[:, :_COLUMN_FEATURES]
        features, strata = jnp.hstack([components, columns]), design.strata
        assert strata is not None

        def by_stratum(values: Array) -> Array:
            return sum_by(values, strata, len(strata))

        # The variance of a stratum's sum over the permutations.
        contrast = design.contrast(design.observed, design.x_shares(features.dtype))
        others = by_stratum(design.present.astype(features.dtype)) - 1
        variances = safe_divide(by_stratum(contrast**2), others)[:, None] * by_stratum(features**2)
        precisions = safe_divide(1, jnp.where(variances > 1e-8 * variances.max(), variances, 0))
        freedoms, start = jnp.count_nonzero(precisions, axis=0), components.shape[1]

        def squares(differences: Differences) -> Array:
            sums = by_stratum(differences.contrast[:, None] * features)
            return jnp.sum(precisions * sums**2, axis=0)

        def by_column(differences: Differences) -> Array:
            found = from_chi_square(squares(differences), freedoms.astype(features.dtype))
            return found[start:]

        statistics = (
            lambda differences: squares(differences)[:start].sum(),
            lambda differences: squares(differences)[start:].sum(),
            lambda differences: by_column(differences).max(),
        )
        return Tests(
            lambda differences: self.along(context, differences.means, "median"),
            others=[Other(statistic, _ODDS) for statistic in statistics],
            details=lambda differences, _: {"strata": by_column(differences)},
        )
