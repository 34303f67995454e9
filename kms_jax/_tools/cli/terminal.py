"""Writes to the terminal: users' text stays text, and long work shows progress."""

import contextlib
import json
import math
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

from kms_jax._tools.report.text import printable

_PROGRESS_INTERVAL = 0.5


def write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(fields: dict[str, Any]) -> None:
    print(json.dumps(_strict(fields), allow_nan=False))


@contextlib.contextmanager
def progress(activity: str) -> Iterator[None]:
    """Shows the activity and its time on standard error, if that is a terminal."""
    stream, done, start = sys.stderr, threading.Event(), time.monotonic()

    def show() -> None:
        line = ""
        while stream.isatty() and not done.wait(_PROGRESS_INTERVAL):
            line = f"{activity}... {time.monotonic() - start:.0f} s"
            print(f"\r{line}", end="", file=stream, flush=True)
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
