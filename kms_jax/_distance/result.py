"""The result type of `distance`."""

import dataclasses

from jax import Array

from kms_jax._arrays.pytree import pytree_dataclass
from kms_jax._distance.witness import Witness, as_columns


@pytree_dataclass
class Distance:
    """The result of `distance`.

    Attributes:
        value: The Wasserstein distance along the witness, so never above the true KMS distance.
            With several witnesses it is `sum(values**p) ** (1 / p)`.
        witness: The function found, oriented so that its mean on `x` is at least that on `y`.
            Of several, it is the first.
        converged: Whether the search ended at a maximum, where no slope is left. That may
            still be a local one. A search of fewer than 20 steps cannot tell, and says False.
        values: [num_witnesses] the distance along each witness, the largest first.
        witnesses: All of them: `witnesses(z)` is [len(z), num_witnesses]. They are orthonormal,
            but for those that the kernel has no room for or that rounding hides, which are 0.
    """

    value: Array
    witness: Witness
    converged: Array
    _values: Array | None = dataclasses.field(default=None, repr=False)
    _witnesses: Witness | None = dataclasses.field(default=None, repr=False)

    @property
    def values(self) -> Array:
        return self.value[..., None] if self._values is None else self._values

    @property
    def witnesses(self) -> Witness:
        return self._witnesses or as_columns(self.witness)
