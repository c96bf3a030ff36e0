"""Times that repeat each day or each week: business days, six-day weeks, opening hours.

The week becomes a grid of the days that have rows by the times of day that have rows. Time counts the slots of that
grid, so the day and the week stay seasons of a fixed length. A slot that is usually empty, such as the afternoon of a
short Saturday, keeps its place in the count, but is left out of the future.
"""

import math

import numpy as np
import pandas as pd
import scipy.special

from .base import DAY, DAYS_A_YEAR, WEEK, Calendar, as_dates, common_step, fills_grid, lower_median, microseconds

_MONDAY = -3 * DAY
"""Weeks are counted from 29 December 1969."""
_DAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_BUSINESS_DAYS = 5
_FINEST_STEP = 1_000_000
"""One second. Finer times are readings of a clock, and not a timetable."""
_SETTLED_WEEKS = 5
"""A schedule that has held for this long is the present one. It is longer than Advent or Ramadan."""
_RECENT_CYCLES = 26
"""Where rows are missing or added now and then, the pattern is read from these."""
_RARELY = 0.2
"""A slot with a row in at most this share of the cycles is closed, as Sundays are for a shop that opens in Advent."""
_LEAST_FILL = 0.5
"""Of the other slots. With fewer rows than this, a series is sparse, and its empty slots say little."""
_BY_CHANCE = 0.005
"""The greatest probability with which rows that are missing at random may pass for a pattern."""


