"""Arrow, which loads on first use, and the ways between its arrays and Python's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kms_jax._lazy import LazyModule

pa, pc, arrow_csv, parquet = (
    LazyModule(f"pyarrow{part}") for part in ("", ".compute", ".csv", ".parquet")
)


def as_strings(texts: Iterable[str]) -> Any:
    """Arrow's own constructor would import pandas, which takes longer than most files."""
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = map(pa.py_buffer, (ends, b"".join(encoded)))
    return pa.chunked_array([pa.StringArray.from_buffers(len(encoded), *buffers)])


def as_numpy(numbers: Any) -> np.ndarray:
    """So would Arrow's `to_numpy`."""
    return np.from_dlpack(numbers.combine_chunks() if hasattr(numbers, "chunks") else numbers)


def take_strings(cells: Any, places: np.ndarray) -> Any:
    """And so would its `take`, given NumPy's places."""
    buffers = [None, pa.py_buffer(np.array(places, np.int64))]
    return cells.take(pa.Array.from_buffers(pa.int64(), len(places), buffers))
