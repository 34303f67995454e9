"""Compiles for a TPU or a GPU that is not here, and reads what comes out."""

import math
import re
import time

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

# The figures of an A100 with 80 GB, in the form that XLA asks for in place of a device.
A100 = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# Steps are a model: a loop whose length depends on the data counts as this many rounds.
OPEN_ROUNDS = 8
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy-start", "copy-done"}


def four_chips(target):
    if target != "a100":
        return topologies.get_topology_desc(f"{target}:2x2", "tpu").devices
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = (
        'platform_name: "CUDA" device_description_str: "A100" '
        f"dnn_version_info {{ major: 9 minor: 7 }} gpu_device_info {{ {fields} }}"
    )
    return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x4").devices


def computations(text):
    """Each computation of an HLO module as (operation, line) pairs. The entry has no name."""
    found = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            body = found["" if header[1] else header[2]] = []
        elif operation := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\(", line):
            body.append((operation[1], line))
    return found


def count_steps(text):
    """The operations that run one after another, along the shorter of any branches."""
    bodies = computations(text)

    def named(role, line):
        return re.findall(r"%([\w.-]+)", " ".join(re.findall(role + r"=(\{.*?\}|%\S+)", line)))

    def rounds(line):
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
            return int(known[1])
        condition = bodies[named("condition", line)[0]]
        tests = [
            kind for kind, _ in condition if kind in ("compare", "and", "or", "fusion", "reduce")
        ]
        limits = re.findall(r"s32\[\]\S* constant\((\d+)\)", "\n".join(own for _, own in condition))
        return int(limits[0]) if len(tests) == len(limits) == 1 else OPEN_ROUNDS

    def steps(name):
        total = 0
        for kind, line in bodies[name]:
            if kind == "while":
                total += rounds(line) * steps(named("body", line)[0])
            elif kind in ("conditional", "call"):
                total += min(map(steps, named("(?:_computations?|to_apply)", line)))
            else:
                total += kind not in FREE
        return total

    return steps("")


def flaws(module, platform, *, may_scatter=False):
    """What a lowered program does that compiles, but is slow or wrong on that platform."""
    found = set()
    if re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", module):
        found.add("a host callback")
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*xf(?:32|64)>", module):
        if "HIGHEST" not in product:
            found.add("a product at the default precision")
    scatters = re.findall(r'"stablehlo\.scatter".*\n.*\n.*', module)
    unordered = any(re.search(r"(?s)unique_indices = false.*add .*<f\d+>", own) for own in scatters)
    if platform == "cuda" and unordered and not may_scatter:
        found.add("a sum in no fixed order")
    return sorted(found)


def measure(job, chips):
    """Compiles a job's program for the first chip, or for all if it takes a mesh."""
    function, arguments, place = job.function, job.arguments, SingleDeviceSharding(chips[0])
    settings = dict(job.settings)
    if job.on_mesh:
        settings["mesh"] = Mesh(np.array(chips), ("chips",))
        place = NamedSharding(settings["mesh"], PartitionSpec())

    def abstract(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type
        )

    start = time.process_time()
    program = jax.jit(lambda *arrays: function(*arrays, **settings), out_shardings=place)
    lowered = program.lower(*jax.tree.map(abstract, arguments))
    compiled = lowered.compile()
    seconds, memory = time.process_time() - start, compiled.memory_analysis()
    # JAX 0.7 gives no text of a GPU program.
    text = compiled.as_text()
    platform = "tpu" if chips[0].platform == "tpu" else "cuda"
    return {
        "cpu_seconds": seconds,
        "code_mb": memory.generated_code_size_in_bytes / 1e6,
        "scratch_mb": memory.temp_size_in_bytes / 1e6,
        "steps": count_steps(text) if text else math.nan,
        "flaws": flaws(lowered.as_text(), platform, may_scatter=job.may_scatter),
    }
