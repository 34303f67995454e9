"""Work in a process of its own: for a peak memory that is its alone, or to be able to stop it."""

import concurrent.futures
import contextlib
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

_T = TypeVar("_T")

_SPAWN = multiprocessing.get_context("spawn")


def peak_gib() -> float:
    """The peak memory of this process."""
    if sys.platform == "linux":
        # Here `getrusage` starts from the peak of the process that launched this one.
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 2**20
    # macOS counts in bytes, and the others in KiB.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def in_new_process(function: Callable[..., _T], *arguments: Any) -> _T:
    with concurrent.futures.ProcessPoolExecutor(1, _SPAWN) as pool:
        return pool.submit(function, *arguments).result()


@contextlib.contextmanager
def worker(serve: Callable[..., None], *arguments: Any) -> Iterator[Connection]:
    """A line to `serve(connection, *arguments)`, which is killed when the block ends."""
    ours, theirs = _SPAWN.Pipe()
    process = _SPAWN.Process(target=serve, args=(theirs, *arguments))
    process.start()
    # With this end closed, a worker that dies shows as EOFError.
    theirs.close()
    try:
        yield ours
    finally:
        process.kill()
        process.join()
        ours.close()
