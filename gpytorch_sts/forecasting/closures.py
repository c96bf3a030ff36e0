"""The times at which a series is zero because it is closed, and not by luck.

1. A group of rows, such as Sundays or a holiday, that has always been zero is closed.
2. So is a time of a season that has been zero in cycle after cycle, though not in all of them.
3. A spell is a run of zeros in time that is too long for luck. One that comes back each cycle, such as a winter
   break, is expected again. One at the end that does not come back means that the series has stopped.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .calendars import local_dates
from .problem import Problem

_COINCIDENCE = 0.02
"""Times that are always zero count as closed if luck would give that with less than this probability."""
_COINCIDENCE_OF_A_RUN = 1e-4
"""Likewise for a run of zeros. It is far lower, since slow stretches make long runs more common than luck does."""
_SHORTEST_RUN = 4
_MOST_ZEROS_BETWEEN_RUNS = 0.2
"""With a larger share, the series is intermittent, and long runs are a part of that."""
FEWEST_ABOVE_ZERO = 8
"""Fewer values than this show neither a habit of being above zero, nor how large they are by themselves."""
SMALL_COUNT = 10.0
"""Up to this mean, counts are too coarse for a normal distribution under any transform."""
_ZEROS_FOR_EACH_EXCEPTION = 8
"""A time of a season that opens again more often than once in this many zeros is slow, and not closed."""
_DECIDING_CYCLES = 5
"""Most of this many latest cycles say whether a time is closed now, so that one or two exceptions change nothing."""
_OVERDUE = 1.5
"""A spell that has lasted this many times as long as the usual break is no longer one of those."""


class Closures(NamedTuple):
    is_closed: np.ndarray
    """`(N + H,)`."""
    stopped_for: int = 0
    """The number of zeros at the end, if the series seems to have stopped."""


class _Cycle(NamedTuple):
    """The rows of the history and the horizon within one season."""

    period: float
    steps: np.ndarray
    phases: np.ndarray
    """The whole steps since the start of each row's cycle. What is left of a fractional period joins the first."""

    @classmethod
    def of(cls, problem: Problem, period: float) -> "_Cycle":
        steps = np.rint(problem.x[:, 0] / problem.length)
        period = round(period, 9)
        return cls(period, steps, (steps % period).astype(np.int64) % int(period))

    @property
    def is_whole(self) -> bool:
        return math.isclose(self.period, round(self.period))

    def span(self, run: np.ndarray) -> float:
        """In steps, from the first of these rows to the last."""
        return self.steps[run[-1]] - self.steps[run[0]] + 1

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each phase, the sum of values over the history."""
        return np.bincount(self.phases[: len(values)], values, int(self.period))

    def in_order(self, is_used: np.ndarray) -> np.ndarray:
        """Some rows of the history, by phase and then by time."""
        rows = np.flatnonzero(is_used)
        return rows[np.argsort(self.phases[rows], kind="stable")]

    def mostly_of_late(self, is_true: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """`(N + H,)`: whether something holds at most of the latest used rows that have a row's phase."""
        rows = self.in_order(is_used)
        phases = self.phases[rows]
        age = np.searchsorted(phases, phases, "right") - np.arange(len(rows))
        is_recent = np.zeros(len(is_used), bool)
        is_recent[rows[age <= _DECIDING_CYCLES]] = True
        return (2 * self.totals(is_recent & is_true) > self.totals(is_recent))[self.phases]

    def without_long_runs(self, y: np.ndarray) -> np.ndarray:
        """`y`, less the runs of zeros that last a whole cycle. They say nothing of which times in it are closed."""
        y = y.copy()
        for run in _runs_of_zeros(y, np.flatnonzero(~np.isnan(y))):
            if self.span(run) >= self.period:
                y[run] = np.nan
        return y


def _runs_of_zeros(y: np.ndarray, rows: np.ndarray, groups: np.ndarray | None = None) -> list[np.ndarray]:
    """The stretches of `rows` at which `y` is zero. One also ends where the group of the rows changes."""
    places = np.flatnonzero(y[rows] == 0)
    is_break = np.diff(places) > 1
    if groups is not None:
        is_break |= np.diff(groups[rows[places]]) != 0
    return np.split(rows[places], np.flatnonzero(is_break) + 1) if len(places) else []


