"""The pooled test: many kinds of difference, each sought under every labelling, in one statistic.

`pooled_test` is the method, and each function below it is one of its steps. They work on blocks of
rows, so their shapes do not depend on the sample sizes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.pytree import replace
from kms_jax._arrays.sizes import padded_size
from kms_jax._boundary.blocks import Rows, scan_blocks
from kms_jax._boundary.padding import window
from kms_jax._boundary.programs import Program, light_program, program
from kms_jax._kernels.kernels import Kernel
from kms_jax._numerics.arithmetic import nan_unless
from kms_jax._numerics.segments import add_by, sum_by
from kms_jax._testing.permutation.arrangement import arrange
from kms_jax._testing.permutation.design import Design, Grouping
from kms_jax._testing.pooled.geometry import (
    Geometry,
    compare_rows,
    fit_geometry,
    map_tiles,
    refine_axes,
)
from kms_jax._testing.pooled.ingredients import (
    OTHER_TABLE_ODDS,
    TABLE_ODDS,
    Layout,
    fit_ingredients,
)
from kms_jax._testing.pooled.ingredients.factor import Factor, moments_size, second_moments
from kms_jax._testing.pooled.ingredients.protocol import Ingredient, by_source
from kms_jax._testing.pooled.ingredients.relation import Relation
from kms_jax._testing.pooled.scoring import Scores, score_labellings
from kms_jax._testing.pooled.witness import fit_witness
from kms_jax._testing.result import TwoSampleResult, conclude, from_statistics, with_scores

_FEWEST_ROWS, BLOCK_ROWS = 32, 1024
# Factorising the landmarks takes cubic time. So all rows are landmarks only up to the first count,
# and up to the second they have few, and are padded by little.
_MOST_EXACT, _MOST_SMALL = 384, 768
_FEW_LANDMARKS, _LANDMARKS = 256, 512
_SMALL_STEP = 128
# This many blocks of rows choose the principal axes.
HEAD_BLOCKS = 4
_LEAST_ODDS = 1e-12

Features = dict[str, Array]
Ingredients = dict[str, Ingredient]


class Outcome(NamedTuple):
    result: TwoSampleResult
    # The witness's kernel, points and coefficients, all padded.
    witness: tuple[Any, Array, Array]
    # For a table, the evidence of its columns under all labellings, and the relations tested.
    details: dict[str, Any]


def pooled_test(
    rows: Rows,
    grouping: Grouping | None,
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    layout: Layout | None,
    rank: int | None,
    num_permutations: int,
    batch_size: int | None,
    mesh: Mesh | None,
    *,
    only_findings: bool = False,
) -> Outcome:
    """With `only_findings`, it computes just the details of a table's columns."""
    # Shuffle the pooled rows, and put each into its unit. The first ones are the landmarks.
    block_rows, num_landmarks = block_shapes(rows.n + rows.m, rank)
    arrangement, most_rows = arrange(key, rows.n, rows.m, grouping, block_rows)
    order, units, design, count, is_sound = arrangement
    starts = range(0, most_rows, block_rows)

    # Learn the rows' geometry, and fit the ingredients, without looking at labels.
    head = [rows.take(window(order, start, block_rows)) for start in starts[:HEAD_BLOCKS]]
    geometry, ingredients, distances = learn(
        kernel, head, count, layout, num_landmarks, only_findings=only_findings
    )

    if not only_findings:
        ingredients = ingredients | learn_factor(
            geometry, rows, order, units, len(design.sizes), starts, mesh
        )

    # Describe every row by the ingredients' features, and sum those within each unit.
    num_units, has_units = len(design.sizes), grouping is not None or rows.n + rows.m > block_rows

    def describe(sums: Features | None, block: tuple) -> tuple[Features, Features]:
        *given, its_units = block
        features = _features(geometry, ingredients, *given)
        return _add(
            sums, features, its_units, num_units=num_units
        ) if has_units else features, features

    blocks = [
        (block, to_landmarks, np.int32(start), window(units, start, block_rows))
        for block, to_landmarks, start in zip(head, distances, starts, strict=False)
    ]
    sums, (first, *_) = scan_blocks(describe, blocks)
    add_block = functools.partial(_add_block, num_units=num_units)
    fitted = geometry, ingredients, head[0]
    sums = rows.fold(add_block, sums, fitted, order, units, starts[HEAD_BLOCKS:], mesh)

    # Score each ingredient under every labelling, and rank the real one's soft maximum.
    outcome = _decide(
        geometry,
        ingredients,
        sums,
        (head[0], distances[0], first),
        design,
        key,
        alpha,
        (rows.is_finite, is_sound),
        num_permutations=num_permutations,
        only_findings=only_findings,
        batch_size=batch_size,
        mesh=mesh,
    )
    return outcome if mesh else rows.bring_home(outcome)


