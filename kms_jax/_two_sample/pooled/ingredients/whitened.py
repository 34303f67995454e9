"""`whitened` and `detail`: the kernel Fisher discriminant (Harchaoui, Bach and Moulines, 2007).

    T = sum_k (difference of the means of component k)^2 / (variance[k] + ridge)

The ridge is the variance of one component, so `T` weighs about that many alike. MMD counts a
component by its variance, and misses a shift where there is little. `whitened` takes the first
components, together and one at a time. `detail` goes on to those that resolve single clusters.
"""

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._numerics.arithmetic import safe_divide
from kms_jax._two_sample.pooled.ingredients.mean import OnComponents
from kms_jax._two_sample.pooled.ingredients.protocol import Context, Form, Tests, falling, shared

# Each ridge's component, and its odds.
_COARSE, _FINE = {8: 1.2}, {32: 1.5, 96: 1.0}
# Shared among the z-tests of single components.
_SINGLE_ODDS = 1.5


def _weights(context: Context, component: int) -> Array:
    squares = context.moments.squares
    # As many components as units would fit any labels equally well.
    place = jnp.minimum(min(component, len(squares) - 1), context.num_units // 3).astype(jnp.int32)
    return safe_divide(1, squares + squares[place] + 1e-5 * squares[0])


@pytree_dataclass
class Whitened(OnComponents):
    def tests(self, context: Context) -> Tests:
        forms = [Form(_weights(context, place), odds) for place, odds in _COARSE.items()]
        priors = falling(len(context.moments.squares), context.moments.squares)
        return Tests(
            lambda differences: self.along(context, differences.means * forms[0].weights, "median"),
            shared(priors * (context.moments.factors > 0), _SINGLE_ODDS),
            forms,
        )


@pytree_dataclass
class Detail(OnComponents):
    def tests(self, context: Context) -> Tests:
        forms = [Form(_weights(context, place), odds) for place, odds in _FINE.items()]
        return Tests(
            lambda differences: self.along(context, differences.means * forms[0].weights, "middle"),
            forms=forms,
        )
