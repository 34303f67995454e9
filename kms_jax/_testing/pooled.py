"""The pooled test: many kinds of difference, each sought under every labelling, in one statistic.

It is a few small programs whose shapes do not depend on the sample sizes. One surveys the first
block of rows, two turn each block into features, one adds those to their units, and one judges.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._base.checks import is_inside_trace
from kms_jax._base.numerics import nan_unless
from kms_jax._base.padding import padded_size, window
from kms_jax._base.programs import Program, light_program, program
from kms_jax._base.pytree import replace
from kms_jax._base.sharding import Devices
from kms_jax._kernels.kernels import Kernel
from kms_jax._testing.arrangement import arrange
from kms_jax._testing.design import Design, Grouping
from kms_jax._testing.explanation import imitate
from kms_jax._testing.ingredients import OTHER_TABLE_ODDS, TABLE_ODDS, Layout, fit_ingredients
from kms_jax._testing.ingredients.protocol import Ingredient
from kms_jax._testing.ingredients.relation import Relation
from kms_jax._testing.judge import judge
from kms_jax._testing.result import TwoSampleResult, conclude, from_statistics
from kms_jax._testing.rows import Rows
from kms_jax._testing.scene import Scene, compare_rows, refine_axes, survey

_FEWEST_ROWS, _BLOCK_ROWS = 32, 1024
# Up to the first number of rows all are landmarks, and beyond it the second number are.
_MOST_EXACT, _LANDMARKS = 768, 512
# This many blocks of rows choose the principal axes.
_HEAD_BLOCKS = 4
_LEAST_ODDS = 1e-12

Features = dict[str, Array]


class Outcome(NamedTuple):
    result: TwoSampleResult
    # The witness's kernel, points and coefficients, all padded.
    witness: tuple[Any, Array, Array]
    # For a table, the evidence of its columns under all labellings, and the relations tested.
    details: dict[str, Any]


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
) -> tuple[Scene, dict[str, Ingredient]]:
    scene = survey(kernel, rows, to_landmarks, count)
    return scene, fit_ingredients(scene, rows, count, layout, only_findings=only_findings)


@light_program
def _refine(scene: Scene, to_landmarks: list[Array], count: Array) -> Scene:
    return refine_axes(scene, jnp.concatenate(to_landmarks), count)


@program
def _features(
    scene: Scene, ingredients: dict[str, Ingredient], rows: Array, to_landmarks: Array, start: Array
) -> Features:
    view, owners = (
        scene.view(rows, to_landmarks, start),
        {own.source: own for own in ingredients.values()},
    )
    return {source: own.features(scene, view) for source, own in owners.items()}


@functools.partial(jax.jit, static_argnames="num_units", donate_argnames="sums")
def _add(sums: Features | None, features: Features, units: Array, num_units: int) -> Features:
    if sums is None:
        sums = jax.tree.map(lambda own: jnp.zeros((num_units, own.shape[1]), own.dtype), features)
    return jax.tree.map(lambda total, own: total.at[units].add(own, mode="drop"), sums, features)


@program
def _decide(
    scene: Scene,
    ingredients: dict[str, Ingredient],
    sums: Features,
    first: tuple[Array, Array, Features],
    design: Design,
    key: Array,
    alpha: ArrayLike,
    valid: tuple[Any, ...],
    *,
    num_permutations: int,
    only_findings: bool,
    mesh: Devices | None,
) -> Any:
    is_table = "value" in ingredients
    points, among, landmarks = jax.tree.map(lambda own: own[: len(scene.weights)], first)
    odds, leads, details = judge(
        scene,
        ingredients,
        sums,
        landmarks,
        design,
        jax.random.fold_in(key, 1),
        num_permutations,
        mesh,
        with_details=is_table,
    )
    if only_findings:
        return None, None, details
    if is_table:
        odds *= jnp.array(
            [TABLE_ODDS.get(name, OTHER_TABLE_ODDS) for name in ingredients], odds.dtype
        )
    odds = jnp.maximum(odds, _LEAST_ODDS)
    best = jnp.argmax(odds[0])
    witness = imitate(scene, jax.tree.map(lambda own: own[best], leads), points, among)
    result = from_statistics(jnp.log(odds.sum(axis=1)), None)
    result = conclude(
        replace(result, scores=jnp.log(odds.T)),
        alpha,
        jnp.array([*valid, scene.kernel.is_valid()]).all(),
    )
    scores = dict(zip(ingredients, result.scores, strict=True))  # type: ignore[arg-type]
    result = replace(
        result,
        scores={name: own[0] for name, own in scores.items()},
        null_scores={name: own[1:] for name, own in scores.items()},
    )
    return result, nan_unless(~jnp.isnan(result.pvalue), witness), details


def _shapes(count: int, rank: int | None) -> tuple[int, int]:
    """The rows of a block, and the landmarks."""
    size = padded_size(count, _FEWEST_ROWS)
    if rank is None:
        return min(size, _BLOCK_ROWS), size if size <= _MOST_EXACT else _LANDMARKS
    if rank >= count:
        return size, size
    return min(size, max(_BLOCK_ROWS, padded_size(rank, 1))), rank


def pooled_test(
    rows: Rows,
    grouping: Grouping | None,
    kernel: Kernel,
    key: Array,
    alpha: ArrayLike,
    layout: Layout | None,
    rank: int | None,
    num_permutations: int,
    mesh: Mesh | None,
    *,
    only_findings: bool = False,
) -> Outcome:
    """With `only_findings`, it computes just the details of a table's columns."""
    block_rows, num_landmarks = _shapes(rows.n + rows.m, rank)
    (order, units, design, is_sound), count = arrange(key, rows.n, rows.m, grouping, block_rows)
    starts = range(0, min(count, _HEAD_BLOCKS * block_rows), block_rows)
    head = [rows.take(window(order, start, block_rows)) for start in starts]
    total, is_summed = np.int32(count), grouping is not None or rows.n + rows.m > block_rows
    add = functools.partial(_add, num_units=len(design.sizes))

    def run(stage: Callable[[Program], Callable[..., Any]], add_rest: Callable[..., Any]) -> Any:
        """Goes through the programs: once on shapes, to start compiling, and once for real."""
        distances = [stage(_compare)(kernel, own, head[0], rank=num_landmarks) for own in head]
        scene, ingredients = stage(_fit)(
            kernel, head[0], distances[0], total, layout, only_findings=only_findings
        )
        if num_landmarks < block_rows and not only_findings:
            # Few counts of blocks, so that this seldom compiles.
            padding = distances[:1] * (_HEAD_BLOCKS - len(head)) * (len(head) > 2)
            scene = stage(_refine)(scene, distances + padding, total)
        first = stage(_features)(scene, ingredients, head[0], distances[0], np.int32(0))
        return ingredients, stage(_decide)(
            scene,
            ingredients,
            add_rest(scene, ingredients, first, distances) if is_summed else first,
            (head[0], distances[0], first),
            design,
            key,
            alpha,
            (rows.is_finite, is_sound),
            num_permutations=num_permutations,
            only_findings=only_findings,
            mesh=mesh,
        )

    def add_block(sums: Features | None, fitted: tuple, block: Array, units: Array) -> Features:
        scene, ingredients, first = fitted
        own = _compare(scene.kernel, block, first, rank=num_landmarks)
        return add(sums, _features(scene, ingredients, block, own, np.int32(block_rows)), units)

    def add_all(scene: Scene, ingredients: Any, first: Features, distances: list) -> Features:
        sums = add(None, first, window(units, 0, block_rows))
        for start, block, own in list(zip(starts, head, distances, strict=True))[1:]:
            features = _features(scene, ingredients, block, own, np.int32(start))
            sums = add(sums, features, window(units, start, block_rows))
        rest = range(len(head) * block_rows, count, block_rows)
        return rows.fold(add_block, sums, (scene, ingredients, head[0]), order, units, rest, mesh)

    def shape_of_sums(_scene: Scene, _ingredients: Any, first: Any, _distances: list) -> Any:
        return jax.tree.map(lambda own: own.update(shape=(len(design.sizes), own.shape[1])), first)

    if mesh is None and not is_inside_trace(head, kernel, alpha, layout):
        run(lambda own: own.ahead, shape_of_sums)
    ingredients, (result, witness, details) = run(lambda own: own, add_all)
    if layout is not None:
        relation = ingredients["relation"]
        assert isinstance(relation, Relation)
        details["relations"] = relation.columns, relation.coefficients, relation.priors
    return Outcome(result, witness, details)
