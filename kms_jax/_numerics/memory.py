"""How much work the default device takes at once. A CPU takes what suits its cache.

Sizes follow the device's whole memory, not what is free, so that a call always rounds the same way.
"""

from typing import NamedTuple

from jax.extend.backend import get_default_device

# That of the smallest accelerator in use, a TPU v2. It serves where an allocator states no limit.
_LEAST_BYTES = 8 * 2**30
# A CPU's block makes about so many arrays, each of up to 16 MiB.
_ARRAYS_PER_BLOCK, _BLOCK_BYTES = 8, 2**24


class Accelerator(NamedTuple):
    # "gpu" or "tpu".
    platform: str
    # The most that JAX may take.
    bytes: int

    @property
    def held_bytes(self) -> int:
        """For the rows, and as much again for what is kept of them from pass to pass."""
        return self.bytes // 4

    @property
    def work_bytes(self) -> int:
        """For one block of rows, or one batch of permutations."""
        return self.bytes // 8


def accelerator() -> Accelerator | None:
    device = get_default_device()
    if device.platform == "cpu":
        return None
    limit = (device.memory_stats() or {}).get("bytes_limit", _LEAST_BYTES)
    return Accelerator(device.platform, limit)


def blocks_at_once(input_bytes: int) -> int:
    """How many of a CPU's blocks, each of so many bytes of rows, make one. It is a power of two."""
    if (device := accelerator()) is None:
        return 1
    fitting = device.work_bytes // (_ARRAYS_PER_BLOCK * max(input_bytes, _BLOCK_BYTES))
    return 1 << max(fitting.bit_length() - 1, 0)
