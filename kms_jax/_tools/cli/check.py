"""`kms-jax check`: runs the main jobs on the default device, and says whether they are right."""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
from absl import flags

from kms_jax import __version__
from kms_jax._tools.cli.check_jobs import JOBS, Measure
from kms_jax._tools.cli.terminal import progress, write
from kms_jax._tools.spelling import for_json

# Tracing holds Python's lock, so more threads would gain nothing.
_MOST_THREADS = 8


def _run(name: str, seed: int) -> dict[str, Any]:
    """Runs a job twice: the second run needs no compiling, and must repeat the first exactly."""
    runs, seconds = [], []
    for _ in range(2):
        start = time.perf_counter()
        try:
            runs.append(list(JOBS[name](np.random.default_rng(seed), jax.random.key(seed))))
        except (RuntimeError, ValueError) as error:
            # What a device cannot compile or run is a finding, and the other jobs may still work.
            return {"name": name, "passed": False, "error": f"{type(error).__name__}: {error}"}
        seconds.append(time.perf_counter() - start)
    changed = sum(first.value != second.value for first, second in zip(*runs, strict=True))
    measures = [
        {"name": label, "value": float(v), "limit": float(limit), "passed": bool(0 <= v <= limit)}
        for label, v, limit in [*runs[0], Measure("changes in a second run", changed, 0)]
    ]
    times = {"first_seconds": seconds[0], "seconds": seconds[1]}
    passed = all(measure["passed"] for measure in measures)
    return {"name": name, "passed": passed, **times, "measures": measures}


def _as_they_end(names: Sequence[str], seed: int) -> Iterator[dict[str, Any]]:
    """Compiling for an accelerator takes most of the time, so the host's cores share it."""
    count = 1 if jax.default_backend() == "cpu" else min(os.cpu_count() or 1, _MOST_THREADS)
    threads = ThreadPoolExecutor(count)
    try:
        ends = as_completed([threads.submit(_run, name, seed) for name in names])
        for number in range(len(names)):
            with progress(f"Checking, {number} of {len(names)} done"):
                job = next(ends).result()
            yield job
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _lines(job: dict[str, Any]) -> Iterator[str]:
    if "error" in job:
        yield "{name}: MISS, {error}".format(**job)
        return
    yield "{name}: {seconds:.2f} s, and {first_seconds:.1f} s with compiling".format(**job)
    for measure in job["measures"]:
        verdict = "ok" if measure["passed"] else "MISS"
        yield "  {:5}{name:42}{value:<13.7g}at most {limit:.5g}".format(verdict, **measure)


def check(values: flags.FlagValues) -> int:
    """Returns the exit status, which is 1 after a miss."""
    if unknown := [name for name in values.jobs or () if name not in JOBS]:
        raise ValueError(f"--jobs must be among {', '.join(JOBS)}, but has {unknown[0]!r}.")
    device, jobs = jax.devices()[0].device_kind, []

    def say(lines: Iterable[str], as_json: str) -> None:
        for line in [as_json] if values.json else lines:
            write(line, sys.stdout)
        sys.stdout.flush()

    # The JSON is one object with a job to a line, so a run that is cut short keeps what it has.
    about = json.dumps({"device": device, "jax": jax.__version__, "seed": values.seed})
    title = f"kms-jax {__version__} with JAX {jax.__version__}, on {device}."
    say([title], f'{about.removesuffix("}")}, "jobs": [')
    for job in _as_they_end(names := values.jobs or list(JOBS), values.seed):
        jobs.append(job)
        say(_lines(job), json.dumps(for_json(job)) + "," * (len(jobs) < len(names)))
    missed = [job["name"] for job in jobs if not job["passed"]]
    verdict = f"These jobs missed: {', '.join(missed)}." if missed else "All jobs passed."
    say([verdict], f'], "passed": {json.dumps(not missed)}}}')
    return int(bool(missed))
