"""Turns the `kernel` argument of a public function into a checked kernel for its rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._compiling.padding import take
from kms_jax._compiling.programs import program
from kms_jax._devices.tracing import when_known
from kms_jax._inputs.checks import check_rank
from kms_jax._inputs.samples import Data, as_samples
from kms_jax._kernels.embedding import MAX_DENSE_ROWS, default_rank
from kms_jax._kernels.kernels import (
    Custom,
    Gaussian,
    Kernel,
    KernelLike,
    Linear,
    Polynomial,
    Radial,
    with_exposed_closure,
)
from kms_jax._numerics import linalg
from kms_jax._numerics.arithmetic import epsilon, length

# So many rows of each sample check a kernel, at a cost that does not grow with the samples.
_CHECKED_ROWS = 64


def as_kernel(kernel: KernelLike) -> Kernel:
    """The default kernel for None, and `Custom` for a plain function."""
    if kernel is None:
        return Gaussian()
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type) or not callable(kernel):
        raise ValueError(f"kernel must be like kms.Gaussian() or a function, but is {kernel!r}.")
    return Custom(kernel)


@program("light")
def _is_definite(kernel: Kernel, parts: list[Array]) -> Array:
    """On these rows, and for coefficients that sum to 0, which are all that a distance has."""
    kernel, rows = jax.lax.stop_gradient((kernel, jnp.concatenate(parts)))
    gram = kernel.variation(rows, rows)
    centred = gram - gram.mean(axis=0) - gram.mean(axis=1, keepdims=True) + gram.mean()
    # Far beyond the rounding of its entries, even in half precision.
    slack = 64 * len(rows) * epsilon(gram) * jnp.abs(gram).max() + 1e-3 * length(centred)
    slack += jnp.finfo(gram.dtype).tiny ** 0.5
    root = linalg.cholesky(centred + slack * jnp.eye(len(rows), dtype=gram.dtype))
    is_definite = jnp.isfinite(root).all() & (jnp.abs(gram - gram.T).max() <= slack)
    # An overflow is another fault, which shows as NaN.
    return (is_definite | ~jnp.isfinite(gram).all()).astype(jnp.float32)


def for_rows(kernel: Kernel, *samples: Any) -> Kernel:
    """The kernel as a program takes it. A user's own is checked on some rows of each sample."""
    if isinstance(kernel, Linear | Polynomial | Radial):
        return kernel
    kernel = with_exposed_closure(kernel, samples[0])
    places = (np.linspace(0, len(rows) - 1, _CHECKED_ROWS, dtype=np.int32) for rows in samples)
    is_definite = _is_definite(kernel, list(map(take, samples, places)))
    if when_known(np.logical_not, is_definite):
        raise ValueError(
            "kernel is not positive definite on these rows. It must say how alike two rows are, "
            "not how far apart: for a Euclidean distance d, take exp(-d / bandwidth)."
        )
    return replace(kernel, _is_definite=is_definite) if isinstance(kernel, Custom) else kernel


def kernel_and_samples(
    kernel: KernelLike, *samples: Data | None, **options: Any
) -> tuple[Kernel, Samples]:
    """Checks both. The other arguments are those of `as_samples`."""
    kernel = as_kernel(kernel)
    checked = as_samples(*samples, recentre=kernel.ignores_origin, **options)
    return for_rows(kernel, checked.x, checked.y), checked


def choose_rank(num_rows: int, rank: int | None, kernel: Kernel, num_columns: int) -> int | None:
    """The number of landmarks for a pooled sample, or None for the whole Gram matrix."""
    if rank is None:
        return None if num_rows <= MAX_DENSE_ROWS else default_rank(kernel, num_columns)
    return int(rank) if check_rank(rank, num_rows) < num_rows else None
