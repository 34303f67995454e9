"""Compiles the library for TPUs and a GPU that are not here, and fails if a program does.

`make devices` runs this. Each program gets a process of its own, as a compiler may abort it.
A target whose compiler cannot be installed is reported as not checked, and is no failure.
"""

import concurrent.futures
import importlib.metadata
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from absl import app, flags

TARGETS = flags.DEFINE_list("targets", ["v5e", "v6e", "a100"], "TPU generations, and a100.")
NAMES = flags.DEFINE_list("programs", None, "Which to compile, of programs.py. Default: all.")
WORKERS = flags.DEFINE_integer("workers", 2, "How many compile at once.", 1)
WORK = flags.DEFINE_bool("work", False, "Be the process of one program and target.")

# Where JAX has a plug-in it looks for a device, so the compilers stay out of its environment.
COMPILERS = Path(sys.prefix) / "compilers" / importlib.metadata.version("jax")
SETTINGS = {
    # Without the first, libtpu would ask a cloud's metadata server what it is running on.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    # Its lock keeps two processes off one chip. These open none.
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
    "TPU_LOG_DIR": "disabled",
    "TF_CPP_MIN_LOG_LEVEL": "2",
    "JAX_TRACEBACK_FILTERING": "off",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "OPENBLAS_NUM_THREADS": "1",
}
MOST_CODE_MB = 40
COLUMNS = "cpu_seconds", "code_mb", "scratch_mb", "steps"


class Unavailable(Exception):
    """A compiler that pip cannot install here, with pip's reason."""


def install(target):
    """The folder with the compiler that goes with this JAX."""
    version = importlib.metadata.version("jax")
    wanted = [re.match(r"libtpu[^;]*", own) for own in importlib.metadata.requires("jax")]
    name, packages = "tpu", [next(filter(None, wanted))[0]]
    if target == "a100":
        plugins = [f"jax-cuda12-{part}=={version}" for part in ("pjrt", "plugin")]
        name, packages = "gpu", [*plugins, "nvidia-cuda-nvcc-cu12"]
    folder = COMPILERS / name
    if not (folder / "installed").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
        done = subprocess.run([*pip, "--target", folder, *packages], capture_output=True, text=True)
        if done.returncode:
            errors = [line for line in done.stderr.splitlines() if line.startswith("ERROR")]
            raise Unavailable(errors[-1] if errors else done.stderr.strip())
        (folder / "installed").touch()
    return folder


def without_network():
    """The prefix for a command that may reach no network, where the system allows one."""
    for prefix in (["unshare", "-n"], ["unshare", "-rn"]) if shutil.which("unshare") else ():
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    print("No network namespace is available. libtpu is still told to ask no metadata server.")
    return []


def work(name, target):
    import jax

    from tests.devices import compilers, imitation
    from tests.devices.programs import PROGRAMS

    chips = compilers.four_chips(target)
    jax.config.update("jax_default_device", jax.devices("cpu")[0])
    with imitation.with_sizes_of(imitation.DEVICES["cuda" if target == "a100" else "tpu"]):
        found = [compilers.measure(job, chips) for job in PROGRAMS[name]()]
    total = {column: sum(own[column] for own in found) for column in COLUMNS}
    total["scratch_mb"] = max(own["scratch_mb"] for own in found)
    print(json.dumps(total | {"flaws": sorted({flaw for own in found for flaw in own["flaws"]})}))


def in_own_process(prefix, folder, name, target):
    env = os.environ | SETTINGS | {"PYTHONPATH": str(folder), "JAX_PLATFORMS": "cpu"}
    if target == "a100":
        # The plug-in is loaded only if JAX may look for it.
        del env["JAX_PLATFORMS"]
    command = [sys.executable, "-m", "tests.devices", "--work", name, target]
    done = subprocess.run([*prefix, *command], env=env, capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.splitlines() or [""]
        cause = next((line for line in lines if "Check failed" in line), lines[-1])
        return {"flaws": [f"exit status {done.returncode}: {cause[:300]}"]}
    return json.loads(done.stdout.splitlines()[-1])


def beyond_limits(name, target, results):
    """Limits on what does not vary between runs: the size of the code, and the steps."""
    found, fewer = results[name, target], results.get((name.replace("499", "49"), target), {})
    if name in ("distance", "estimate", "pooled") and found.get("code_mb", 0) > MOST_CODE_MB:
        yield f"over {MOST_CODE_MB} MB of code"
    if "steps" in fewer and found.get("steps", 0) > 2 * fewer["steps"]:
        yield "over twice the steps of 49 permutations"


def main(arguments):
    if WORK.value:
        return work(*arguments[1:])
    # Listing the programs starts no back end, and this process has no compiler on its path.
    from tests.devices.programs import PROGRAMS

    names = NAMES.value or list(PROGRAMS)
    if unknown := [name for name in names if name not in PROGRAMS]:
        raise app.UsageError(f"No program {unknown[0]!r}. There are: {', '.join(PROGRAMS)}.")
    folders, missing, prefix = {}, {}, without_network()
    for target in TARGETS.value:
        try:
            folders[target] = install(target)
        except Unavailable as reason:
            missing[target] = reason
    cases = [(name, target) for target in folders for name in names]
    print(f"JAX {importlib.metadata.version('jax')}. Compiled, not run.")
    print(f"{'program':26}{'target':6}", *(f"{column:>11}" for column in COLUMNS))
    results, failed = {}, 0
    with concurrent.futures.ThreadPoolExecutor(WORKERS.value) as pool:
        jobs = pool.map(lambda case: in_own_process(prefix, folders[case[1]], *case), cases)
        for (name, target), found in zip(cases, jobs, strict=True):
            results[name, target] = found
            flaws = [*found["flaws"], *beyond_limits(name, target, results)]
            figures = (f"{found[column]:11,.0f}" for column in COLUMNS if column in found)
            verdict = [f" FAILED: {'; '.join(flaws)}"] * bool(flaws)
            print(f"{name:26}{target:6}", *figures, *verdict, flush=True)
            failed += bool(flaws)
    print(f"{len(cases) - failed} of {len(cases)} passed.")
    for target, reason in missing.items():
        print(f"{target}: not checked, as its compiler cannot be installed. {reason}")
    return int(bool(failed))


if __name__ == "__main__":
    app.run(main)