def learn(
    kernel: Kernel,
    head: list[Array],
    count: Array,
    layout: Layout | None,
    num_landmarks: int,
    *,
    only_findings: bool,
) -> tuple[Geometry, Ingredients, list[Array]]:
    """Fits to the first blocks of rows. With that come their distances to the landmarks."""
    _, distances = scan_blocks(
        lambda _, block: (None, _compare(kernel, block, head[0], rank=num_landmarks)), head
    )
    geometry, ingredients = _fit(
        kernel, head[0], distances[0], count, layout, only_findings=only_findings
    )
    if num_landmarks < len(head[0]) and not only_findings:
        # Few counts of blocks, so that this seldom compiles.
        padding = distances[:1] * (HEAD_BLOCKS - len(head)) * (len(head) > 2)
        geometry = _refine(geometry, distances + padding, count)
    return geometry, ingredients, distances


def learn_factor(
    geometry: Geometry,
    rows: Rows,
    order: Any,
    units: Any,
    num_units: int,
    starts: range,
    mesh: Mesh | None,
) -> Ingredients:
    """The one ingredient that is fitted to all rows, where it applies."""
    if geometry.widths is None or rows.n + rows.m <= geometry.weights.shape[0]:
        return {}
    size = moments_size(geometry.ruler.centre.shape[0])
    zeros: Any = np.zeros((size, size), geometry.unit.dtype)
    fitted = geometry, np.int32(num_units)
    moments = rows.fold(_add_moments, zeros, fitted, order, units, starts, mesh)
    return {"factor": _fit_factor(moments)}


