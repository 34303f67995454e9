"""Compiling takes longer than most runs, so the command keeps its programs for the next one."""

import contextlib
import shutil
from pathlib import Path

import jax

MOST_BYTES = 256 * 2**20  # Trades room on the user's disk against compiling again.


def _own_folder() -> Path:
    from platformdirs import user_cache_path

    return user_cache_path("kms-jax", appauthor=False) / "programs"


def enable_cache() -> None:
    """A folder that the user has given JAX is used as it is."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):
            _own_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(_own_folder()))
            jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    # Nobody reads these programs' source locations, which take long to record.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def mend_cache(cautions: list[str]) -> list[str]:
    """Empties a damaged cache, as JAX never overwrites an entry. Returns the other warnings."""
    others = [own for own in cautions if "persistent compilation cache" not in own]
    if others == cautions or jax.config.jax_compilation_cache_dir != str(_own_folder()):  # type: ignore[attr-defined]
        return cautions
    shutil.rmtree(_own_folder(), ignore_errors=True)
    return others
