"""Turns users' samples and weights into checked arrays."""

import dataclasses
import math
import unicodedata
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._base.checks import is_traced
from kms_jax._base.pytree import STATIC, pytree_dataclass, replace

Data = Any
"""An array, nested list or DataFrame with one observation per row."""

Columns = tuple[str, ...] | None


def column_key(name: object) -> str:
    """The form of a column's name in which letter case and surrounding spaces do not count."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def column_order(names: Sequence[str], wanted: Sequence[str], owners: tuple[str, str]) -> list[int]:
    """The position in `names` of each `wanted` column. `owners` name the two in errors."""
    if list(names) == list(wanted):
        return list(range(len(names)))
    positions = []
    for owner, columns in zip(owners, (names, wanted), strict=True):
        position = {column_key(name): index for index, name in enumerate(columns)}
        for index, name in enumerate(columns):
            if position[column_key(name)] != index:
                raise ValueError(f"{owner} has two columns named {name!r}: rename one.")
        positions.append(position)
    unmatched = [
        f"only {owner} has {', '.join(map(repr, alone))}"
        for owner, columns, other in zip(owners, (names, wanted), positions[::-1], strict=True)
        if (alone := [name for name in columns if column_key(name) not in other])
    ]
    if unmatched:
        raise ValueError(f"The columns differ: {'; '.join(unmatched[::-1])}.")
    return [positions[0][column_key(name)] for name in wanted]


def column_names(data: Data) -> Columns:
    """The names of a DataFrame's columns, unless they are just positions."""
    columns = list(getattr(data, "columns", ()))
    return None if columns == list(range(len(columns))) else tuple(map(str, columns))


def as_numbers(name: str, data: Data) -> Any:
    """A real NumPy array, or a tracer."""
    if isinstance(data, list | tuple) and any(map(is_traced, jax.tree.leaves(data))):
        data = jnp.asarray(data)
    if np.ma.is_masked(data):
        raise ValueError(f"{name} has masked values: drop or fill them first.")
    if hasattr(data, "toarray"):
        raise ValueError(f"{name} is a sparse matrix: pass {name}.toarray().")
    try:
        array = data if is_traced(data) else np.asarray(data)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, but has type {array.dtype}.")
    return array


def as_rows(name: str, data: Data, columns: Columns = None, owner: str = "x") -> Any:
    """`as_numbers` with at least two axes, and a DataFrame's columns in the order given."""
    array = as_numbers(name, data)
    if array.ndim == 0:
        raise ValueError(f"{name} must have one row per observation, but is a single number.")
    names = column_names(data)
    if names and columns:
        array = array[:, column_order(names, columns, (name, owner))]
    return array[:, None] if array.ndim == 1 else array


def flatten_rows(array: Any) -> Any:
    return array.reshape(array.shape[0], math.prod(array.shape[1:]))


def float_type(*arrays: Any) -> np.dtype:
    """The widest float type among the arrays, at least float32, that JAX has enabled."""
    sizes = [array.dtype.itemsize for array in arrays if array.dtype.kind not in "biu"]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)


def check_finite(name: str, array: Any, cause: str | None = None) -> None:
    if is_traced(array) or np.isfinite(array).all():
        return
    position = tuple(np.argwhere(~np.isfinite(array))[0])
    cause = cause or ("NaN" if np.isnan(array[position]) else "infinity")
    place = ", column ".join(map(str, position))
    raise ValueError(f"{name} must be finite, but has {cause} at row {place} (counting from 0).")


def as_weights(name: str, weights: Data | None, count: int, dtype: np.dtype) -> Any:
    """Checked weights of `count` rows, not yet normalised."""
    if weights is None:
        return None
    array = as_numbers(name, weights)
    if array.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one per row, but has {array.shape}.")
    if is_traced(array):
        return array.astype(dtype)
    check_finite(name, array)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but has {array.min()}.")
    if not array.any():
        raise ValueError(f"{name} must have a positive sum, but is all zero.")
    return (array.astype(np.float64) / float(array.max())).astype(dtype)


def normalize_weights(weights: Array | None) -> tuple[Array | None, Array]:
    """Weights that sum to 1 (uniform ones in place of bad ones), and whether they were good."""
    if weights is None:
        return None, jnp.array(True)
    valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
    weights = jnp.where(valid, weights, 1)
    return weights / weights.sum(), valid


