"""The functions among which a radial kernel's witness is sought, where the rows are many.

In many columns no landmarks could span even the linear functions. So the *terms* are a bell at each
landmark, and the kernel's derivative at the centre along each column, which are orthonormal.

A landmark is *blurred* over its cell's radius `b`, as if it lay in further columns of its own: the
kernel `profile(sqrt(r**2 + b**2 + b'**2))` is positive definite too, and a function is no longer
on the rows, where `b` is 0, than under it. That gives `Laplace` a derivative, and in many columns
makes one bell as good as those of all of a cell's rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._kernels.geometry import measure_pairs
from kms_jax._kernels.kernels import Gaussian, Radial
from kms_jax._kernels.landmarks import Landmarks
from kms_jax._kernels.nystrom import BLOCK_ROWS, FeatureMap, orthonormal_basis
from kms_jax._numerics import rounding
from kms_jax._numerics.arithmetic import epsilon, length, map_blocks, matmul, safe_divide, safe_root

# In bandwidths. Its square is still a normal number.
_LEAST_RADIUS = 1e-15
# Within so many bandwidths of the centre, a close pair's rounding is no larger than another's.
_ROUGH_REACH = 3


def _is_blurred(kernel: Radial) -> bool:
    """Blur would only multiply a Gaussian bell by a number."""
    return not isinstance(kernel, Gaussian)


def _blur(kernel: Radial, r: Array, *radii: Array) -> Array:
    return safe_root(sum((own**2 for own in radii), r**2)) if _is_blurred(kernel) else r


def _slope(kernel: Radial, r: Array) -> Array:
    """`-profile'(r) / r`."""
    r, ones = jnp.maximum(r, _LEAST_RADIUS), jnp.ones_like(r)
    near = jax.jvp(kernel.fall, (jnp.minimum(r, 1),), (ones,))[1]
    return -jnp.where(r < 1, near, jax.jvp(kernel.profile, (r,), (ones,))[1]) / r


def _derivative_norm(kernel: Radial, landmarks: Landmarks) -> Array:
    radius = landmarks.radii[0]
    return safe_root(_slope(kernel, _blur(kernel, jnp.zeros_like(radius), radius, radius)))


def _terms(kernel: Radial, landmarks: Landmarks, rows: Array, r: Array) -> tuple[Array, Array]:
    """The bells less their level, and the derivatives, given the rows' blurred distances."""
    slopes = safe_divide(_slope(kernel, r[:, :1]), _derivative_norm(kernel, landmarks))
    return kernel.fall(r), slopes * kernel.scaled(kernel.weigh(rows - landmarks.points[0]))


def scaled_distances(kernel: Radial, rows: Array, others: Array) -> Array:
    # A bell with a cusp would magnify the rounding of a small square to its root.
    reach = _ROUGH_REACH * jnp.asarray(kernel.bandwidth) if isinstance(kernel, Gaussian) else None
    pairs = measure_pairs(kernel.weigh(rows), kernel.weigh(others), rough_within=reach)
    return kernel.scaled(pairs.distances)


def terms(kernel: Radial, landmarks: Landmarks, rows: Array, less: Any = 0) -> Array:
    """[n, d] -> [n, r + d] each up to a constant. `less` is taken from the bells."""
    r = scaled_distances(kernel, rows, landmarks.points)
    bells, linear = _terms(kernel, landmarks, rows, _blur(kernel, r, landmarks.radii))
    return jnp.hstack([bells - less, linear])


def _term_products(kernel: Radial, landmarks: Landmarks) -> tuple[Array, Array, Array]:
    """The bells' inner products with each other, less the level, and with the derivatives.

    With them comes the relative error of the first.
    """
    points, radii = landmarks
    pairs = measure_pairs(kernel.weigh(points))
    r = _blur(kernel, kernel.scaled(pairs.distances), radii[:, None], radii)
    return *_terms(kernel, landmarks, points, r), pairs.error


def inner_products(kernel: Radial, landmarks: Landmarks, coefficients: Array) -> Array:
    """[k, k] between the mixes of the terms in the columns of `coefficients`."""
    gram, overlaps, _ = _term_products(kernel, landmarks)
    bells, linear = jnp.split(coefficients, [len(gram)])
    spanned, sums = matmul(overlaps.T, bells), bells.sum(axis=0)
    rest = matmul(bells.T, matmul(gram, bells)) - matmul(spanned.T, spanned)
    return rest + matmul((linear + spanned).T, linear + spanned) + jnp.outer(sums, sums)


