"""Writes to the terminal: users' text stays text, and long work shows progress."""

import json
from typing import Any, TextIO

from tqdm import tqdm

from kms_jax._tools.report.text import printable
from kms_jax._tools.spelling import for_json


def write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def write_json(fields: dict[str, Any]) -> None:
    print(json.dumps(for_json(fields), allow_nan=False))


def progress(activity: str) -> tqdm:
    """A context that names the activity on standard error, if that is a terminal."""
    return tqdm(desc=activity, bar_format="{desc}...", leave=False, disable=None)