def weekly_pattern_if_any(index: pd.DatetimeIndex) -> "WeeklyPattern | None":
    """The calendar of dates that leave the same days of the week or the same times of day empty."""
    ticks = microseconds(index) - _MONDAY
    days = np.unique(ticks // DAY)
    is_daily = len(days) == len(ticks)
    step = DAY if is_daily else common_step(ticks)
    if DAY % step or step < _FINEST_STEP or (is_daily and common_step(days) > 1):
        return None
    cells = ticks // step  # on the finest grid, which has every time of every day
    cells_a_day = DAY // step
    is_closed_day = _closed_days(days)
    weekdays = _slots_in_use(days, is_closed_day)
    times_of_day = _slots_in_use(cells, _closed_slots(cells, cells_a_day))
    grid = (weekdays[:, None] * cells_a_day + times_of_day).ravel()
    slots = _slots_of(ticks, grid * step, step)
    is_open = _settled_slots(slots, len(grid))
    if is_open is None:
        is_open = ~(_closed_slots(slots, len(grid)) | np.repeat(is_closed_day[weekdays], len(times_of_day)))
    if not 2 <= is_open.sum() < 7 * cells_a_day or not (is_daily or fills_grid(slots, 1)):
        return None
    if is_daily:
        clocks = np.array([lower_median(_rows_on(weekday, ticks) % DAY) for weekday in weekdays])
        return WeeklyPattern(grid * DAY, DAY, grid * DAY + clocks, is_open, int(slots[-1]))
    starts = grid * step + ticks[0] % step
    return WeeklyPattern(starts, step, starts, is_open, int(slots[-1]))


def _rows_on(weekday: int, ticks: np.ndarray) -> np.ndarray:
    """The recent times on one day of the week, or those on any day if it has none."""
    on_that_day = ticks[ticks // DAY % 7 == weekday]
    return (on_that_day if len(on_that_day) else ticks)[-_RECENT_CYCLES:]


def _slots_of(ticks: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """The slot that contains each time, or else the next one, counted over all weeks."""
    weeks, within = np.divmod(ticks, WEEK)
    return weeks * len(starts) + np.searchsorted(starts + width, within, "right")


def _slots_in_use(positions: np.ndarray, is_closed: np.ndarray) -> np.ndarray:
    """The slots of a cycle that are open or have ever had a row."""
    return np.union1d(np.flatnonzero(~is_closed), positions % len(is_closed))


def _settled_slots(slots: np.ndarray, size: int) -> np.ndarray | None:
    """Which slots of the week have rows, if that has been the same in each of the last few weeks."""
    first = slots[-1] + 1 - _SETTLED_WEEKS * size
    if first < slots[0]:
        return None
    rows = np.bincount(slots[slots >= first] % size, minlength=size)
    return rows > 0 if np.isin(rows, (0, _SETTLED_WEEKS)).all() else None


def _closed_days(days: np.ndarray) -> np.ndarray:
    is_closed = _closed_slots(days, 7)
    if len(days) > _BUSINESS_DAYS and (days % 7 < _BUSINESS_DAYS).all():  # so common that one weekend is proof enough
        is_closed[_BUSINESS_DAYS:] = True
    return is_closed


def _closed_slots(positions: np.ndarray, size: int) -> np.ndarray:
    """Which of the `size` slots of a cycle stay empty, given the increasing whole positions of the rows.

    Cycles without any row, as in an outage, are no evidence. Nor is a slot that has come round only once.
    """
    cycles = np.unique(positions // size)[-_RECENT_CYCLES:]
    positions = positions[positions >= cycles[0] * size]
    rows = np.bincount(positions % size, minlength=size)
    chances = np.full(size, len(cycles))
    chances[: positions[0] % size] -= 1
    chances[positions[-1] % size + 1 :] -= 1
    is_closed = (chances >= 2) & (rows <= _RARELY * chances)
    open_rows = rows[~is_closed].sum()
    open_chances = chances[~is_closed].sum()
    if not is_closed.any() or open_rows <= _LEAST_FILL * open_chances:
        return np.zeros(size, bool)
    if open_rows == open_chances:  # no other row is missing
        return is_closed
    return is_closed & _is_beyond_chance(rows, chances, is_closed)


def _is_beyond_chance(rows: np.ndarray, chances: np.ndarray, is_closed: np.ndarray) -> bool:
    """Whether rows that are missing at random would hardly leave any choice of that many slots so empty.

    P ≤ C(slots, closed slots) · P(Binomial(their chances, the fill of all slots) ≤ their rows)
    """
    fill = rows.sum() / chances.sum()
    probability = scipy.special.bdtr(rows[is_closed].sum(), chances[is_closed].sum(), fill)
    log_choices = math.lgamma(len(rows) + 1) - math.lgamma(is_closed.sum() + 1) - math.lgamma((~is_closed).sum() + 1)
    return bool(probability <= _BY_CHANCE * math.exp(-log_choices))


class WeeklyPattern(Calendar):
    """The slots of a week. Times are in microseconds from the start of its Monday.

    Args:
        starts: of each slot.
        width: of every slot.
        stamps: the time that labels each slot.
        is_open: whether each slot usually has a row.
        last_slot: that of the last row, counted over all weeks.
    """

    def __init__(self, starts: np.ndarray, width: int, stamps: np.ndarray, is_open: np.ndarray, last_slot: int) -> None:
        self.starts = starts
        self.width = width
        self.stamps = stamps
        self.is_open = is_open
        self.last_slot = last_slot
        self.steps_per_week = float(len(starts))
        self.steps_per_day = len(starts) / len(np.unique(starts // DAY))
        cycles = {self.steps_per_day, self.steps_per_week, len(starts) * DAYS_A_YEAR / 7}
        self.seasons = tuple(sorted(steps for steps in cycles if steps >= 2))
        self.step = _in_words(stamps[is_open], is_daily=width == DAY)

    def times(self, labels: pd.DatetimeIndex) -> np.ndarray:
        return _slots_of(microseconds(labels) - _MONDAY, self.starts, self.width).astype(float)

    def after(self, count: int) -> pd.Index:
        last_week, last = divmod(self.last_slot, len(self.starts))
        stamps = self.stamps[self.is_open]
        passed = self.is_open[: last + 1].sum()
        weeks, slots = np.divmod(passed + np.arange(count), len(stamps))
        return as_dates(_MONDAY + (last_week + weeks) * WEEK + stamps[slots])

    def is_closed(self, labels: pd.DatetimeIndex) -> np.ndarray:
        ticks = microseconds(labels) - _MONDAY
        weeks, slots = np.divmod(_slots_of(ticks, self.starts, self.width), len(self.starts))
        return ticks < weeks * WEEK + self.starts[slots]


def _in_words(stamps: np.ndarray, is_daily: bool) -> str:
    weekdays = np.unique(stamps // DAY).tolist()
    if weekdays == list(range(_BUSINESS_DAYS)):
        days = "business day"
    elif len(weekdays) == 7:
        days = "day"
    else:
        days = f"day ({' '.join(_DAY_NAMES[weekday] for weekday in weekdays)})"
    if is_daily:
        return f"1 {days}"
    clocks = as_dates(np.unique(stamps % DAY))
    return f"1 of {len(clocks)} times from {clocks[0]:%H:%M} to {clocks[-1]:%H:%M} each {days}"
