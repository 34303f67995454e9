"""The pooled test for many pairs of groups in one table, whose features are built once.

The features are fitted to rows of all groups without their labels. So they treat the rows of any
two groups alike, and each test is as exact as if it had fitted its own.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from kms_jax._arrays.batches import Batching, Devices, map_batches
from kms_jax._arrays.sizes import padded_size, padded_width
from kms_jax._boundary.blocks import HeldRows, Piece
from kms_jax._boundary.jobs import run_in_batches
from kms_jax._boundary.padding import repeat_rows, stack_padded
from kms_jax._boundary.programs import program
from kms_jax._kernels.kernels import Kernel, ignores_zero_columns
from kms_jax._testing.permutation.arrangement import arrange
from kms_jax._testing.permutation.design import Design, Grouping
from kms_jax._testing.permutation.engine import pvalue
from kms_jax._testing.pooled import method
from kms_jax._testing.pooled.ingredients import Layout

_Tag = TypeVar("_Tag")

# The features of so many rows take about 300 MiB.
KEPT_ROWS = 2**15
FEWEST_UNITS = 512


class Pair(NamedTuple):
    # The rows of x and then those of y.
    rows: np.ndarray
    n: int
    grouping: Grouping | None
    key: Array


class SharedFeatures:
    def __init__(
        self,
        rows: np.ndarray,
        fitted_rows: np.ndarray,
        busiest_rows: np.ndarray,
        kernel: Kernel,
        layout: Layout | None,
        rank: int | None,
        *,
        only_findings: bool = False,
    ) -> None:
        """`fitted_rows` are in random order. The features of the first `busiest_rows` are kept."""
        self._rows, dimension = rows, rows.shape[1]
        self._width = padded_width(dimension) if ignores_zero_columns(kernel) else dimension
        size, num_landmarks = method.block_shapes(len(fitted_rows), rank)
        num_blocks = min(-(-len(fitted_rows) // size), method.HEAD_BLOCKS)
        places = np.resize(fitted_rows, (num_blocks, size))
        head = [jax.device_put(repeat_rows(rows[part], size, self._width)) for part in places]
        geometry, ingredients, _ = method.learn(
            kernel,
            head,
            np.int32(len(fitted_rows)),  # type: ignore[arg-type]
            layout and layout.padded(self._width),
            num_landmarks,
            only_findings=only_findings,
        )
        if not only_findings:
            held = HeldRows(len(rows), 0, [Piece(0, rows)], rows, self._width)
            units, starts = np.zeros(len(fitted_rows), np.int32), range(0, len(fitted_rows), size)
            ingredients |= method.learn_factor(geometry, held, fitted_rows, units, 1, starts, None)
        self._fitted = geometry, ingredients, head[0]
        self._block_rows = max(size, min(padded_size(len(rows), 1), method.BLOCK_ROWS))
        first = jax.device_get(method.block_features(self._fitted, head[0], 0))
        self._landmarks = jax.device_put(
            {name: part[:num_landmarks] for name, part in first.items()}
        )
        self._sources = list(first)
        joined = np.hstack(list(first.values()))

        # A landmark's features leave out the landmark itself, so they are always kept.
        leading = fitted_rows[:size]
        others = busiest_rows[~np.isin(busiest_rows, leading)][:KEPT_ROWS]
        self._places = np.full(len(rows), -1)
        self._places[np.r_[leading, others]] = np.arange(len(leading) + len(others))
        self._kept = np.empty((len(leading) + len(others), joined.shape[1]), rows.dtype)
        self._kept[: len(leading)] = joined[: len(leading)]
        for span, features in self._blocks(others):
            self._kept[len(leading) :][span] = features

    def _blocks(self, places: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(places), self._block_rows):
            rows = self._rows[places[span := slice(start, start + self._block_rows)]]
            padded = repeat_rows(rows, self._block_rows, self._width)
            features = jax.device_get(method.block_features(self._fitted, padded, len(padded)))  # type: ignore[arg-type]
            yield span, np.hstack([features[source] for source in self._sources])[: len(rows)]

    def _inputs(self, pair: Pair) -> tuple[np.ndarray, Design, np.ndarray]:
        """The features' sums in each unit, the units' design, and the key's numbers."""
        from scipy.sparse import csr_array

        found, _ = arrange(pair.key, pair.n, len(pair.rows) - pair.n, pair.grouping, FEWEST_UNITS)
        order, units, design, count, _ = jax.device_get(found)
        rows, units = pair.rows[order[:count]], units[:count]
        # Powers of two, so that groups of all sizes share a few programs.
        size = 1 << (len(design.sizes) - 1).bit_length()

        def add_up(features: np.ndarray, places: np.ndarray, units: np.ndarray) -> np.ndarray:
            ones = np.ones(len(places), features.dtype)
            return csr_array((ones, (units, places)), (size, len(features))) @ features

        is_kept = self._places[rows] >= 0
        sums = add_up(self._kept, self._places[rows[is_kept]], units[is_kept])
        for span, features in self._blocks(rows[~is_kept]):
            sums += add_up(features, np.arange(len(features)), units[~is_kept][span])
        design = jax.tree.map(lambda field: stack_padded([field], (size,)), design)
        return sums, design, np.asarray(jax.random.key_data(pair.key))

    def test(
        self,
        pairs: Iterable[tuple[_Tag, Pair]],
        num_permutations: int,
        mesh: Mesh | None,
        *,
        with_details: bool,
    ) -> Iterator[tuple[_Tag, tuple[np.ndarray, dict[str, Any]]]]:
        """Each pair's p-value and details."""
        run = functools.partial(
            _test,
            *self._fitted[:2],
            self._landmarks,
            num_permutations=num_permutations,
            with_details=with_details,
            mesh=mesh,
        )
        return run_in_batches(run, ((tag, self._inputs(pair)) for tag, pair in pairs), mesh)


@program
def _test(
    geometry: method.Geometry,
    ingredients: method.Ingredients,
    landmarks: method.Features,
    batch: tuple[Array, Design, Array],
    *,
    num_permutations: int,
    with_details: bool,
    mesh: Devices | None,
) -> tuple[Array, dict[str, Any]]:
    cuts = list(itertools.accumulate(part.shape[1] for part in landmarks.values()))

    def test_one(inputs: tuple[Array, Design, Array]) -> tuple[Array, dict[str, Any]]:
        joined, design, key_data = inputs
        sums = dict(zip(landmarks, jnp.split(joined, cuts[:-1], axis=1), strict=True))
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        key = jax.random.fold_in(key, num_permutations)
        odds, _, details = method.weighed_scores(
            geometry, ingredients, sums, landmarks, design, key, num_permutations, Batching()
        )
        return pvalue(jnp.log(odds.sum(axis=1))), details if with_details else {}

    return map_batches(test_one, batch, 1, mesh)
