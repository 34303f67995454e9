"""The kernel max-sliced Wasserstein distance."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from kms_jax._base.checks import check_count, check_key, check_order, is_inside_trace
from kms_jax._base.inputs import Data, Samples, as_samples, included_rows
from kms_jax._base.numerics import nan_unless, safe_divide
from kms_jax._base.programs import program
from kms_jax._base.pytree import pytree_dataclass, replace
from kms_jax._distance.ascent import (
    Ascent,
    ascend,
    beyond_rounding,
    default_starts,
    distance_and_residuals,
)
from kms_jax._distance.gradient import Optimum, differentiable_value
from kms_jax._distance.padding import crop_witness, pad_samples
from kms_jax._distance.witness import Witness, make_witness, values_on
from kms_jax._kernels.features import Dense, Embedding, choose_landmarks, choose_rank, embed
from kms_jax._kernels.kernels import Kernel, KernelLike, as_kernel, ignores_zero_columns
from kms_jax.transport._line import match_pooled, matched_distance


@pytree_dataclass
class Distance:
    """The result of `distance`.

    Attributes:
        value: The Wasserstein distance along the witness, so never above the true KMS distance.
        witness: The function found, oriented so that its mean on `x` is at least that on `y`.
        converged: Whether the search ended at a summit, where no slope is left. The summit may
            still be a local one. A search of fewer than 20 steps cannot tell, and says False.
    """

    value: Array
    witness: Witness
    converged: Array


def distance(
    x: Data,
    y: Data,
    *,
    kernel: KernelLike = None,
    p: float = 2,
    x_weights: Data | None = None,
    y_weights: Data | None = None,
    key: Array | None = None,
    solver: Ascent | None = None,
    rank: int | None = None,
    init: Witness | None = None,
) -> Distance:
    """Finds the unit-norm kernel function that best separates two samples, and their distance.

    `value` is differentiable by the samples, their weights and the kernel's parameters. The
    witness is not: it counts as a constant.

    Args:
        x: [n, d] one sample. A vector is one column, and further axes are flattened.
        y: [m, d] the other sample.
        kernel: By default Gaussian, with the median distance between the pooled rows.
        p: The order of the Wasserstein distance, at least 1.
        x_weights: [n] non-negative weights, which need not sum to 1. Uniform by default.
        y_weights: [m] likewise.
        key: Draws the starting points and landmarks. Without it they are fixed.
        solver: The effort of the search.
        rank: The number of landmarks of a low-rank kernel. By default the kernel is exact up to
            5,000 pooled rows, and has rank 512 beyond. A rank of `n + m` or more is exact.
        init: A witness to start from as well, such as the last one of a training loop.

    Raises:
        ValueError: On bad input. Under `jit`, bad values give NaN instead.

    >>> import kms_jax as kms
    >>> result = kms.distance([[0, 0], [0, 1]], [[3, 4], [3, 5]], kernel=kms.Linear())
    >>> round(float(result.value), 3)
    5.0
    """
    kernel = as_kernel(kernel)
    samples = as_samples(x, y, x_weights, y_weights, recentre=kernel.ignores_origin)
    if not isinstance(solver, Ascent | None):
        raise ValueError(f"solver must be a kms.Ascent, but is {solver!r}.")
    if not isinstance(init, Witness | None):
        raise ValueError(f"init must be a result's witness, but is {type(init).__name__}.")
    if init is not None and init._offsets.shape[1:] != samples.x.shape[1:]:
        raise ValueError(
            f"init must have dimension {samples.x.shape[1]}, but has points {init._offsets.shape}."
        )
    key, rank = None if key is None else check_key(key), rank_for(samples, rank)
    solve = functools.partial(
        _checked_distance, p=check_order(p), solver=solver or Ascent(), rank=rank
    )
    if is_inside_trace(samples, kernel, key, init):
        return solve(samples, kernel, key, init)
    padded = pad_samples(samples, pads_columns=init is None and ignores_zero_columns(kernel))
    found = solve(padded, kernel, key, init and init._padded())
    return replace(found, witness=crop_witness(found.witness, samples, padded, rank))


def rank_for(samples: Samples, rank: int | None) -> int | None:
    """The number of landmarks, or None for the exact kernel."""
    rank = None if rank is None else check_count("rank", rank)
    return choose_rank(len(samples.x) + len(samples.y), rank)


@program
def _checked_distance(
    samples: Samples,
    kernel: Kernel,
    key: Array | None,
    init: Witness | None,
    *,
    p: float,
    solver: Ascent,
    rank: int | None,
) -> Distance:
    given, (samples, valid) = samples, samples.sanitized()
    key = jax.random.key(0) if key is None else key
    fixed_samples, fixed_kernel, init = lax.stop_gradient((samples, kernel, init))
    embedding, landmarks = embed_samples(fixed_samples, fixed_kernel, key, rank)
    found, residuals = search(embedding, fixed_samples, key, p, solver, init)
    optimum = Optimum(found.value, found.witness, residuals, landmarks)
    # The rows as given, so that a NaN among them shows in the gradient too.
    samples = replace(samples, x=given.x, y=given.y)
    result = replace(found, value=differentiable_value(p, optimum, samples, kernel))
    return nan_unless(valid & kernel.is_valid() & jnp.isfinite(found.value), result)


def measure(
    embedding: Embedding, samples: Samples, parameters: Array, p: float
) -> tuple[Array, Witness, Array]:
    """The distance along a function, its witness, and the sign that oriented it."""
    if isinstance(embedding, Dense):
        # Rounding has let the sum drift from 0, which would only lengthen the function.
        sizes = jnp.abs(parameters)
        parameters -= sizes * safe_divide(parameters.sum(), sizes.sum())
    expansion = embedding.expand(parameters)
    x, y = jnp.split(expansion.values, [len(samples.x)])
    x_weights, y_weights = samples.weights
    sign = jnp.where(jnp.sum(x_weights * (x - x[0])) < jnp.sum(y_weights * (y - x[0])), -1, 1)
    value = matched_distance(x, y, match_pooled(expansion.values, samples), p)
    value = beyond_rounding(value, embedding.unit * embedding.value_error(parameters))
    return (
        value,
        make_witness(embedding.kernel, expansion.points, sign * expansion.coefficients, samples),
        sign,
    )


def embed_samples(
    samples: Samples, kernel: Kernel, key: Array, rank: int | None
) -> tuple[Embedding, Array | None]:
    """The embedding, and the rows that seeded its landmarks, if it has any."""
    rows, included = samples.pooled, included_rows(samples)
    key, sizes = jax.random.fold_in(key, 1), (len(samples.x), len(samples.y))
    landmarks = None if rank is None else choose_landmarks(key, sizes, rank, included)
    return embed(kernel, rows, landmarks, included), landmarks


def search(
    embedding: Embedding,
    samples: Samples,
    key: Array,
    p: float,
    solver: Ascent,
    init: Witness | None = None,
) -> tuple[Distance, Array]:
    """The distance between embedded samples, and its derivative by the witness's values."""
    num_starts, num_steps = solver._effort(len(samples.x), len(samples.y))
    starts = default_starts(key, samples, num_starts)
    if init is not None:
        # The old witness has other points, but its plan on the new samples gives a new function.
        _, warm = distance_and_residuals(
            jnp.nan_to_num(values_on(init, samples.pooled, samples.origin)), samples, p
        )
        starts = jnp.column_stack([starts, warm])
    parameters, residuals, converged = ascend(embedding, samples, starts, p, num_steps)
    value, witness, sign = measure(embedding, samples, parameters, p)
    return Distance(value, witness, converged), sign * residuals
