"""Computes every ingredient's statistics under every labelling, and combines them.

All features stand side by side in one matrix, so a chunk of labellings is one product with it.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kms_jax._base.numerics import matmul, safe_divide, safe_root
from kms_jax._base.sharding import Devices
from kms_jax._testing.design import Design, contrast
from kms_jax._testing.evidence import as_odds, from_distribution, from_z
from kms_jax._testing.ingredients.protocol import (
    FOCUS_COLUMNS,
    Context,
    Ingredient,
    Lead,
    Moments,
    Reading,
    Tests,
)
from kms_jax._testing.permutation import map_labellings
from kms_jax._testing.scene import Scene

_CHUNK_SIZE = 128


class Judgement(NamedTuple):
    # [labellings, ingredients] the sum of each one's `odds * exp(evidence)`; the observed first.
    odds: Array
    # [ingredients, ...] what each saw under the observed labels.
    leads: Lead
    details: dict[str, Array]


class _Scale(NamedTuple):
    """What all labellings have in common."""

    num_units: Array
    x_share: Array
    # The root mean square of a contrast, and its skewness over the root of the count.
    size: Array
    skew: Array


def _scale(design: Design, x_shares: Array) -> _Scale:
    variances = design.present * x_shares * (1 - x_shares)
    firsts = jnp.arange(len(variances)) == (0 if design.strata is None else design.strata)
    terms = variances, variances > 0, firsts & (variances > 0), variances * (1 - 2 * x_shares)
    total, count, num_strata, lean = jnp.stack(terms).sum(axis=1)
    count, lean = jnp.maximum(count, 2), safe_divide(lean, total)
    # Centring each stratum takes one degree of freedom.
    size = safe_divide(1, safe_root(total * (count - num_strata)))
    return _Scale(count, (1 - lean) / 2, size, safe_divide(lean, safe_root(total)))


def _moments(features: Array, scale: _Scale) -> Moments:
    squares, cubes = (jnp.sum(features**power, axis=0) for power in (2, 3))
    inverse = safe_divide(1, safe_root(jnp.where(squares > 1e-18, squares, 0)))
    return Moments(
        squares, safe_divide(inverse, scale.size), cubes * inverse**3 * scale.num_units**0.5
    )


def judge(
    scene: Scene,
    ingredients: dict[str, Ingredient],
    sums: dict[str, Array],
    landmarks: dict[str, Array],
    design: Design,
    key: Array,
    num_permutations: int,
    mesh: Devices | None,
    *,
    with_details: bool,
) -> Judgement:
    """Takes the features by source: summed over each unit's rows, and of the landmarks."""
    owners = {own.source: own for own in ingredients.values()}
    parts = [
        own.transform(scene, sums[source], landmarks[source]) for source, own in owners.items()
    ]
    ends = [0, *itertools.accumulate(part.shape[1] for part in parts)]
    spans = dict(zip(owners, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    features = design.centre(jnp.concatenate(parts, axis=1) / jnp.maximum(design.sizes, 1)[:, None])
    x_shares = design.x_shares(features.dtype)
    scale = _scale(design, x_shares)
    moments = _moments(features, scale)

    def own_part(whole: tuple, span: slice) -> tuple:
        return type(whole)(*(array[span] for array in whole))

    tests: list[tuple[slice, Tests]] = []
    for own in ingredients.values():
        span = spans[own.source]
        context = Context(scene, own_part(moments, span), landmarks[own.source], *scale[:2])  # type: ignore[arg-type]
        tests.append((span, own.tests(context)))

    def side_by_side(vectors: list[tuple[slice, Array]]) -> Array:
        return jnp.stack(
            [jnp.pad(own, (at.start, ends[-1] - at.stop)) for at, own in vectors], axis=1
        )

    nothing = slice(0, 0), jnp.zeros(0, features.dtype)
    singles = side_by_side(
        [nothing if own.singles is None else (at, own.singles) for at, own in tests]
    )
    weights = side_by_side([(at, form.weights) for at, own in tests for form in own.forms])
    # With unequal sizes, each unit's product with itself would only add noise.
    self_terms = matmul(features**2, weights)
    self_terms -= self_terms.sum(axis=0) / scale.num_units

    def evaluate(labels: Array) -> tuple[Array, Array, dict[str, Array]]:
        signed = contrast(labels, design, x_shares)
        differences = matmul(signed, features)
        reading = Reading(differences, differences * moments.factors)
        evidence = from_z(reading.z, scale.skew * moments.skews)
        known, details = matmul(as_odds(evidence), singles), dict[str, Array]()
        unknown = [matmul(differences**2, weights) - matmul(signed**2, self_terms)]
        for index, (span, own) in enumerate(tests):
            part: Reading = own_part(reading, span)  # type: ignore[assignment]
            for other in own.others:
                if other.is_evidence:
                    known = known.at[index].add(matmul(as_odds(other.function(part)), other.odds))
                else:
                    unknown.append(other.function(part)[None])
            details |= own.details(part, evidence[span]) if with_details and own.details else {}
        return known, jnp.concatenate(unknown), details

    known, unknown, details = map_labellings(
        evaluate, design.draw, design.observed, key, num_permutations, mesh, _CHUNK_SIZE
    )
    fitted = [(i, form.odds) for i, (_, own) in enumerate(tests) for form in own.forms]
    fitted += [
        (i, o.odds) for i, (_, own) in enumerate(tests) for o in own.others if not o.is_evidence
    ]
    places, priors = zip(*fitted, strict=True)
    priors = (
        jax.nn.one_hot(jnp.array(places), len(tests), dtype=known.dtype)
        * jnp.array(priors, known.dtype)[:, None]
    )
    odds = known + matmul(as_odds(from_distribution(unknown.T)).T, priors)

    differences = matmul(contrast(design.observed, design, x_shares), features)
    observed = Reading(differences, differences * moments.factors)
    leads = [own.lead(own_part(observed, span)) for span, own in tests]  # type: ignore[arg-type]
    shapes = (len(scene.weights),), (), (FOCUS_COLUMNS,), (FOCUS_COLUMNS,)
    stacked = (
        jnp.stack([jnp.broadcast_to(own, shape) for own in field])
        for field, shape in zip(zip(*leads, strict=True), shapes, strict=True)
    )
    return Judgement(odds, Lead(*stacked), details)
