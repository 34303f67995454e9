"""How several witnesses move and stay orthonormal.

They maximise `sum_j W_p(f_j(x), f_j(y))^p` (Dai and Seljak, 2021, for the linear kernel). A step
moves each function along its own gradient, but only away from the span of all. It also turns them
within that span, and then makes them orthonormal again.

In an *ordered* step a function turns as if the later ones did not exist, so each finds the best
that those before it have left. Otherwise all turn toward the largest sum.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._distance.objective import combine
from kms_jax._kernels.embedding import Embedding, Functions, evaluate, to_sphere
from kms_jax._numerics.arithmetic import largest_in_batch, length, matmul, rescale, safe_divide

# A function counts only if rounding leaves its squared norm this close to 1.
_SHARPNESS = 1e-3
# A pass resolves this share of a squared norm, so three reach below float32's rounding.
_LEAST_NEW, _FIRST_PASSES = 1e-3, 3


def _eliminate(products: Array, keeps_rest: Array) -> Array:
    """[k, k] Gram and Schmidt's method on inner products: each row mixes one new function.

    A function that those before it nearly span becomes 0, or with `keeps_rest` what they leave.
    """
    places = jnp.arange(len(products))

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, mixes = carry
        is_new = left[index, index] > _LEAST_NEW
        inverse = jnp.where(is_new, lax.rsqrt(jnp.maximum(left[index, index], _LEAST_NEW)), 0)
        overlaps, mix = inverse * left[index] * (places > index), inverse * mixes[index]
        mixes = mixes.at[index].set(jnp.where(keeps_rest & ~is_new, mixes[index], mix))
        return left - jnp.outer(overlaps, overlaps), mixes - jnp.outer(overlaps, mix)

    start = products, jnp.eye(len(places), dtype=products.dtype)
    return lax.fori_loop(0, len(places), eliminate, start)[1]


def _by_cholesky(products: Array, keeps_rest: Array) -> Array:
    """The same in a few operations, unless a function is nearly spanned and would spoil all."""
    root = lax.linalg.cholesky(products, symmetrize_input=False)
    identity = jnp.eye(len(root), dtype=root.dtype)
    return lax.cond(
        largest_in_batch(~jnp.all((root**2 > _LEAST_NEW) | (identity == 0))),
        lambda: _eliminate(products, keeps_rest),
        lambda: lax.linalg.triangular_solve(root, identity, left_side=True, lower=True),
    )


@jax.jit
def _mixes(products: Array, keeps_rest: Array) -> Array:
    # Only on a CPU is a loop of tiny operations cheap.
    return lax.platform_dependent(
        (products + products.T) / 2, keeps_rest, cpu=_eliminate, default=_by_cholesky
    )


def orthonormalize(embedding: Embedding, parameters: Array, keeps_rest: Any = False) -> Functions:
    # Values that were only ever mixed would drift from their parameters, the faint ones first.
    functions = to_sphere(embedding, evaluate(embedding, embedding.balanced(parameters)))
    mixes = _mixes(embedding.inner(*functions, functions.parameters), keeps_rest).T
    return Functions(*(matmul(part, mixes) for part in functions))


def orthonormal_start(embedding: Embedding, coefficients: Array) -> Functions:
    """Random functions are nearly dependent, so each pass starts afresh on what the last left."""

    def refine(index: Array, functions: Functions) -> Functions:
        return orthonormalize(embedding, functions.parameters, index < _FIRST_PASSES - 1)

    parameters, _ = rescale(embedding.parameters(coefficients), axis=0)
    start = Functions(parameters, jnp.zeros_like(coefficients))
    return lax.fori_loop(0, _FIRST_PASSES, refine, start)


class Gradients(NamedTuple):
    # [k, k] entry `i, j` is the inner product of function `i` with the gradient of distance `j`.
    within: Array
    # The gradients' parts outside the span of all functions, and [k] their norms.
    outside: Array
    norms: Array

    @property
    def steepness(self) -> Array:
        """[k] each gradient's norm, less its part along the functions before its own."""
        return length(jnp.vstack([self.norms, jnp.tril(self.within)]), axis=0)

    def joint_turn(self, distances: Array, p: float) -> Array:
        """[k, k] the angles toward a larger sum, in units that suit each pair's steepness."""
        shares = safe_divide(distances, distances.max()) ** (p - 1)
        pulls, steepness = self.within * shares, self.steepness * shares
        return safe_divide(pulls - pulls.T, steepness[:, None] + steepness)


def split_gradients(embedding: Embedding, functions: Functions, residuals: Array) -> Gradients:
    gradients = embedding.parameters(residuals)
    within = embedding.inner(*functions, gradients)
    outside = gradients - matmul(functions.parameters, within)
    return Gradients(within, outside, embedding.norm(outside, embedding.values(outside)))


def turn(
    embedding: Embedding,
    functions: Functions,
    distances: Array,
    residuals: Array,
    p: float,
    size: Array,
    is_ordered: Array,
) -> Functions:
    """One step of this size."""
    gradients, parameters = split_gradients(embedding, functions, residuals), functions.parameters
    # A function that is mostly rounding must not be mixed into the others.
    is_free = ~is_ordered & (embedding.shortfall(parameters) < _SHARPNESS / 2)
    is_joint = is_free[:, None] & is_free
    joint = is_joint * gradients.joint_turn(distances, p)
    lengths = jnp.maximum(length(joint, axis=0), 1)
    ordered = safe_divide(jnp.tril(gradients.within, -1), gradients.steepness)
    angles = jnp.where(is_joint, joint / jnp.maximum(lengths[:, None], lengths), ordered)
    direction = safe_divide(gradients.outside, gradients.steepness) + matmul(parameters, angles)
    return orthonormalize(embedding, (1 + size) * parameters + size * direction)


def are_trusted(embedding: Embedding, functions: Functions, distances: Array, p: float) -> Array:
    """[k] those that are orthonormal despite rounding, or else the strongest alone.

    Several short functions could add up to more than any orthonormal ones do. One alone cannot.
    """
    squared_norms = jnp.diagonal(embedding.inner(*functions, functions.parameters))
    is_sharp = jnp.abs(1 - squared_norms) + embedding.shortfall(functions.parameters) < _SHARPNESS
    is_strongest = jnp.arange(len(distances)) == jnp.argmax(distances)
    return jnp.where(combine(is_sharp * distances, p) < distances.max(), is_strongest, is_sharp)


@dataclasses.dataclass(frozen=True)
class Complement:
    """An embedding without the span of some orthonormal functions, of which some may be 0."""

    embedding: Embedding
    taken: Functions

    def __getattr__(self, name: str) -> Any:
        return getattr(self.embedding, name)

    def parameters(self, coefficients: Array) -> Array:
        found = self.embedding.parameters(coefficients)
        return found - matmul(self.taken.parameters, self.embedding.inner(*self.taken, found))

    def rest_of(self, functions: Functions) -> Functions:
        """Unit functions without what rounding let in of the span; 0 where that was most."""
        overlaps = self.embedding.inner(*self.taken, functions.parameters)
        is_new = jnp.sum(overlaps**2, axis=0) < 1 / 2
        return jax.tree.map(lambda a, b: is_new * (a - matmul(b, overlaps)), functions, self.taken)
