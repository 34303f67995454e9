"""How hard a search tries: its starts, and the sizes of its steps."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from kms_jax._arrays.sizes import padded_pair
from kms_jax._distance.ascent import Stage
from kms_jax._inputs.checks import check_count

# A step of size `s` adds `s` times a unit gradient to a unit function. So the first ones nearly
# replace the function, and the last ones, which turn it by 0.003, settle its value to about 1e-5.
_FIRST_STEP, _MIDDLE_STEP, _LAST_STEP = 2.0, 0.2, 0.003
# Several witnesses also turn within their span, which is slow, so they take long steps twice.
_LAST_WIDE_STEP, _SECOND_STEP = 0.3, 1.0
# A search of this many steps or fewer for several witnesses, as in training, takes only long ones.
_FEWEST_WIDE_STEPS = 6
# A small sample's optimum lies on sharp kinks, onto which only far smaller steps settle. That is
# worth it in float64, where a gradient may be checked by finite differences.
_MOST_SETTLED_ROWS, _LAST_DOUBLE_STEP, _LAST_DOUBLE_TURN = 512, 1e-9, 1e-6
# So many starts at least outlast a stage, as the leader after long steps need not win.
_FEWEST_LEADERS = 4


@dataclasses.dataclass(frozen=True)
class Ascent:
    """The effort of the search for a witness. The defaults depend on the sample size.

    Attributes:
        num_starts: Starting points, searched together. The first is the witness of MMD.
        num_steps: After a third of them, only the best starts go on. In float64, on up to 512
            rows a sample, the winner then takes six times as many more.
    """

    num_starts: int | None = None
    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_starts is not None:
            check_count("num_starts", self.num_starts)
        if self.num_steps is not None:
            check_count("num_steps", self.num_steps)


def effort(solver: Ascent, sizes: tuple[int, int], count: int = 1) -> tuple[int, int]:
    """The starts and the steps for `count` witnesses, the same with and without padding."""
    num_rows = sum(padded_pair(*sizes))
    # Starts disagree most on small samples, where they also cost least.
    num_starts = min(max(10_000 // num_rows, 16 if num_rows <= 6000 else 8), 256)
    num_steps = min(max(20_000 // num_rows, 60), 300)
    if count > 1:
        # A start costs as much as a start for each witness.
        num_starts, num_steps = min(max(num_starts // 6, 3), 24), min(num_steps, 150)
    return solver.num_starts or num_starts, solver.num_steps or num_steps


def schedule(
    starts: Array, num_steps: int, sizes: tuple[int, int], *, ordered: bool = False
) -> list[Stage]:
    """A third of long steps from all [starts, rows, k] `starts`, and then ever shorter ones."""
    settles = starts.dtype == jnp.float64 and max(sizes) <= _MOST_SETTLED_ROWS
    if starts.shape[2] == 1:
        wide, leaders = max(num_steps // 3, 1), max(len(starts) // 8, _FEWEST_LEADERS)
        return [
            Stage(np.geomspace(_FIRST_STEP, _MIDDLE_STEP, wide)),
            Stage(np.geomspace(_MIDDLE_STEP, _LAST_STEP, max(num_steps - wide, 2)), leaders),
            Stage(np.geomspace(_MIDDLE_STEP, _LAST_STEP, 4 * num_steps * settles), 1),
            Stage(np.geomspace(_LAST_STEP, _LAST_DOUBLE_STEP, 2 * num_steps * settles), 1),
        ]
    wide, last = max(num_steps // 3, min(num_steps, _FEWEST_WIDE_STEPS)), 6 * num_steps * settles
    # In order, a better first witness must win, even if it leaves less to the others.
    merits = np.arange(1.0, starts.shape[2] + 1) ** (-2 * ordered)
    # Order is a good way to the largest sum too, but not the only one.
    first, later = (len(starts),) * 2 if ordered else ((2 * len(starts) + 1) // 3, 0)
    return [
        Stage(np.geomspace(_FIRST_STEP, _LAST_WIDE_STEP, wide), None, first, merits),
        Stage(np.geomspace(_SECOND_STEP, _LAST_STEP, num_steps - wide), None, later, merits),
        Stage(np.geomspace(_MIDDLE_STEP, _LAST_DOUBLE_TURN, last), _FEWEST_LEADERS, later, merits),
    ]
