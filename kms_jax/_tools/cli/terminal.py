"""Writes to the terminal: users' text stays text, and long work shows progress."""

import contextlib
import json
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

from kms_jax._tools.report.text import printable
from kms_jax._tools.spelling import for_json

_PROGRESS_INTERVAL = 0.5  # Seconds: the count skips none, and quick work shows nothing.


def write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def write_json(fields: dict[str, Any]) -> None:
    print(json.dumps(for_json(fields), allow_nan=False))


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