def find_origin(rows: Any, dtype: np.dtype, *, always: bool = False) -> np.ndarray:
    """A point among `rows` to subtract before they are rounded to `dtype`.

    It is 0 if that rounding loses nothing, unless `always`.

    Returns:
        [2, d] two terms in `dtype` that sum to the point, which one term could not hold.
    """
    if is_traced(rows) or (np.can_cast(rows.dtype, dtype) and not always):
        return np.zeros((2, rows.shape[1]), dtype)
    centre = np.median(rows[:: max(1, rows.shape[0] // 15)].astype(np.float64), axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        leading = centre.astype(dtype)
        return np.stack([leading, (centre - leading).astype(dtype)])


def subtract_origin(rows: Any, origin: Any) -> Any:
    """`rows` relative to `origin`, rounded to its type only after the subtraction."""
    if is_traced(rows) or is_traced(origin):
        return (jnp.asarray(rows, origin.dtype) - origin[0]) - origin[1]
    origin = np.asarray(origin)
    with np.errstate(over="ignore", invalid="ignore"):
        if origin.any():
            rows = rows - origin.sum(axis=0, dtype=np.float64)
        return rows.astype(origin.dtype, copy=False)


@pytree_dataclass
class Samples:
    """Two checked samples, stored relative to `origin`."""

    x: Array
    y: Array
    x_weights: Array | None = None
    y_weights: Array | None = None
    origin: Array | None = None
    columns: Columns = dataclasses.field(default=None, metadata=STATIC)

    @property
    def pooled(self) -> Array:
        return jnp.concatenate([self.x, self.y])

    @property
    def weights(self) -> tuple[Array, Array]:
        """The weights of both samples, uniform where none were given."""
        x_weights, y_weights = (
            jnp.full(len(rows), 1 / len(rows), rows.dtype) if weights is None else weights
            for rows, weights in ((self.x, self.x_weights), (self.y, self.y_weights))
        )
        return x_weights, y_weights

    def sanitized(self) -> tuple["Samples", Array]:
        """Samples on which every loop ends, with normalised weights, and whether all was good."""
        x_weights, x_valid = normalize_weights(self.x_weights)
        y_weights, y_valid = normalize_weights(self.y_weights)
        valid = x_valid & y_valid & jnp.isfinite(self.x).all() & jnp.isfinite(self.y).all()
        x, y = (jnp.where(valid, rows, 0) for rows in (self.x, self.y))
        return replace(self, x=x, y=y, x_weights=x_weights, y_weights=y_weights), valid


def included_rows(samples: Samples) -> Array | None:
    """Which pooled rows have weight, or None if there are no weights."""
    if samples.x_weights is None and samples.y_weights is None:
        return None
    return jnp.concatenate(samples.weights) > 0


def as_samples(
    x: Data,
    y: Data,
    x_weights: Data | None = None,
    y_weights: Data | None = None,
    *,
    min_rows: int = 1,
    recentre: bool = True,
) -> Samples:
    """Checks two samples. `recentre` says that moving both does not change the result."""
    columns = column_names(x)
    given = {"x": as_rows("x", x), "y": as_rows("y", y, columns)}
    for name, array in given.items():
        if array.size == 0:
            raise ValueError(f"{name} is empty: it has shape {array.shape}.")
        if len(array) < min_rows:
            raise ValueError(f"{name} is too small: it needs {min_rows} rows but has {len(array)}.")
    x_shape, y_shape = (array.shape[1:] for array in given.values())
    both_images = len(x_shape) > 1 and len(y_shape) > 1
    if math.prod(x_shape) != math.prod(y_shape) or (both_images and x_shape != y_shape):
        raise ValueError(
            f"x and y must have the same dimension, but their rows have shapes {x_shape} and "
            f"{y_shape}."
        )

    dtype = float_type(*given.values())
    rows = {name: flatten_rows(array) for name, array in given.items()}
    for name, array in rows.items():
        check_finite(name, array)
    origin = np.zeros((2, math.prod(x_shape)), dtype)
    if recentre:
        origin = find_origin(max(rows.values(), key=lambda array: array.dtype.itemsize), dtype)
    for name, array in rows.items():
        rows[name] = subtract_origin(array, origin)
        if array.dtype != dtype:
            check_finite(name, rows[name], f"a value too large for {dtype}")
    return Samples(
        rows["x"],
        rows["y"],
        as_weights("x_weights", x_weights, len(rows["x"]), dtype),
        as_weights("y_weights", y_weights, len(rows["y"]), dtype),
        origin,  # type: ignore[arg-type]
        columns,
    )
