"""Shows the progress of long work, if standard error is a terminal."""

import importlib.util
import sys
from collections.abc import Iterable, Sequence
from typing import TypeVar

_T = TypeVar("_T")

# In seconds. Shorter work shows nothing.
PATIENCE = 2.0


def progress_of(steps: Sequence[_T], activity: str | None) -> Iterable[_T]:
    is_watched = activity and len(steps) > 1 and sys.stderr and sys.stderr.isatty()
    # The method must run with JAX alone.
    if not (is_watched and importlib.util.find_spec("tqdm")):
        return steps
    from tqdm import tqdm

    return tqdm(steps, activity, leave=False, delay=PATIENCE)