def _beyond_luck(runs: list[np.ndarray], y: np.ndarray) -> list[np.ndarray]:
    """The longest runs are set aside first, and are judged by the share of zeros among all the values that are left."""
    sizes = y[y > 0]
    if not len(sizes) or (len(sizes) < FEWEST_ABOVE_ZERO and sizes.min() <= SMALL_COUNT):
        return []
    runs = sorted(runs, key=len, reverse=True)
    lengths = np.array([len(run) for run in runs], int)
    set_aside = lengths.cumsum()
    count = np.count_nonzero(~np.isnan(y))
    usual_rate = (count - len(sizes) - set_aside + 1) / (count - set_aside + 2)
    is_too_long = (usual_rate**lengths * count < _COINCIDENCE_OF_A_RUN) & (lengths >= _SHORTEST_RUN)
    is_too_long &= usual_rate < _MOST_ZEROS_BETWEEN_RUNS
    return runs[: np.flatnonzero(is_too_long).max(initial=-1) + 1]


def _marked(runs: list[np.ndarray], count: int) -> np.ndarray:
    is_in_run = np.zeros(count, bool)
    for run in runs:
        is_in_run[run] = True
    return is_in_run


def _groupings(problem: Problem) -> Iterator[tuple[np.ndarray, int]]:
    """Ways to group the rows, as a number for each, or −1 for none; and how many zeros it takes to close a group."""
    for column in problem.x[:, 1:].T:
        if np.isin(column[~np.isnan(column)], (0, 1)).all():
            yield np.nan_to_num(column, nan=-1).astype(np.int64), 2
    holidays = problem.holidays
    if holidays is not None and holidays.days_off.any():
        yield np.where(holidays.days_off, 0, -1), 2
        yield np.where(holidays.days_off, holidays.columns[:, holidays.offsets == 0].argmax(1), -1), 1


def _always_zero(y: np.ndarray, groups: np.ndarray, fewest: int) -> np.ndarray:
    """`(N + H,)`: the rows of each group that has been zero too regularly for luck."""
    is_observed = ~np.isnan(y)
    group = groups[: len(y)][is_observed] + 1
    counts = np.bincount(group, minlength=groups.max() + 2)
    zeros = np.bincount(group, y[is_observed] == 0, len(counts))
    is_always_zero = (zeros == counts) & (counts >= fewest)
    is_always_zero[0] = False
    usual_rate = (zeros[~is_always_zero].sum() + 0.5) / (counts[~is_always_zero].sum() + 1)
    coincidence = usual_rate**counts * np.count_nonzero(counts[1:])
    return (is_always_zero & (coincidence < _COINCIDENCE))[groups + 1]


def _zero_cycle_after_cycle(y: np.ndarray, cycle: _Cycle) -> np.ndarray:
    """`(N + H,)`: as for a shop that once opened on a Sunday, or that has changed its closing day."""
    y = cycle.without_long_runs(y)
    is_observed = ~np.isnan(y)
    rows = cycle.in_order(is_observed)
    is_reopening = np.zeros(len(y), bool)
    is_reopening[rows[1:]] = (y[rows[:-1]] == 0) & (y[rows[1:]] > 0) & (np.diff(cycle.phases[rows]) == 0)
    is_steady = cycle.totals(is_reopening) <= np.maximum(1, cycle.totals(y == 0) / _ZEROS_FOR_EACH_EXCEPTION)
    runs = _beyond_luck(_runs_of_zeros(y, rows, cycle.phases), y)
    is_in_run = _marked(runs, len(y)) & is_steady[cycle.phases[: len(y)]]
    is_closed = cycle.mostly_of_late(y == 0, is_observed) & (cycle.totals(is_in_run) > 0)[cycle.phases]
    is_closed[: len(y)] |= is_in_run
    return is_closed


def _early_and_late(y: np.ndarray, is_closed: np.ndarray, cycle: _Cycle) -> np.ndarray:
    """`(N + H,)`: the zeros by which a closure began a little early or ended a little late, and the like ahead.

    Among small counts, such zeros are ordinary values.
    """
    is_observed = ~np.isnan(y)
    if y[y > 0].min() <= SMALL_COUNT:
        return np.zeros(len(is_closed), bool)
    runs = _runs_of_zeros(y, np.flatnonzero(is_observed))
    is_in_run = _marked([run for run in runs if len(run) <= _OVERDUE * is_closed[run].sum()], len(y))
    is_usual = cycle.mostly_of_late(is_in_run, is_observed)
    is_usual[: len(y)] |= is_in_run
    return is_usual