def block_shapes(count: int, rank: int | None) -> tuple[int, int]:
    """The rows of a block, and the landmarks."""
    size = padded_size(count, _FEWEST_ROWS)
    if _SMALL_STEP < count <= _MOST_SMALL:
        size = -(-count // _SMALL_STEP) * _SMALL_STEP
    if rank is None and count > _MOST_EXACT:
        rank = _LANDMARKS if count > _MOST_SMALL else _FEW_LANDMARKS
    if rank is None or rank >= count:
        return size, size
    return min(size, max(BLOCK_ROWS, padded_size(rank, 1))), rank


@program
def _compare(kernel: Kernel, rows: Array, first: Array, *, rank: int) -> Array:
    return compare_rows(kernel, rows, first[:rank])


@program
def _fit(
    kernel: Kernel,
    rows: Array,
    to_landmarks: Array,
    count: Array,
    layout: Layout | None,
    *,
    only_findings: bool,
) -> tuple[Geometry, Ingredients]:
    geometry = fit_geometry(kernel, rows, to_landmarks, count)
    among = to_landmarks[: len(geometry.weights)]
    return geometry, fit_ingredients(
        geometry, rows, among, count, layout, only_findings=only_findings
    )


@program
def _refine(geometry: Geometry, to_landmarks: list[Array], count: Array) -> Geometry:
    return refine_axes(geometry, jnp.concatenate(to_landmarks), count)


@program
def _add_moments(sums: Array | None, fitted: tuple, rows: Array, units: Array) -> Array:
    geometry, num_units = fitted
    moments = second_moments(geometry, rows, units < num_units)
    return moments if sums is None else sums + moments


@light_program
def _fit_factor(moments: Array) -> Factor:
    return Factor.fit(moments)


@program
def _features(
    geometry: Geometry, ingredients: Ingredients, rows: Array, to_landmarks: Array, start: Array
) -> Features:
    def of_tile(tile: tuple[Array, Array, Array]) -> Features:
        block, sources = geometry.block(*tile), by_source(ingredients)
        return {source: each.features(geometry, block) for source, each in sources.items()}

    return map_tiles(of_tile, (rows, to_landmarks, start + jnp.arange(len(rows))))


@functools.partial(Program, level=None, donates="sums")
def _add(sums: Features | None, features: Features, units: Array, *, num_units: int) -> Features:
    if sums is None:
        return jax.tree.map(lambda part: sum_by(part, units, num_units), features)
    return jax.tree.map(lambda total, part: add_by(total, part, units), sums, features)


def block_features(fitted: tuple, rows: Array, start: int) -> Features:
    """The steps above, for the block that begins at `start` among the shuffled rows."""
    geometry, ingredients, first = fitted
    to_landmarks = _compare(geometry.kernel, rows, first, rank=len(geometry.weights))
    return _features(geometry, ingredients, rows, to_landmarks, np.int32(start))


def _add_block(
    sums: Features | None, fitted: tuple, rows: Array, units: Array, *, num_units: int
) -> Features:
    # None of a later block's rows is a landmark.
    return _add(sums, block_features(fitted, rows, len(rows)), units, num_units=num_units)


def weighed_scores(
    geometry: Geometry,
    ingredients: Ingredients,
    sums: Features,
    landmarks: Features,
    design: Design,
    key: Array,
    num_permutations: int,
    batching: Batching,
) -> Scores:
    """`score_labellings`, with the odds and the details of a table if the rows are one."""
    is_table = "value" in ingredients
    odds, targets, details = score_labellings(
        geometry,
        ingredients,
        sums,
        landmarks,
        design,
        key,
        num_permutations,
        batching,
        with_details=is_table,
    )
    if is_table and isinstance(relation := ingredients.get("relation"), Relation):
        details["relations"] = relation.columns, relation.coefficients, relation.priors
    if is_table:
        odds *= jnp.array(
            [TABLE_ODDS.get(name, OTHER_TABLE_ODDS) for name in ingredients], odds.dtype
        )
    return Scores(jnp.maximum(odds, _LEAST_ODDS), targets, details)


@program
def _decide(
    geometry: Geometry,
    ingredients: Ingredients,
    sums: Features,
    first: tuple[Array, Array, Features],
    design: Design,
    key: Array,
    alpha: ArrayLike,
    valid: tuple[Any, ...],
    *,
    num_permutations: int,
    only_findings: bool,
    batch_size: int | None,
    mesh: Devices | None,
) -> Any:
    points, among, landmarks = jax.tree.map(lambda part: part[: len(geometry.weights)], first)
    key = jax.random.fold_in(key, 1)
    odds, targets, details = weighed_scores(
        geometry,
        ingredients,
        sums,
        landmarks,
        design,
        key,
        num_permutations,
        Batching(batch_size, mesh),
    )
    if only_findings:
        return Outcome(None, None, details)  # type: ignore[arg-type]
    best = jnp.argmax(odds[0])
    witness = fit_witness(geometry, jax.tree.map(lambda field: field[best], targets), points, among)
    result = from_statistics(jnp.log(odds.sum(axis=1)), None)
    is_valid = jnp.array([*valid, geometry.kernel.is_valid()]).all()
    result = conclude(replace(result, scores=jnp.log(odds.T)), alpha, is_valid)
    result = with_scores(result, dict(zip(ingredients, result.scores, strict=True)))  # type: ignore[arg-type]
    return Outcome(result, nan_unless(~jnp.isnan(result.pvalue), witness), details)
