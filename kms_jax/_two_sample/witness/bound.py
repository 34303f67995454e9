"""The test of the paper's Theorem 3.2, which compares the distance with a critical value."""

import jax.numpy as jnp

from kms_jax._arrays.samples import Samples
from kms_jax._distance.effort import Ascent
from kms_jax._distance.search import search
from kms_jax._kernels.embedding import embed_samples
from kms_jax._numerics.arithmetic import nan_unless, safe_divide, safe_root
from kms_jax._two_sample.result import TwoSampleResult
from kms_jax._two_sample.settings import Settings


def bound_test(samples: Samples, settings: Settings) -> TwoSampleResult:
    kernel, key, p, constant = settings.kernel, settings.key, settings.p, settings.constant
    embedding, _ = embed_samples(samples, kernel, key, settings.rank)
    found = search(embedding, samples, key, p, Ascent()).as_distance(embedding, samples)
    value, witness = found.value, found.witness
    rows, are_present = samples.pooled, [weights > 0 for weights in samples.weights]
    if kernel.ignores_origin:
        rows -= rows.mean(axis=0, where=jnp.concatenate(are_present)[:, None])
    kernel_bound = safe_root(witness.kernel.diagonal(rows).max())
    # Each sample adds half of its own critical value. Solved for alpha, that gives the p-value.
    rates = sum(is_present.sum(dtype=rows.dtype) ** (-0.5 / p) for is_present in are_present)
    deviation = safe_divide(value, 2 * kernel_bound * rates) ** p
    excess = jnp.maximum(deviation - jnp.asarray(constant, deviation.dtype), 0)
    pvalue = nan_unless(jnp.asarray(constant) >= 1, jnp.minimum(2 * jnp.exp(-(excess**2) / 16), 1))
    no_null = jnp.zeros(0, pvalue.dtype)
    return TwoSampleResult(value, pvalue, jnp.array(False), no_null, witness)
