"""`features`: the kernel as a finite map of rows, for methods of your own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._arrays.pytree import STATIC, pytree_dataclass, replace
from kms_jax._arrays.samples import Columns
from kms_jax._boundary.checks import check_key, check_rank
from kms_jax._boundary.inputs import Data, as_new_rows, as_sample
from kms_jax._boundary.padding import crop, pad_rows
from kms_jax._boundary.programs import program
from kms_jax._kernels.arguments import as_kernel, for_rows
from kms_jax._kernels.embedding import MAX_DENSE_ROWS, choose_landmarks
from kms_jax._kernels.kernels import Kernel, KernelLike, Linear, Radial
from kms_jax._kernels.nystrom import FeatureMap, feature_map, place_landmarks
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import first_order_only, matmul, nan_unless, rescale, safe_divide


@pytree_dataclass
class Features:
    """The result of `features`: a map from rows to vectors, whose inner products are the kernel.

    Attributes:
        kernel: The kernel, with its bandwidth filled in.
    """

    _map: FeatureMap
    # [r] what the map leaves out.
    _constant: Array
    _origin: Array
    _columns: Columns = dataclasses.field(default=None, metadata=STATIC)

    @property
    def kernel(self) -> Kernel:
        return self._map.kernel

    def __call__(self, z: Data) -> Array:
        """[k, d] -> [k, r], or one point [d] -> [r]."""
        if self._origin.ndim != 2:
            raise ValueError("This is a batch of feature maps: call it under jax.vmap.")
        rows, is_point = as_new_rows(z, self._origin, self._columns, "the features")
        values = crop(_evaluate(pad_rows(rows), self._map, self._constant), len(rows))
        return values[0] if is_point else values


def features(
    rows: Data, kernel: KernelLike = None, rank: int | None = None, *, key: Array | None = None
) -> Features:
    """Fits a map `phi` for which `phi(new) @ phi(rows).T` is the kernel between `new` and `rows`.

    Its columns are the kernel principal components of `rows`, the largest first. They are not
    centred. A derivative by `rows` or by the kernel holds the columns' rotation fixed, so it is
    right for whatever depends on inner products alone.

    Args:
        rows: [n, d] such as two samples pooled. A vector is one column, and further axes are
            flattened.
        kernel: By default Gaussian, with the median distance between the rows.
        rank: The number of landmarks, and so of columns, as in `distance`. Without it the map is
            exact, has `n` columns (under the linear kernel at most `d`), and takes 5,000 rows.
        key: Draws the landmarks. Without it they are fixed.

    >>> import numpy as np, kms_jax as kms
    >>> phi = kms.features([0, 1, 3], kms.Gaussian(1.0))
    >>> np.allclose(phi([2]) @ phi([0, 1, 3]).T, np.exp([-2, -0.5, -0.5]), atol=1e-4)
    True
    """
    kernel = as_kernel(kernel)
    array, origin, columns = as_sample("rows", rows, recentre=isinstance(kernel, Radial))
    count = len(array) if rank is None else check_rank(rank, len(array))
    if (
        rank is None
        and min(count, array.shape[1] if isinstance(kernel, Linear) else count) > MAX_DENSE_ROWS
    ):
        raise ValueError(
            f"Exact features of {count:,} rows would take too long, as the limit is "
            f"{MAX_DENSE_ROWS:,}. Pass a rank, such as 512."
        )
    key = None if key is None else check_key(key)
    fitted = _fit(array, for_rows(kernel, array), key, count=count)
    return Features(*fitted, jax.device_put(origin), columns)


@program
def _evaluate(rows: Array, source: FeatureMap, constant: Array) -> Array:
    return source(rows) + constant


@program
def _fit(rows: Array, kernel: Kernel, key: Array | None, *, count: int) -> tuple[FeatureMap, Array]:
    is_valid = jnp.isfinite(rows).all() & kernel.is_valid()
    rows, dimension = jnp.where(is_valid, rows, 0), rows.shape[1]
    if isinstance(kernel, Linear) and dimension <= count:
        landmarks = jnp.eye(dimension, dtype=rows.dtype)
    elif count == len(rows):
        kernel, landmarks = kernel.fit(rows).kernel, rows
    else:
        seeds = choose_landmarks(jax.random.key(0) if key is None else key, (len(rows),), count)
        kernel, landmarks = place_landmarks(kernel, rows, seeds)

    source = feature_map(*lax.stop_gradient((kernel, landmarks)))
    values = source(lax.stop_gradient(rows))
    values, _ = rescale(values - values.mean(axis=0))
    rotation = linalg.eigh(matmul(values.T, values))[1][:, ::-1]
    # The landmarks' mean is the first function times its length. Summing coefficients would cancel.
    mean = safe_divide(rotation[0], len(landmarks) * source.basis[0, 0])
    basis, mean = _kept_orthonormal(
        matmul(source.basis, rotation), mean, kernel.cross(landmarks, landmarks)
    )
    source = replace(source, kernel=kernel, landmarks=landmarks, basis=basis)
    return source, nan_unless(is_valid, mean - source(landmarks).mean(axis=0))


@jax.custom_jvp
def _kept_orthonormal(basis: Array, mean: Array, gram: Array) -> tuple[Array, Array]:
    """The basis and the landmarks' mean in it, which follow their Gram matrix without turning.

    Eigenvectors have no usable derivative, as most eigenvalues of a Gram matrix nearly coincide.
    """
    return basis, mean


@_kept_orthonormal.defjvp
def _follow_gram(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple, tuple]:
    basis, mean, _ = first_order_only(primals)
    change = matmul(tangents[2], basis)
    stretch = matmul(basis.T, change) / 2
    return (basis, mean), (-matmul(basis, stretch), change.mean(axis=0) - matmul(mean, stretch))
