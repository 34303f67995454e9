"""Counts what passes between the host and a device, which here is the CPU."""

import collections
import contextlib
import dataclasses
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

from kms_jax._compiling import programs
from kms_jax._devices.tracing import is_under_jit


@dataclasses.dataclass
class Traffic:
    # Programs that ran, and times that the host read or awaited their results.
    calls: int = 0
    waits: int = 0
    # Rows of floats that went to the device, by their number of columns.
    uploads: collections.Counter = dataclasses.field(default_factory=collections.Counter)


def _has_array(values):
    return any(
        isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(values)
    )


@contextlib.contextmanager
def watching():
    """The profiler counts the calls. It sees no copy on a CPU, so spies count the rest."""
    traffic, reading, kind = Traffic(), [], type(jax.numpy.zeros(()))

    def waiting(function):
        def call(*values, **options):
            traffic.waits += not reading and _has_array(values)
            reading.append(function)
            try:
                return function(*values, **options)
            finally:
                reading.pop()

        return call

    def uploading(function):
        def call(*values, **options):
            for leaf in () if is_under_jit() else jax.tree.leaves(values):
                if isinstance(leaf, np.ndarray) and leaf.ndim == 2 and leaf.dtype.kind == "f":
                    traffic.uploads[leaf.shape[1]] += len(leaf)
            return function(*values, **options)

        return call

    reads = [(np, "asarray"), (np, "array"), (jax, "device_get"), (jax, "block_until_ready")]
    reads += [(kind, f"__{name}__") for name in ("bool", "int", "float", "index")]
    spies = dict.fromkeys(reads, waiting)
    spies |= dict.fromkeys([(jax, "device_put"), (programs.Program, "__call__")], uploading)
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with contextlib.ExitStack() as stack:
            stack.enter_context(jax.profiler.trace(folder, profiler_options=options))
            for (owner, name), spy in spies.items():
                stack.enter_context(mock.patch.object(owner, name, spy(getattr(owner, name))))
            yield traffic
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = (own for plane in profile.planes for line in plane.lines for own in line.events)
        traffic.calls = sum(event.name.endswith("Executable::ExecutePrepare") for event in events)
