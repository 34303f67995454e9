"""Compiling takes longer than most runs, so the command keeps its programs for the next one."""

import contextlib
import glob
import os
import re
from pathlib import Path

import jax

MOST_BYTES = 256 * 2**20  # Trades room on the user's disk against compiling again.
_BAD_ENTRY = re.compile(r"Error \w+ persistent compilation cache entry for '(.+?)'")


def _prune(folder: Path) -> None:
    """Deletes the least recently used programs. JAX's own limit cannot prune an older cache."""
    files = [(path, path.stat()) for path in folder.glob("*-cache")]
    total = 0
    for path, stat in sorted(files, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        total += stat.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kms-jax"


def mend_cache(cautions: list[str]) -> list[str]:
    """Deletes the programs that JAX could not read or write, and returns the other warnings.

    JAX writes in place and never overwrites, so an entry that was cut short would stay for ever.
    """
    found = list(map(_BAD_ENTRY.match, cautions))
    folder = Path(jax.config.jax_compilation_cache_dir or "")  # type: ignore[attr-defined]
    if not any(found) or folder != _own_folder():
        return cautions
    for name in {match[1] for match in found if match}:
        for path in folder.glob(f"{glob.escape(name)}-*"):
            with contextlib.suppress(OSError):
                path.unlink()
    return [caution for caution, match in zip(cautions, found, strict=True) if not match]


def enable_cache() -> None:
    """A folder that the user has given JAX is used as it is, and never pruned."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError, RuntimeError):
            folder = _own_folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            _prune(folder)
    # Nobody reads these programs' source locations, which take long to record.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