def as_bells(kernel: Any, landmarks: Landmarks, coefficients: Array) -> tuple[Array, Array]:
    """Points and coefficients for mixes of the terms, with two close bells for each derivative."""
    (points, radii), width = landmarks, kernel.bandwidth
    bells, linear = jnp.split(coefficients, [len(points)])
    # This balances the error of the difference against its rounding.
    step = 3 * epsilon(points) ** (1 / 3) * jnp.where(radii[0] > 0, jnp.minimum(radii[0], 1), 1)
    sizes = length(linear, axis=0)
    scales = kernel.weigh(jnp.ones_like(points[0]))
    moves = step * width * safe_divide(safe_divide(linear, sizes).T, scales)
    points = jnp.vstack([points, points[0] + moves, points[0] - moves])
    if _is_blurred(kernel):
        radii = jnp.concatenate([radii, jnp.full(2 * len(moves), radii[0])])
        points = jnp.column_stack([points, width * radii])
    heights = jnp.diag(safe_divide(sizes, 2 * step * _derivative_norm(kernel, landmarks)))
    return points, jnp.vstack([bells, heights, -heights])


@pytree_dataclass
class Span:
    """Orthonormal functions: first what the derivatives leave of the bells, and then those."""

    bells: FeatureMap
    radii: Array
    # [r, d] the bells' inner products with the derivatives.
    overlaps: Array
    # [r, r] and those with each other, less the level.
    gram: Array

    @property
    def kernel(self) -> Radial:
        return self.bells.kernel  # type: ignore[return-value]

    @property
    def landmarks(self) -> Landmarks:
        return Landmarks(self.bells.landmarks, self.radii)

    def from_terms(self, values: Array) -> Array:
        """[n, r + d] values of the terms, or sums of those, as values of the functions."""
        bells, linear = jnp.split(values, [len(self.radii)], axis=1)
        rest = matmul(bells - matmul(linear, self.overlaps.T), self.bells.basis)
        return jnp.hstack([rest, linear])

    def coefficients(self, directions: Array) -> Array:
        """[r + d, ...] mixes of the functions, as mixes of the terms."""
        rest, linear = jnp.split(directions.reshape(len(directions), -1), [len(self.radii)])
        # A GPU's compiler fails if it fuses this product with the slice before it.
        bells = matmul(self.bells.basis, jax.lax.optimization_barrier(rest))
        mixes = jnp.vstack([bells, linear - matmul(self.overlaps.T, bells)])
        return mixes.reshape(directions.shape)

    def __call__(self, rows: Array) -> Array:
        """[n, d] -> [n, r + d] their values, each up to a constant."""
        return map_blocks(
            lambda block: self.from_terms(terms(self.kernel, self.landmarks, block)),
            rows,
            BLOCK_ROWS,
        )

    def errors(self, features: Array) -> Array:
        """[r + d] the typical rounding error of these values."""
        linear = features[:, len(self.radii) :]
        sizes = length(linear, axis=0) / len(linear) ** 0.5
        entry = jnp.maximum(self.bells.noise.entry, epsilon(sizes) * length(sizes) ** 2)
        rest = self.bells.noise._replace(entry=entry).in_values(self.bells.basis)
        return jnp.concatenate([rest, 2 * epsilon(sizes) * sizes])

    def shortfall(self, directions: Array) -> Array:
        return self.bells.shortfall(directions[: len(self.radii)])


def fit_span(kernel: Radial, landmarks: Landmarks) -> Span:
    gram, overlaps, error = _term_products(kernel, landmarks)
    noise, spanned = rounding.gram_noise(gram, error), matmul(overlaps, overlaps.T)
    # The derivatives share the rounding of their norm, which therefore does not average out.
    noise = noise._replace(spectral=noise.spectral + 2 * epsilon(gram) * length(spanned))
    basis = orthonormal_basis(gram - spanned, kernel.level(), noise)
    return Span(FeatureMap(kernel, landmarks.points, basis, noise), landmarks.radii, overlaps, gram)
