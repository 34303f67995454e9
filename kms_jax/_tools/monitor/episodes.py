"""Gathers a stream's alarms into episodes: one for each change, however long it lasts."""

import dataclasses
from collections.abc import Callable

import numpy as np

from kms_jax._tools.monitor.explanation import Account, Alarm
from kms_jax._tools.monitor.step import Standing

# A faint change dips below the threshold now and then, but seldom below this share for so long.
_STILL_ON, _QUIET_WINDOWS = 0.75, 2
# In windows: the oldest start that can be dated, the oldest whose date is beyond doubt, and the
# longest gap within a column's spell.
_DATABLE, _SUDDEN, _SPELL_WINDOWS = 0.95, 0.2, 3


@dataclasses.dataclass(frozen=True)
class Episode:
    """One change, from its first alarm to its end. Rows count from 0 at the start of the stream.

    Attributes:
        row: Where it was first noticed. It is -1 for a change that the first state held already.
        began: About where it began, at most a window before that.
        ended: About the first row after it, or None while it goes on. An end is known once two
            windows have passed quietly.
        columns: How each column that stands out has changed, by name.
    """

    row: int
    began: int
    ended: int | None
    columns: dict[str, str]

    def __str__(self) -> str:
        end = "is still going on" if self.ended is None else f"ended at about row {self.ended}"
        return f"{Alarm(self.row, self.began, self.columns)} It {end}."


@dataclasses.dataclass(eq=False)
class _Open:
    episode: Episode
    # [d] its columns.
    dimensions: np.ndarray
    # The latest rows at which it was above the threshold, and near it.
    last_above: int
    last_near: int


Explain = Callable[[int, np.ndarray | bool], Account]
"""From a row and the dimensions to consider, to the account of the window that ends there."""


class Tracker:
    def __init__(self, threshold: float, window: int, dimension: int) -> None:
        self._threshold, self._window, self._open = threshold, window, list[_Open]()
        # [d] the first and the last row of each column's latest spell of standing out.
        self._spell_start, self._spell_end = np.full((2, dimension), -np.inf)

    @property
    def going_on(self) -> list[Episode]:
        return [entry.episode for entry in self._open]

    def begin(self, row: int, account: Account) -> Episode:
        episode = Episode(row, row + 1 - account.length, None, account.columns)
        self._open.append(_Open(episode, account.dimensions, row, row))
        return episode

    def _notice(self, row: int, is_new: np.ndarray, explain: Explain) -> list[Episode]:
        if not self._open:
            return [self.begin(row, explain(row, True))]
        unknown = ~np.any([entry.dimensions for entry in self._open], axis=0)
        if not (is_new & unknown).any():
            return []
        account, latest = explain(row, unknown), self._open[-1]
        account = account._replace(dimensions=account.dimensions | (is_new & unknown))
        began = row + 1 - account.length
        if account.length > max(_SUDDEN * self._window, 1):
            began = min(began, self._spell_start[is_new & unknown].max())
        # A column that began to change with the others, and only took longer to show, joins them.
        is_late = began <= latest.episode.row + account.length // 2
        # So does one that is too faint to date, or has stood out on and off since before its date.
        is_late |= row + 1 - began > _DATABLE * self._window
        if account.columns and not is_late:
            return [self.begin(row, account)]
        latest.dimensions = latest.dimensions | account.dimensions
        columns = latest.episode.columns | account.columns
        latest.episode = dataclasses.replace(latest.episode, columns=columns)
        return []

    def take(
        self, start: int, statistic: np.ndarray, standing: Standing, explain: Explain
    ) -> list[Episode]:
        """Each episode as it begins and as it ends, among the rows from `start` on."""
        events, near = [], self._threshold - (1 - _STILL_ON) * abs(self._threshold)
        for index, value in enumerate(statistic.tolist()):
            row, is_above = start + index, value > self._threshold
            if is_above:
                is_high = standing.goes_on[index]
                self._spell_start[
                    is_high & (row - self._spell_end > _SPELL_WINDOWS * self._window)
                ] = row
                self._spell_end[is_high] = row
                events += self._notice(row, np.asarray(standing.is_new[index]), explain)
            for entry in list(self._open):
                # Beside another change, only its own columns can say that it goes on.
                is_shown = len(self._open) == 1 or standing.goes_on[index][entry.dimensions].any()
                if is_shown and value > near:
                    entry.last_near, entry.last_above = row, row if is_above else entry.last_above
                if row - entry.last_near >= _QUIET_WINDOWS * self._window:
                    self._open.remove(entry)
                    events.append(dataclasses.replace(entry.episode, ended=entry.last_above + 1))
        return events
