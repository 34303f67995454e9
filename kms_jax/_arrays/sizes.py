"""The few sizes that arrays are padded to."""

# Below this, a program's time is mostly overhead, and powers of two are fine enough.
_SMALL = 512
# A finer step would save a call less time than its own program takes to compile in a hundred.
_LEAST_STEP = 128
# Fewer would make no program faster, only more programs.
_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 8


def padded_size(size: int, smallest: int) -> int:
    """The next power of two, or for larger sizes also the next 1.5 times one."""
    power = max(smallest, 1 << (size - 1).bit_length())
    return power * 3 // 4 if power > _SMALL and size <= power * 3 // 4 else power


def snug_size(size: int, smallest: int) -> int:
    """As `padded_size`, for work that grows with the square: past 512, under a quarter more."""
    power = max(smallest, 1 << (size - 1).bit_length())
    step = power if power < _SMALL else max(power // 8, _LEAST_STEP)
    return max(-(-size // step) * step, smallest)


def padded_pair(n: int, m: int) -> tuple[int, int]:
    """The padded sizes of two samples. Small ones share one, so that there are fewer pairs."""
    smallest = min(snug_size(max(n, m), _FEWEST_ROWS), _SMALL)
    return max(snug_size(n, 1), smallest), max(snug_size(m, 1), smallest)


def padded_width(dimension: int) -> int:
    return padded_size(dimension, _FEWEST_COLUMNS)
