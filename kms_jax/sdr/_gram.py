"""The Gram matrix behind a certificate, with a bound on the error of each entry."""

import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._kernels.embedding import Dense, Embedding
from kms_jax._kernels.geometry import exact_distances, frame
from kms_jax._kernels.kernels import Radial, own_error
from kms_jax._numerics import rounding
from kms_jax._numerics.arithmetic import epsilon, matmul, safe_root


def verified_gram(embedding: Embedding, samples: Samples) -> tuple[Array, Array]:
    """[n + m, n + m] the kernel's variation in `embedding.unit ** 2`, and its largest errors.

    It is that of the rows as the user gave them, before they were rounded to the working type.
    """
    kernel, rows = embedding.kernel, samples.pooled
    residues = jnp.zeros_like(rows) if samples.residues is None else samples.residues
    relative = rounding.entry_error(rows, rows.shape[1])
    if isinstance(kernel, Radial):
        gram = kernel.at_distances(exact_distances(rows, residues, kernel.column_weights))
        return gram, relative * jnp.abs(gram)
    if isinstance(embedding, Dense):
        gram, moved = embedding.gram, rows + 2 * residues
        # The rows' neighbours in the working type show how much their rounding matters.
        input_error = jnp.abs(kernel.variation(moved, moved) - gram)
        relative *= getattr(kernel, "degree", 1)
    else:
        scaled = ((rows - frame(rows)[0]) + residues) / embedding.unit
        gram, input_error = matmul(scaled, scaled.T), jnp.zeros((), rows.dtype)
    lengths = safe_root(jnp.abs(jnp.diagonal(gram)))
    relative *= rounding.product_error(rows.shape[1])
    own = epsilon(gram) * own_error(kernel, gram)
    return gram, (relative + own) * lengths[:, None] * lengths + input_error