def _spells(y: np.ndarray, cycles: list[_Cycle]) -> list[np.ndarray]:
    """A quiet night is no spell: in the shortest of several seasons, the times that are mostly zero are left out."""
    if len(cycles) > 1:
        shortest = cycles[0]
        brief = shortest.without_long_runs(y)
        is_quiet = 2 * shortest.totals(brief == 0) > shortest.totals(~np.isnan(brief))
        y = np.where(~np.isnan(brief) & is_quiet[shortest.phases[: len(y)]], np.nan, y)
    return _beyond_luck(_runs_of_zeros(y, np.flatnonzero(~np.isnan(y))), y)


def _breaks(spells: list[np.ndarray], y: np.ndarray, cycle: _Cycle) -> list[np.ndarray]:
    """The spells that fit within a cycle, and lie mostly at the phases of another, or contain one that does."""
    spells = [spell for spell in spells if cycle.span(spell) < cycle.period]
    cycles_closed = cycle.totals(_marked(spells, len(y)))
    repeats = [spell for spell in spells if np.median(cycles_closed[cycle.phases[spell]]) > 1]
    is_repeated = cycle.totals(_marked(repeats, len(y))) > 0
    breaks = [spell for spell in spells if is_repeated[cycle.phases[spell]].any()]
    last_row = np.flatnonzero(~np.isnan(y))[-1]
    longest_ended = max((len(spell) for spell in breaks if spell[-1] < last_row), default=0)
    return [spell for spell in breaks if len(spell) <= _OVERDUE * longest_ended]


def _regular_breaks(y: np.ndarray, cycle: _Cycle, cycles: list[_Cycle]) -> tuple[np.ndarray, int]:
    """`(N + H,)`: the rows of the breaks that a season has in most cycles. Also the most zeros that one has had."""
    spells = _spells(y, cycles)
    # Weekends often meet at the same dates of the year, so a spell within a week is no yearly break.
    shortest = max((other.period for other in cycles if other.period < cycle.period and not cycle.is_whole), default=0)
    breaks = _breaks([spell for spell in spells if cycle.span(spell) >= shortest], y, cycle)
    is_in_break = _marked(breaks, len(y))
    is_closed = cycle.mostly_of_late(is_in_break, is_in_break | ~(np.isnan(y) | _marked(spells, len(y))))
    breaks = [spell for spell in breaks if is_closed[spell].any()]
    is_closed[: len(y)] |= _marked(breaks, len(y))
    return is_closed, max(map(len, breaks), default=0)


def _dates_of_the_year(problem: Problem) -> np.ndarray | None:
    """A number for each month and day, if the steps are days. The year is no whole number of those."""
    dates = local_dates(problem.labels)
    if dates is None or problem.steps_per_day != 1:
        return None
    return np.asarray(dates.month * 31 + dates.day, np.int64)


def closures_of(problem: Problem, periods: list[float]) -> Closures:
    """Of a series that is never negative, whose seasons have these increasing periods in steps."""
    y = problem.history.to_numpy()
    count = len(y)
    is_closed = np.zeros(len(problem.x), bool)
    if not (y == 0).any() or not (y > 0).any():
        return Closures(is_closed)

    def still_open() -> np.ndarray:
        return np.where(is_closed[:count] & (y == 0), np.nan, y)

    cycles = [_Cycle.of(problem, period) for period in periods]
    longest_break = 0
    for cycle in cycles:
        is_in_break, length = _regular_breaks(still_open(), cycle, cycles)
        is_closed |= is_in_break
        longest_break = max(longest_break, length)
        if cycle.is_whole:
            before = still_open()
            is_always_zero = _always_zero(before, cycle.phases, 2)
            is_closed |= is_always_zero | _early_and_late(before, is_always_zero, cycle)
            is_closed |= _zero_cycle_after_cycle(still_open(), cycle)
    for groups, fewest in _groupings(problem):
        is_closed |= _always_zero(still_open(), groups, fewest)

    last_row = np.flatnonzero(~np.isnan(still_open()))[-1]
    spells = _spells(still_open(), cycles)
    latest_zeros = max((len(spell) for spell in spells if spell[-1] == last_row), default=0)
    is_closed[:count] |= _marked(spells, count)
    if (dates := _dates_of_the_year(problem)) is not None:
        is_closed |= _always_zero(still_open(), dates, 2)
    is_closed[:count] &= ~(y > 0)
    return Closures(is_closed, latest_zeros if latest_zeros > _OVERDUE * longest_break else 0)
