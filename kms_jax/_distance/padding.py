"""Pads the samples of a distance with rows of no weight, and crops its witness back."""

import jax
import numpy as np

from kms_jax._base.inputs import Samples
from kms_jax._base.padding import (
    aligned_empty,
    crop,
    padded_pair,
    repeat_rows,
    snug_size,
    stack_padded,
)
from kms_jax._base.pytree import replace
from kms_jax._distance.witness import Witness
from kms_jax._kernels.kernels import Linear
from kms_jax.transport._line import match_ranks

_FEWEST_COLUMNS = 4


def pad_samples(samples: Samples, *, pads_columns: bool) -> Samples:
    (n, dimension), m, dtype = samples.x.shape, len(samples.y), samples.x.dtype
    sizes = padded_pair(n, m)
    width = snug_size(dimension, _FEWEST_COLUMNS) if pads_columns else dimension
    x_weights, y_weights = (
        stack_padded([np.ones(count, dtype) if weights is None else weights], (size,))
        for weights, count, size in zip(
            (samples.x_weights, samples.y_weights), (n, m), sizes, strict=True
        )
    )
    ranks = None
    if samples.x_weights is None and samples.y_weights is None:
        # Equal samples have half the plan, which is worth its own program only if they are large.
        length = sizes[0] if n == m > 512 else sum(sizes)
        ranks = tuple(stack_padded([part], (length,)) for part in match_ranks(n, m, dtype))
    x, y = repeat_rows(samples.x, sizes[0], width), repeat_rows(samples.y, sizes[1], width)
    origin = repeat_rows(samples.origin, 2, width)
    return Samples(x, y, x_weights, y_weights, origin, ranks=ranks)  # type: ignore[arg-type]


def crop_witness(witness: Witness, samples: Samples, padded: Samples, rank: int | None) -> Witness:
    """The witness of the padded samples, as that of `samples`."""
    (n, dimension), start = samples.x.shape, len(padded.x)
    has_all_rows = rank is None and not isinstance(witness.kernel, Linear)
    weights, offsets = np.asarray(witness.coefficients), np.asarray(witness._offsets)
    kept = np.r_[:n, start : start + len(samples.y)] if has_all_rows else np.arange(len(offsets))
    points = aligned_empty(len(kept), dimension, offsets.dtype)
    np.take(offsets[:, :dimension], kept, axis=0, out=points, mode="clip")
    coefficients, points = jax.device_put((weights[kept], points))
    origin = crop(witness._origin, 2, dimension)
    return replace(
        witness,
        coefficients=coefficients,
        _offsets=points,
        _origin=origin,
        _columns=samples.columns,
    )
