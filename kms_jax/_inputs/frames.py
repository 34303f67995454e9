"""Tables of numbers as arrays: their columns' names, order and types."""

import sys
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from kms_jax._arrays.samples import Columns

# Word processors and phones turn plain quotes and hyphens into these.
_PUNCTUATION = {
    **dict.fromkeys((0x2018, 0x2019, 0x02BC, 0x00B4), "'"),
    **dict.fromkeys((0x201C, 0x201D, 0x201E), '"'),
    **dict.fromkeys((0x2010, 0x2011, 0x2013, 0x2014, 0x2212), "-"),
    **dict.fromkeys((0x200B, 0xFEFF, 0x00AD), ""),
}
USE_COMPARE = "kms.compare takes tables with text, dates and missing values."


def column_key(name: object) -> str:
    """The form of a name in which case, spacing and kinds of quote do not count."""
    plain = unicodedata.normalize("NFKC", str(name).translate(_PUNCTUATION))
    return " ".join(plain.split()).casefold()


def are_positions(names: Sequence[str]) -> bool:
    """Whether these are the labels 0, 1, 2, ... that pandas gives by default."""
    return all(name == str(index) for index, name in enumerate(names))


def match_by_position(names: Sequence[str], others: Sequence[str]) -> bool:
    """Default labels are names only beside the same labels in another order."""
    return (are_positions(names) or are_positions(others)) and set(names) != set(others)


def column_order(names: Sequence[str], wanted: Sequence[str], owners: tuple[str, str]) -> list[int]:
    """The position in `names` of each `wanted` column. `owners` name the two in errors."""
    if list(names) == list(wanted) or match_by_position(names, wanted):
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


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns")


def is_arrow(data: Any) -> bool:
    return type(data).__module__.startswith("pyarrow")


def from_torch(data: Any) -> Any:
    """A PyTorch tensor's values, wherever and however it holds them. Other data stays as it is."""
    if not hasattr(data, "detach") or not hasattr(data, "to_dense"):
        return data
    tensor = data.detach().cpu().to_dense()
    if str(tensor.dtype).endswith("bfloat16"):
        return tensor.float().numpy().astype(jnp.bfloat16)
    return tensor.numpy()


def column_names(data: Any) -> Columns:
    if not is_frame(data):
        return None
    # Arrow's `columns` are the values.
    return tuple(map(str, data.column_names if is_arrow(data) else data.columns))


def frame_columns(data: Any) -> Iterator[tuple[str, Any]]:
    """Each column of a pandas, polars or Arrow table, by name. Names may repeat."""
    if hasattr(data, "iloc"):
        return ((str(name), column) for name, column in data.items())
    import narwhals

    if is_arrow(data):
        # narwhals takes a table, but not a record batch.
        data = sys.modules["pyarrow"].table(data)
    frame = narwhals.from_native(data)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return ((column.name, column) for column in frame.iter_columns())


def _as_numbers(owner: str, name: str, column: Any) -> np.ndarray:
    values = np.asarray(column.to_numpy())
    if values.dtype.kind in "biuf":
        return values
    if values.dtype == object:
        missing = np.asarray(column.isna() if hasattr(column, "isna") else column.is_null())
        try:
            return np.where(missing, np.nan, values).astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise ValueError(
        f"{owner} must hold real numbers, but its column {name!r} has type {column.dtype}. "
        f"{USE_COMPARE}"
    )


def frame_as_array(owner: str, data: Any) -> tuple[np.ndarray, list[np.dtype]]:
    """A table of numbers as one array, and the type that each column had."""
    types: list[Any] = list(data.dtypes) if hasattr(data, "iloc") else [None]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types):
        return np.asarray(data, np.result_type(*{*types, np.dtype(bool)})), types
    columns = [_as_numbers(owner, name, column) for name, column in frame_columns(data)]
    array = np.column_stack(columns) if columns else np.zeros((0, 0))
    return array, [column.dtype for column in columns]
