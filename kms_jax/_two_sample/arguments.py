"""Checks the arguments of a test, and finds the design that its rows need."""

import functools
import warnings
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from kms_jax._dependence.rule import Dependence, Rows, find_dependence
from kms_jax._devices.tracing import when_known
from kms_jax._distance.effort import Ascent
from kms_jax._inputs.checks import (
    check_at_least_one,
    check_batch_size,
    check_count,
    check_key,
    check_mesh,
    check_order,
    check_probability,
    check_solver,
)
from kms_jax._inputs.labels import label_codes
from kms_jax._kernels.arguments import as_kernel
from kms_jax._kernels.kernels import KernelLike
from kms_jax._two_sample.permutation.design import Grouping
from kms_jax._two_sample.settings import Settings

METHODS = ("pooled", "split", "refit", "bound")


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


def check_permutations(num_permutations: Any, alpha: Any) -> int:
    """Checks both arguments, and warns of a test that could never reject."""
    check_probability("alpha", alpha)
    count = check_count("num_permutations", num_permutations)
    if when_known(lambda level: level * (count + 1) < 1 - 1e-6, alpha):
        warnings.warn(
            f"With num_permutations={count} no p-value is as small as alpha={alpha}, so the test "
            "cannot reject. Use at least 1 / alpha permutations.",
            stacklevel=4,
        )
    return count


def check_grouping(n: int, m: int, clusters: Any, strata: Any) -> Grouping | None:
    """Reads users' labels. Given one kind, it fills in the other, so one program serves both."""
    if clusters is None and strata is None:
        return None
    is_given = strata is not None
    clusters, strata = (
        default if given is None else label_codes(name, given, (n, m))
        for name, given, default in (
            ("clusters", clusters, np.arange(n + m, dtype=np.int32)),
            ("strata", strata, np.zeros(n + m, np.int32)),
        )
    )
    count = when_known(functools.partial(_count_units, n), clusters, strata)
    has_strata = is_given and when_known(are_roomy, strata) is not False
    return Grouping(clusters, strata, count or n + m, has_strata)


def are_roomy(strata: np.ndarray | None) -> bool:
    """Whether there are several strata, and they are more than pairs."""
    return strata is not None and 1 < len(np.unique(strata)) < len(strata) / 2


def group_rows(
    rows: Rows, clusters: Any, strata: Any, block_size: int | None
) -> tuple[Grouping | None, Dependence]:
    """The user's labels, with any clusters that the rows show. Blocks may be left to the caller."""
    n, m = map(len, rows.places)
    grouping = check_grouping(n, m, clusters, strata)
    if clusters is not None:
        return grouping, Dependence()
    found = find_dependence(rows, block_size, grouping and grouping.strata)
    if found.codes is not None:
        grouping = check_grouping(n, m, np.split(found.codes, [n]), strata)
    return grouping, found


def _count_units(n: int, clusters: np.ndarray, strata: np.ndarray) -> int:
    if len(np.unique(clusters.astype(np.int64) * len(strata) + strata)) > len(np.unique(clusters)):
        raise ValueError("Each cluster must lie within one stratum, but one spans several.")
    if not np.intersect1d(strata[:n], strata[n:]).size:
        raise ValueError("No stratum has rows of both samples, so there is nothing to compare.")
    return len(np.unique(clusters[:n])) + len(np.unique(clusters[n:]))
