"""The checked arguments of a test."""

import dataclasses
from typing import Any

from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._arrays.batches import Batching, Devices
from kms_jax._arrays.pytree import STATIC, pytree_dataclass
from kms_jax._boundary.checks import (
    check_at_least_one,
    check_batch_size,
    check_count,
    check_key,
    check_order,
    check_probability,
    check_solver,
)
from kms_jax._boundary.meshes import check_mesh
from kms_jax._distance.effort import Ascent
from kms_jax._kernels.arguments import as_kernel
from kms_jax._kernels.kernels import Kernel, KernelLike
from kms_jax._testing.permutation.engine import Permutations
from kms_jax._testing.result import check_permutations

METHODS = ("pooled", "split", "refit", "bound")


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


def check_test(
    key: Array,
    method: str,
    kernel: KernelLike,
    p: float,
    num_permutations: int,
    alpha: ArrayLike,
    rank: int | None,
    mesh: Mesh | None,
    constant: ArrayLike = 1.0,
    solver: Any = None,
    batch_size: int | None = None,
) -> Settings:
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, but is {method!r}.")
    check_at_least_one("constant", constant)
    check_probability("alpha", alpha)
    if solver is not None and method not in ("split", "refit"):
        raise ValueError(f'solver is for method="split" or "refit", but method is {method!r}.')
    if not isinstance(solver, Ascent | None):
        check_solver("solver", solver, "kms.Ascent() or kms.sdr.MirrorAscent()")
        if check_order(p) != 2:
            raise ValueError("A solver of the relaxation needs p=2.")
    return Settings(
        check_key(key),
        as_kernel(kernel),
        alpha,
        constant,
        method,
        check_order(p),
        0 if method == "bound" else check_permutations(num_permutations, alpha),
        None if rank is None else check_count("rank", rank, 2, is_limited=False),
        check_mesh(mesh),
        solver,
        check_batch_size(batch_size),
    )
