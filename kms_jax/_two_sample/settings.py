"""The checked arguments of a test."""

import dataclasses
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._distance.effort import Ascent
from kms_jax._kernels.kernels import Kernel
from kms_jax._two_sample.permutation.engine import Permutations


@pytree_dataclass
class Settings:
    """`two_sample_test` describes them. The static ones are compiled into a test."""

    key: Array
    kernel: Kernel
    alpha: ArrayLike
    constant: ArrayLike
    method: str = dataclasses.field(metadata=STATIC)
    p: float = dataclasses.field(metadata=STATIC)
    num_permutations: int = dataclasses.field(metadata=STATIC)
    rank: int | None = dataclasses.field(metadata=STATIC)
    mesh: Mesh | None = dataclasses.field(metadata=STATIC)
    solver: Any = dataclasses.field(metadata=STATIC)
    batch_size: int | None = dataclasses.field(metadata=STATIC)
    # Tables settle their rows' dependence before they are tested.
    block_size: int | None = dataclasses.field(default=1, metadata=STATIC)

    @property
    def relaxes(self) -> bool:
        """Whether the witness comes from a solver of `kms.sdr`."""
        return not isinstance(self.solver, Ascent | None)

    def permutations(self, devices: Devices | None) -> Permutations:
        return Permutations(self.num_permutations, Batching(self.batch_size, devices))
