"""`kms-jax check`: runs the main jobs on the default device, and says whether they are right."""

import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from absl import flags

from kms_jax import __version__
from kms_jax._tools.cli.check_jobs import JOBS, Measure
from kms_jax._tools.cli.terminal import progress, write, write_json


def _run(name: str, seed: int) -> dict[str, Any]:
    """Runs a job twice: the second run needs no compiling, and must repeat the first exactly."""
    runs, seconds = [], []
    for _ in range(2):
        start = time.perf_counter()
        try:
            runs.append(list(JOBS[name](np.random.default_rng(seed), jax.random.key(seed))))
        except (RuntimeError, ValueError) as error:
            # What a device cannot compile or run is a finding, and the other jobs may still work.
            return {"passed": False, "error": f"{type(error).__name__}: {error}"}
        seconds.append(time.perf_counter() - start)
    changed = sum(first.value != second.value for first, second in zip(*runs, strict=True))
    measures = [
        {"name": label, "value": float(v), "limit": float(limit), "passed": bool(0 <= v <= limit)}
        for label, v, limit in [*runs[0], Measure("changes in a second run", changed, 0)]
    ]
    times = {"first_seconds": seconds[0], "seconds": seconds[1]}
    return {"passed": all(measure["passed"] for measure in measures), **times, "measures": measures}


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

    def say(*lines: str) -> None:
        for line in () if values.json else lines:
            write(line, sys.stdout)
        sys.stdout.flush()

    say(f"kms-jax {__version__} with JAX {jax.__version__}, on {device}.")
    for name in values.jobs or JOBS:
        with progress(f"Checking {name}"):
            jobs.append({"name": name} | _run(name, values.seed))
        say(*_lines(jobs[-1]))
    missed = [job["name"] for job in jobs if not job["passed"]]
    say(f"These jobs missed: {', '.join(missed)}." if missed else "All jobs passed.")
    if values.json:
        about = {"device": device, "jax": jax.__version__, "seed": values.seed}
        write_json({"passed": not missed, "jobs": jobs} | about)
    return int(bool(missed))
