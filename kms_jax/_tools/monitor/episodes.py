"""Gathers a stream's alarms into episodes: one for each change, however long it lasts."""

import dataclasses
from typing import Any

import numpy as np

from kms_jax._tools.method import State, Trace
from kms_jax._tools.monitor.explanation import Account, Alarm, Window
from kms_jax._tools.monitor.running import Explain, Runner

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
    # Its place among all episodes.
    index: int
    # [d] its columns.
    dimensions: np.ndarray
    # The latest rows at which it was above the threshold, and near it.
    last_above: int
    last_near: int


class Watch:
    """Follows a stream on the host, and keeps its episodes. `Monitor.watch` makes one.

    Attributes:
        state: The detector's, after all rows so far.
    """

    def __init__(self, runner: Runner, state: State) -> None:
        runner.check(state)
        self.state, self._runner, self._num_rows = state, runner, 0
        self._threshold, self._window = float(runner.detector.threshold), runner.detector.window
        self._episodes, self._open = list[Episode](), list[_Open]()
        # [d] the first and the last row of each column's latest spell of standing out.
        self._spell_start, self._spell_end = np.full((2, runner.detector.dimension), -np.inf)
        if state.statistic > self._threshold:
            self._begin(-1, Window(runner.detector, runner.encoder, state).account())

    @property
    def episodes(self) -> list[Episode]:
        """All so far, in the order in which they were noticed."""
        return list(self._episodes)

    def update(self, batch: Any) -> list[Episode]:
        """Takes in any number of rows. Gives each episode as it begins, and again as it ends."""
        return self._take(self._runner.relative("batch", batch))[1]

    def _take(self, rows: Any) -> tuple[Trace, list[Episode]]:
        before, events = self.state, []
        self.state, (trace, standing) = self._runner.advance(before, rows)
        explain = self._runner.explainer(before, rows, trace)
        by_row = zip(trace.statistic.tolist(), np.asarray(standing), strict=True)
        for row, (statistic, (is_new, goes_on)) in enumerate(by_row, self._num_rows):
            if statistic > self._threshold:
                is_fresh = row - self._spell_end > _SPELL_WINDOWS * self._window
                self._spell_start[goes_on & is_fresh] = row
                self._spell_end[goes_on] = row
                events += self._notice(row, is_new, explain)
            events += self._end_quiet(row, statistic, goes_on)
        self._num_rows += len(rows)
        return trace, events

    def _begin(self, row: int, account: Account) -> Episode:
        self._open.append(_Open(len(self._episodes), account.dimensions, row, row))
        self._episodes.append(Episode(row, row + 1 - account.length, None, account.columns))
        return self._episodes[-1]

    def _notice(self, row: int, is_new: np.ndarray, explain: Explain) -> list[Episode]:
        """At a row above the threshold: begins an episode, or adds new columns to the latest."""
        if not self._open:
            return [self._begin(row, explain(row - self._num_rows, True))]
        unknown = ~np.any([entry.dimensions for entry in self._open], axis=0)
        if not (is_new & unknown).any():
            return []
        account, latest = explain(row - self._num_rows, unknown), self._open[-1]
        account = account._replace(dimensions=account.dimensions | (is_new & unknown))
        episode, began = self._episodes[latest.index], row + 1 - account.length
        if account.length > max(_SUDDEN * self._window, 1):
            began = min(began, self._spell_start[is_new & unknown].max())
        # A column that began to change with the others, and only took longer to show, joins them.
        is_late = began <= episode.row + account.length // 2
        # So does one that is too faint to date, or has stood out on and off since before its date.
        is_late |= row + 1 - began > _DATABLE * self._window
        if account.columns and not is_late:
            return [self._begin(row, account)]
        latest.dimensions = latest.dimensions | account.dimensions
        columns = episode.columns | account.columns
        self._episodes[latest.index] = dataclasses.replace(episode, columns=columns)
        return []

    def _end_quiet(self, row: int, statistic: float, goes_on: np.ndarray) -> list[Episode]:
        ended, near = [], self._threshold - (1 - _STILL_ON) * abs(self._threshold)
        for entry in list(self._open):
            # Beside another change, only its own columns can say that it goes on.
            if statistic > near and (len(self._open) == 1 or goes_on[entry.dimensions].any()):
                entry.last_near = row
                entry.last_above = row if statistic > self._threshold else entry.last_above
            if row - entry.last_near >= _QUIET_WINDOWS * self._window:
                self._open.remove(entry)
                episode = self._episodes[entry.index]
                ended.append(dataclasses.replace(episode, ended=entry.last_above + 1))
                self._episodes[entry.index] = ended[-1]
        return ended


# `update` with its trace, for rows that are relative to the origin already.
take_rows = Watch._take
