"""The pooled test: many kinds of difference, each sought under every permutation, in one statistic.

    T = log sum_j odds[j] * exp(evidence of statistic j)

It has three steps: `fit` features to rows without their labels, `describe` every row by them, and
`score_permutations` of two groups' labels. Two samples are the case where the two groups are all
the rows. The steps work on blocks of rows, so their shapes do not depend on the sample sizes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.batches import Devices
from kms_jax._arrays.sizes import padded_size
from kms_jax._compiling.padding import window
from kms_jax._compiling.programs import program
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.segments import add_by, sum_by
from kms_jax._streaming.blocks import Blocks, PooledRows, scan_blocks
from kms_jax._two_sample.permutation.design import Design
from kms_jax._two_sample.pooled.geometry import (
    Geometry,
    compare_rows,
    fit_geometry,
    is_adaptive,
    map_tiles,
    refine_axes,
)
from kms_jax._two_sample.pooled.ingredients.factor import Factor, moments_size, second_moments
from kms_jax._two_sample.pooled.ingredients.protocol import Features, Ingredients, by_source
from kms_jax._two_sample.pooled.ingredients.strata import Strata
from kms_jax._two_sample.pooled.recipe import Recipe
from kms_jax._two_sample.pooled.scoring import score_permutations, transform
from kms_jax._two_sample.pooled.witness import fit_witness
from kms_jax._two_sample.result import Outcome, conclude, from_statistics
from kms_jax._two_sample.settings import Settings

# Fewer rows would make no program faster, only more programs.
_FEWEST_ROWS = 32
# A block's features take about 10 MiB.
BLOCK_ROWS = 1024
# Factorising the landmarks takes cubic time. So all rows are landmarks only up to the first count,
# and up to the second they have few. Either count is one size of block, as each compiles.
_MOST_EXACT, _MOST_SMALL = 384, 768
# A clump of 1% of the rows then holds a few of them.
_FEW_LANDMARKS, _LANDMARKS = 256, 512
# This many blocks of rows choose the principal axes.
_HEAD_BLOCKS = 4


class FittedTest(NamedTuple):
    """All that is learnt without labels."""

    geometry: Geometry
    ingredients: Ingredients
    # The first block of shuffled rows, which begins with the landmarks.
    rows: Array


def block_shapes(count: int, rank: int | None) -> tuple[int, int]:
    """The rows of a block, and the landmarks."""
    size, rank = padded_size(count, _FEWEST_ROWS), rank and min(rank, count)
    if _MOST_EXACT < size <= _MOST_SMALL:
        size = _MOST_EXACT if count <= _MOST_EXACT else _MOST_SMALL
    if rank is None and count > _MOST_EXACT:
        rank = _LANDMARKS if count > _MOST_SMALL else _FEW_LANDMARKS
    if rank is None or rank >= count:
        return size, size
    return min(size, max(BLOCK_ROWS, padded_size(rank, 1))), rank


def fit(
    rows: PooledRows, blocks: Blocks, count: Any, kernel: Kernel, recipe: Recipe, rank: int
) -> tuple[FittedTest, list[tuple]]:
    """Learns from `count` shuffled rows, with `rank` landmarks.

    With the model come the first blocks, which need not be measured again: for each its rows, their
    distances to the landmarks, its start and its units.
    """
    starts, size = blocks.starts[:_HEAD_BLOCKS], blocks.starts.step
    head = [rows.take(window(blocks.order, start, size)) for start in starts]
    _, apart = scan_blocks(lambda _, own: (None, _compare(kernel, own, head[0], rank=rank)), head)
    geometry, ingredients = _fit(kernel, recipe, head[0], apart[0], count)
    # More rows than landmarks give better axes to the ingredients that use axes.
    if "spread" in ingredients and rank < size:
        # Few counts of blocks, so that this seldom compiles.
        padding = apart[:1] * (_HEAD_BLOCKS - len(head)) * (len(head) > 2)
        geometry = _refine(geometry, apart + padding, count)
    if "spread" in ingredients and rank < blocks.starts.stop and is_adaptive(kernel):
        width = moments_size(head[0].shape[1])
        zeros: Any = np.zeros((width, width), head[0].dtype)
        moments = rows.accumulate(_add_moments, zeros, (geometry, blocks.num_units), blocks)
        ingredients = ingredients | {"factor": _fit_factor(moments)}
    units = (window(blocks.units, start, size) for start in starts)
    measured = list(zip(head, apart, map(np.int32, starts), units, strict=True))
    return FittedTest(geometry, ingredients, head[0]), measured


def with_strata(model: FittedTest) -> FittedTest:
    """It has the features of the components, so a model without those goes without it."""
    if Strata.source not in by_source(model.ingredients):
        return model
    return model._replace(ingredients=model.ingredients | {"strata": Strata()})


def describe(model: FittedTest, rows: Array, start: int) -> Features:
    """The features of the block that begins at `start` among the shuffled rows."""
    rank = len(model.geometry.weights)
    to_landmarks = _compare(model.geometry.kernel, rows, model.rows, rank=rank)
    return block_features(model, rows, to_landmarks, np.int32(start))


def add_block(sums: Features, model: FittedTest, block: Array, units: Array) -> Features:
    num_units = len(jax.tree.leaves(sums)[0])
    return add_features(sums, describe(model, block, start=len(block)), units, num_units=num_units)


_fit_factor = program("light")(lambda moments: Factor.fit(moments))
_refine = program()(refine_axes)


@program()
def _compare(kernel: Kernel, rows: Array, first: Array, *, rank: int) -> Array:
    return compare_rows(kernel, rows, first[:rank])


@program()
def _fit(
    kernel: Kernel, recipe: Recipe, rows: Array, to_landmarks: Array, count: Array
) -> tuple[Geometry, Ingredients]:
    geometry = fit_geometry(kernel, rows, to_landmarks, count)
    return geometry, recipe.fit(geometry, rows, to_landmarks[: len(geometry.weights)], count)


@program()
def _add_moments(sums: Array, fitted: tuple, rows: Array, units: Array) -> Array:
    geometry, num_units = fitted
    return sums + second_moments(geometry, rows, units < num_units)


@program()
def block_features(model: FittedTest, rows: Array, to_landmarks: Array, start: Array) -> Features:
    def of_tile(tile: tuple[Array, Array, Array]) -> Features:
        block, sources = model.geometry.block(*tile), by_source(model.ingredients)
        return {source: each.features(model.geometry, block) for source, each in sources.items()}

    return map_tiles(of_tile, (rows, to_landmarks, start + jnp.arange(len(rows))))


@program("heavy", donates="sums")
def add_features(
    sums: Features | None, features: Features, units: Array, *, num_units: int
) -> Features:
    if sums is None:
        return jax.tree.map(lambda part: sum_by(part, units, num_units), features)
    return jax.tree.map(lambda total, part: add_by(total, part, units), sums, features)


@program()
def decide(
    model: FittedTest,
    recipe: Recipe,
    sums: Features,
    first: tuple[Array, Features],
    design: Design,
    settings: Settings,
    valid: tuple[Any, ...],
    *,
    mesh: Devices | None,
) -> Outcome:
    """`first` has the first block's distances to the landmarks, and its features."""
    geometry, ingredients, _ = model
    rank, key = len(geometry.weights), jax.random.fold_in(settings.key, 1)
    points, (among, landmarks) = jax.tree.map(lambda part: part[:rank], (model.rows, first))
    parts = transform(geometry, ingredients, sums)
    odds, targets, details = score_permutations(
        geometry, ingredients, recipe, parts, landmarks, design, key, settings.permutations(mesh)
    )
    strongest = jax.tree.map(lambda field: field[jnp.argmax(odds[0])], targets)
    witness: Any = fit_witness(geometry, strongest, points, among)
    scores = dict(zip(ingredients, jnp.log(odds.T), strict=True))
    result = from_statistics(jnp.log(odds.sum(axis=1)), witness, scores)
    is_valid = jnp.array([*valid, geometry.kernel.is_valid()]).all()
    return recipe.wanted(Outcome(conclude(result, settings.alpha, is_valid), details), ingredients)
