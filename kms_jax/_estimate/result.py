"""The result type of `estimate`."""

import dataclasses
from typing import Any

from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass, replace
from kms_jax._compiling.padding import crop
from kms_jax._kernels.kernels import Kernel


@pytree_dataclass
class Estimate:
    """The result of `estimate`.

    Attributes:
        value: The estimated KMS distance of order 2 between the two distributions. With several
            witnesses it is `sqrt(sum(values**2))`.
        lower: The lower end of its confidence interval. Above 0, it says that they differ.
        upper: The upper end.
        x_scores: [n] how unlike `y` each row of `x` is, by witnesses that were not fitted to it.
            With one it is the row's part. With several it is up to 1, where `y` has no rows.
        y_scores: [m] likewise, how unlike `x` each row of `y` is.
        kernel: The kernel, with its bandwidth filled in. Pass it on to get comparable estimates.
        values: [num_witnesses] the distance along each witness, in the order of their fitting.
        lowers: [num_witnesses] their lower bounds, which hold together at level `alpha`. One above
            0 is a real difference.
        x_parts: [n, num_witnesses] how unlike `y` each row of `x` is along each witness. A
            typical row of `y` would have 0.
        y_parts: [m, num_witnesses] likewise.
        block_size: How many consecutive rows of the smaller sample were kept together, or 1.
        num_copies: How many rows were found to be copies, and kept with their originals.
    """

    value: Array
    lower: Array
    upper: Array
    x_scores: Array
    y_scores: Array
    kernel: Kernel
    block_size: Any = 1
    num_copies: Any = 0
    _values: Array | None = dataclasses.field(default=None, repr=False)
    _lowers: Array | None = dataclasses.field(default=None, repr=False)
    _parts: tuple[Array, Array] | None = dataclasses.field(default=None, repr=False)

    @property
    def values(self) -> Array:
        return self.value[..., None] if self._values is None else self._values

    @property
    def lowers(self) -> Array:
        return self.lower[..., None] if self._lowers is None else self._lowers

    @property
    def x_parts(self) -> Array:
        return self.x_scores[..., None] if self._parts is None else self._parts[0]

    @property
    def y_parts(self) -> Array:
        return self.y_scores[..., None] if self._parts is None else self._parts[1]


def with_sizes(found: Estimate, n: int, m: int) -> Estimate:
    """The estimate of padded samples, as that of the given ones."""
    parts = found._parts and (crop(found._parts[0], n), crop(found._parts[1], m))
    scores = {"x_scores": crop(found.x_scores, n), "y_scores": crop(found.y_scores, m)}
    return replace(found, **scores, _parts=parts)
