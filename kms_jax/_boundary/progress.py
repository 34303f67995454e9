"""Shows the progress of long work, if standard error is a terminal."""

import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_T = TypeVar("_T")

# In seconds: short work shows nothing, and the line does not flicker.
_PATIENCE, _INTERVAL = 2.0, 0.5
_BAR = 30  # Characters.


def progress_of(steps: Sequence[_T], activity: str) -> Iterator[_T]:
    stream, line = sys.stderr, ""
    due = time.monotonic() + _PATIENCE if stream is not None and stream.isatty() else float("inf")
    try:
        for done, step in enumerate(steps):
            if time.monotonic() >= due:
                bar, due = "#" * (_BAR * done // len(steps)), time.monotonic() + _INTERVAL
                line = f"{activity}... {done / len(steps):.0%}".ljust(24) + f" [{bar:{_BAR}}]"
                print(f"\r{line}", end="", file=stream, flush=True)
            yield step
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
