"""The low-rank embedding of many rows, a chunk at a time, with the landmarks of `embed_samples`.

Chunks hold *similarities*, the kernel between their rows and the landmarks. The features' basis is
applied to each function instead, which saves a product as large as the kernel's own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._arrays.samples import Samples
from kms_jax._boundary.chunks import CHUNK_ROWS, Chunks
from kms_jax._boundary.programs import heavy_program, light_program, program
from kms_jax._estimate.witnesses import spread_terms
from kms_jax._kernels import nystrom
from kms_jax._kernels.embedding import LowRank, choose_landmarks
from kms_jax._kernels.kernels import Kernel, rough_variation, with_width
from kms_jax._numerics.arithmetic import map_blocks, matmul, safe_divide

# Similarities are kept if they are no more numbers than this, 256 MiB, or than the rows are.
_MOST_KEPT = 2**26


class Space(NamedTuple):
    source: nystrom.FeatureMap
    # [landmarks] what is taken from all similarities, so that their sums cancel few digits.
    mean: Array
    # Of the rows that seeded the landmarks: their similarities, remoteness and folds.
    seeds: Array
    remoteness: Array
    folds: Array
    # Of some random rows, which stand for all.
    embedding: LowRank
    spread: tuple[Array, Array, Array]


@program
def _draw(samples: Samples, key: Array, *, rank: int) -> tuple[Array, ...]:
    """The pooled weights, random places of seeds and of other rows, and which of those count.

    The seeds could not stand for all rows, as their own landmarks see more of them.
    """
    weights = jnp.concatenate(samples.weights)
    draw = functools.partial(choose_landmarks, sizes=samples.sizes, rank=rank, included=weights > 0)
    seeds, others = jax.vmap(draw)(jax.random.split(key))
    return weights, seeds, others, weights[others] > 0


@light_program
def _with_outliers(drawn: Array, gaps: Array, of_rows: Array) -> tuple[Array, tuple, Array]:
    """The seeds' places, their remoteness and folds, and whether all rows are finite."""
    places = nystrom.with_outliers(drawn, gaps)
    return places, (gaps[places], of_rows[places]), ~jnp.isnan(gaps).any()


@heavy_program
def _remoteness(rows: Array, weights: Array, _: Array, seeds: Array) -> Array:
    gaps = nystrom.remoteness(rows, seeds) * (weights > 0)
    return jnp.where(jnp.isfinite(rows).all(axis=1), gaps, jnp.nan)


@heavy_program
def _centroid_sums(rows: Array, weights: Array, _: Array, seeds: Array) -> tuple[Array, Array]:
    return nystrom.centroid_sums(rows, seeds, weights > 0)


@program
def _fit_space(
    kernel: Kernel,
    random: Array,
    present: Array,
    seeds: Array,
    of_seeds: tuple[Array, Array],
    sums: list,
) -> Space:
    landmarks = seeds + safe_divide(*jax.tree.map(jnp.add, *sums))
    source = nystrom.feature_map(with_width(kernel, random, present), landmarks)
    among = source.kernel.variation(jnp.concatenate([seeds, random]), landmarks)
    features = matmul(among[len(seeds) :], source.basis)
    embedding = LowRank(source.kernel, features, jnp.ones(()), source.errors(seeds), source)
    mean, spread = among[: len(seeds)].mean(axis=0), spread_terms(embedding, random, present)
    return Space(source, mean, among[: len(seeds)] - mean, *of_seeds, embedding, spread)


@heavy_program
def _similarities(space: Space, rows: Array, *, rough: bool) -> Array:
    kernel, landmarks = space.source.kernel, space.source.landmarks

    def of_block(block: Array) -> Array:
        if rough:
            return rough_variation(kernel, block, landmarks, less=space.mean)
        return kernel.variation(block, landmarks) - space.mean

    return map_blocks(of_block, rows, CHUNK_ROWS)


def embed_in_chunks(
    given: Samples, samples: Samples, kernel: Kernel, of_rows: Array, key: Array, rank: int
) -> tuple[Space, Chunks, Chunks, Array]:
    """The space, the similarities in exact and in quicker chunks, and whether rows are finite.

    Each row's labels are its weight and its fold.
    """
    weights, drawn, others, present = _draw(samples, key, rank=rank)
    rows = Chunks.of(given, samples.sizes, weights, of_rows)
    gaps = rows.map(_remoteness, rows.take(drawn))
    places, of_seeds, is_finite = _with_outliers(drawn, gaps, of_rows)
    seeds = rows.take(places)
    sums = [rows.sum(side, _centroid_sums, seeds) for side in (0, 1)]
    space = _fit_space(kernel, rows.take(others), present, seeds, of_seeds, sums)
    exact, rough = (functools.partial(_similarities, space, rough=own) for own in (False, True))
    if rows.are_whole or rank <= max(_MOST_KEPT // len(weights), given.x.shape[1]):
        kept = rows.through(exact).kept()
        return space, kept, kept, is_finite
    # Rounding can only turn a search a little, as its end is measured exactly.
    return space, rows.through(exact), rows.through(rough), is_finite
