"""`permutation_test`: any statistic of two samples, under the library's engine."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from kms_jax._arrays.pytree import replace
from kms_jax._arrays.samples import Samples
from kms_jax._compiling.closures import as_partial, expose_closure
from kms_jax._compiling.padding import take, window
from kms_jax._dependence.rule import Dependence, Rows, check_block_size, find_dependence
from kms_jax._devices.tracing import are_known, when_known
from kms_jax._inputs.checks import check_batch_size, check_key, check_mesh
from kms_jax._inputs.precision import as_type
from kms_jax._inputs.samples import Data, as_given, flatten_rows
from kms_jax._numerics.arithmetic import float_type
from kms_jax._two_sample.arguments import check_grouping, check_permutations
from kms_jax._two_sample.own_statistic.permuting import by_name, permute_rows
from kms_jax._two_sample.result import TwoSampleResult

_SHAPE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def permutation_test(
    statistic: Callable[[Array, Array], Any],
    x: Data,
    y: Data,
    *,
    key: Array,
    num_permutations: int = 499,
    alpha: ArrayLike = 0.05,
    strata: tuple[Data, Data] | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    block_size: int | None = None,
) -> TwoSampleResult:
    """Tests whether two samples come from one distribution, by a statistic of your own.

    The level is exact whatever the statistic, even if it fits something to its samples or depends
    on the order of their rows. For that, the observed samples too are shuffled within themselves.

    Args:
        statistic: A JAX function of two samples, for which larger means more different. It gives a
            number, a vector, or a dict of those. Several entries are each standardised over the
            permutations, and joined by a soft maximum. As with `jax.jit`, each new function object
            compiles anew, and an old one keeps the constants that it closed over.
        x: [n, ...] one sample. The statistic gets rows of this shape. Two samples of integers,
            such as codes or row numbers, stay integers.
        y: [m, ...] the other sample.
        key: Draws the permutations.
        num_permutations: The smallest possible p-value is `1 / (1 + num_permutations)`.
        alpha: The level.
        strata: A label for each row of x and of y, such as a site or a pair. Rows trade places
            only within a stratum, so `x[i]` and `y[i]` of paired samples stay a pair.
        mesh: Devices to share the permutations among. The result does not depend on it.
        batch_size: How many permutations run under one `vmap`, as in `two_sample_test`.
        block_size: As there, but not with strata. The statistic then gets whole blocks, and one
            row of any copies.

    Returns:
        A result with no witness. With several entries, its `scores` has their evidence, about
        `-log(p)`: under the dict's keys, or for a vector under `"entries"`.

    Raises:
        ValueError: On bad input, or if the statistic is not finite under some permutation. Under
            `jit` or `vmap`, bad values give a NaN p-value and `reject=False` instead.

    >>> import jax, numpy as np, kms_jax as kms
    >>> x, y = np.random.default_rng(0).normal(size=(2, 40))
    >>> wider = lambda x, y: y.std() - x.std()
    >>> bool(kms.permutation_test(wider, x, 3 * y, key=jax.random.key(0)).reject)
    True
    """
    if not callable(statistic):
        raise ValueError(f"statistic must be a function of two samples, but is {statistic!r}.")
    count, (x, y) = check_permutations(num_permutations, alpha), as_given(x, y)
    grouping = check_grouping(len(x), len(y), None, strata)
    x, y, dependence = _independent_units(x, y, block_size, strata)
    result, is_finite = permute_rows(
        x,
        y,
        _check_statistic(statistic, x, y),
        None if grouping is None else grouping.strata,
        check_key(key),
        alpha,
        num_permutations=count,
        batch_size=check_batch_size(batch_size),
        block_size=dependence.fields["block_size"],
        mesh=check_mesh(mesh),
    )
    when_known(_check_finite, is_finite)
    return replace(result, **dependence.fields)


def _independent_units(x: Any, y: Any, block_size: Any, strata: Any) -> tuple[Any, Any, Dependence]:
    """The samples' whole blocks, or their rows without copies."""
    if (block_size := check_block_size(block_size, None)) is None:
        block_size = None if strata is None and are_known(x, y) else 1
    if block_size == 1:
        return x, y, Dependence()
    if strata is not None:
        raise ValueError("Give strata or block_size, not both.")
    flat = (as_type(flatten_rows(own), float_type(own)) for own in (x, y))
    found = find_dependence(Rows.of(Samples(*flat)), block_size)
    if found.num_copies:
        is_first = np.split(found.codes == np.arange(len(x) + len(y)), [len(x)])
        return take(x, np.flatnonzero(is_first[0])), take(y, np.flatnonzero(is_first[1])), found
    length = found.fields["block_size"]
    counts = [len(own) // length for own in (x, y)] if found.blocks is None else found.blocks
    x, y = (window(own, 0, int(count) * length) for own, count in zip((x, y), counts, strict=True))
    return x, y, found


def _check_finite(is_finite: np.ndarray) -> None:
    if (is_bad := ~is_finite).any():
        where = f"{is_bad[1:].sum()} of the {len(is_bad) - 1} permutations"
        raise ValueError(
            "statistic must be finite, but gives NaN or infinity on "
            f"{'the observed samples, and on ' if is_bad[0] else ''}{where}."
        )


def _check_statistic(statistic: Callable[[Array, Array], Any], x: Any, y: Any) -> Partial:
    try:
        function, shapes = expose_closure(as_partial(statistic), x, y)
    except _SHAPE_ERRORS as error:
        raise ValueError(
            "statistic must work under jax.jit: written in jax.numpy, with no shape and no Python "
            "`if` that depends on the values. In place of a boolean index, use jnp.where."
        ) from error
    for entry in by_name(shapes).values() or [None]:
        parts: Any = entry if isinstance(entry, list | tuple) else [entry]
        most_axes = int(parts is not entry)
        if not parts or not all(_is_real(part) and part.ndim <= most_axes for part in parts):
            raise ValueError(
                "statistic must give a real number, a vector of them, or a dict of those, but "
                f"gives {shapes}."
            )
    return function


def _is_real(shape: Any) -> bool:
    return isinstance(shape, jax.ShapeDtypeStruct) and shape.size > 0 and shape.dtype.kind != "c"
