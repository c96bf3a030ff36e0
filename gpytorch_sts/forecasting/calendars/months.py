"""Months, quarters and years; and several days of each month, such as the 1st and the 15th."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from .base import DAY, WEEK, Calendar, as_dates, common_step, lower_median, microseconds
from .month_days import Rule, fixed_rules, months_of, moving_rules, picked_by, starts_of

_MONTH = 365.2425 / 12 * DAY
_FEW_DATES = 8
_STRAYING_OF_FEW = 6 * DAY
_STRAYING_OF_MANY = 14 * DAY
"""The range of monthly dates about an even grid. A few dates lie near one by chance, so they must keep closer."""
_USUALLY = 0.75
"""The share of months in which a rule must pick the right day. Holidays move the others."""
_LONG_STEP = 25 * DAY
"""Dates on a grid coarser than this are evenly spaced, such as every four weeks, and only look like months."""
_MONTHS_MISSED = 3
"""One month that is absent twice may be chance. A third absence, or two such months, make a pattern."""
_FIRST_WEEK = 7
_LAST_WEEK = 22
"""Days of the month up to the first of these are early in it, and those from the second on are late."""


def months_if_any(index: pd.DatetimeIndex, is_weekly: bool) -> "Months | None":
    """The calendar of dates that are whole months apart. `is_weekly` says that the index declares steps of weeks."""
    ticks = microseconds(index)
    counts = np.round((ticks - ticks[0]) / _MONTH).astype(np.int64)
    lateness = ticks - ticks[0] - counts * _MONTH
    allowed = _STRAYING_OF_FEW if len(index) < _FEW_DATES else _STRAYING_OF_MANY
    if is_weekly or not np.diff(counts).all() or np.ptp(lateness) > allowed:
        return None
    usual = np.argsort(lateness)[len(index) // 2]  # a date that has not strayed into another month
    months = months_of(ticks)[usual] + counts - counts[usual]
    midnights = ticks - ticks % DAY
    rule, share = _best(fixed_rules(index), months, midnights)
    if share < 1:
        if common_step(ticks) > _LONG_STEP and not _keep_to_business_month_edges(index):
            return None
        moving_rule, moving_share = _best(moving_rules(index), months, midnights)
        if moving_share > max(share, _USUALLY):
            rule = moving_rule
    return Months(ticks, months, rule)


def _keep_to_business_month_edges(index: pd.DatetimeIndex) -> bool:
    return any(all(map(edge.is_on_offset, index)) for edge in (offsets.BMonthEnd(), offsets.BMonthBegin()))


def _best(rules: Iterable[Rule], months: np.ndarray, midnights: np.ndarray) -> tuple[Rule, float]:
    """The first of the rules that pick the most of these days, and its share of them."""
    shares = {}
    for rule in rules:
        shares[rule] = float(np.mean(picked_by(rule, months) == midnights))
        if shares[rule] == 1:
            break
    return max(shares.items(), key=lambda item: item[1])


def _closed_months(months: np.ndarray) -> np.ndarray:
    """The months of the year, from 0, that never have a row, as in a school year. Nearly all others must have one."""
    everything = np.arange(months[0], months[-1] + 1, common_step(months))
    is_never = ~np.isin(everything % 12, months % 12)
    closed, times_missed = np.unique(everything[is_never] % 12, return_counts=True)
    is_pattern = len(months) >= _NEARLY_ALL * np.count_nonzero(~is_never) and times_missed.sum() >= _MONTHS_MISSED
    return closed[times_missed >= 2] if is_pattern else closed[:0]


class Months(Calendar):
    """One date in every month, or in every few. `months` holds the month that each date stands for."""

    def __init__(self, ticks: np.ndarray, months: np.ndarray, rule: Rule) -> None:
        self.ticks = ticks
        self.months = months
        self.rule = rule
        self.gap = common_step(months)
        self.step = {1: "1 month", 3: "1 quarter", 12: "1 year"}.get(self.gap, f"{self.gap} months")
        if self.gap <= 6:
            self.seasons = (12 / self.gap,)
        self.closed_months = _closed_months(months) if 12 % self.gap == 0 else np.empty(0, np.int64)

    def times(self, labels: pd.DatetimeIndex) -> np.ndarray:
        origin = lower_median(self.ticks - (self.months - self.months[0]) * _MONTH)
        return np.round((microseconds(labels) - origin) / _MONTH) / self.gap

    def after(self, count: int) -> pd.Index:
        cycle = self.months[-1] + self.gap * np.arange(1, 13)
        cycle = cycle[~np.isin(cycle % 12, self.closed_months)]
        rounds, places = np.divmod(np.arange(count), len(cycle))
        months = cycle[places] + 12 * self.gap * rounds
        return as_dates(picked_by(self.rule, months) + lower_median(self.ticks % DAY))

    def containing(self, labels: pd.DatetimeIndex) -> np.ndarray:
        months = months_of(microseconds(labels) - self._overhang())
        return ((months - self._first_month()) // self.gap).astype(float)

    def _overhang(self) -> int:
        """How far the series' months lie off the calendar's: as far as its dates stray into a neighbouring month."""
        early = (self.ticks - starts_of(self.months)).min()
        late = (self.ticks - starts_of(self.months + 1)).max() + 1
        return min(early, 0) + max(late, 0)

    def _first_month(self) -> int:
        """Of the first step. A date early in a month starts a quarter or a year, and a late one ends it."""
        day = lower_median(self.ticks - starts_of(self.months)) // DAY + 1
        if day <= _FIRST_WEEK:
            return self.months[0]
        if day >= _LAST_WEEK:
            return self.months[0] - self.gap + 1
        return self.months[0] - self.months[0] % self.gap


_RECENT_MONTHS = 24
"""The pattern is read from these, so that it follows a change of schedule."""
_LEAST_MONTHS = 4
_MOST_DAYS_A_MONTH = 8
"""With more, the week matters as well, and the series is better read as days with gaps."""
_WEEKLY = 0.8
"""If this share of the dates has another exactly a week later, they follow the week and not the month."""
_MORE_OFTEN_THAN_NOT = 0.6
"""The share of its days that a rule must find in the series, which may also have missing rows."""
_NEARLY_ALL = 0.9
"""The share of the dates that the rules must explain between them."""
_SHORTEST_MONTH = 28


def monthly_pattern_if_any(index: pd.DatetimeIndex) -> "MonthlyPattern | None":
    """The calendar of dates that fall on the same few days of each month."""
    ticks = microseconds(index)
    months = months_of(ticks)
    is_recent = months > months[-1] - _RECENT_MONTHS
    midnights = (ticks - ticks % DAY)[is_recent]
    if not _could_follow_the_month(midnights, months[is_recent]):
        return None
    rules = _rules_that_cover(midnights)
    if len(rules) < 2:
        return None
    pattern = MonthlyPattern(ticks, rules)
    return pattern if np.diff(pattern.times(index)).all() else None


def _could_follow_the_month(midnights: np.ndarray, months: np.ndarray) -> bool:
    """A quick test, which spares most series the search for rules."""
    counts = np.bincount(months - months[0])
    if len(counts) < _LEAST_MONTHS or not np.diff(midnights).all():
        return False
    whole_months = counts[1:-1]
    usual = lower_median(whole_months)
    if not 2 <= usual <= _MOST_DAYS_A_MONTH or np.mean(whole_months == usual) < 0.5:
        return False
    return bool(np.isin(midnights[:-1] + WEEK, midnights).mean() < _WEEKLY)


def _rules_that_cover(midnights: np.ndarray) -> list[Rule]:
    """Rules that pick nearly all of these days between them, in their order within a month; or none."""
    dates = as_dates(midnights)
    first, last = months_of(midnights[[0, -1]])
    months = np.arange(first, last + 1)
    picks = {}
    for rule in (*fixed_rules(dates), *moving_rules(dates)):
        days = picked_by(rule, months)
        days = days[(midnights[0] <= days) & (days <= midnights[-1])]
        if np.isin(days, midnights).mean() >= _MORE_OFTEN_THAN_NOT:
            picks[rule] = set(days)
    chosen = []
    unexplained = set(midnights)
    while picks:
        best = max(picks, key=lambda rule: len(picks[rule] & unexplained))
        if 2 * len(picks[best] & unexplained) <= len(picks[best]):
            break
        unexplained -= picks.pop(best)
        chosen.append(best)
    if len(unexplained) > (1 - _NEARLY_ALL) * len(midnights):
        return []
    return sorted(chosen, key=lambda rule: picked_by(rule, months).sum())


class MonthlyPattern(Calendar):
    """A step for each of several days of the month."""

    def __init__(self, ticks: np.ndarray, rules: list[Rule]) -> None:
        self.ticks = ticks
        self.rules = rules
        self.step = f"1 of {len(rules)} days a month"
        self.seasons = (float(len(rules)), 12.0 * len(rules))

    def times(self, labels: pd.DatetimeIndex) -> np.ndarray:
        ticks = microseconds(labels)
        first_time, days = self._days_around(ticks)
        halfway = days[:-1] + (np.diff(days) + DAY) // 2
        return first_time + np.searchsorted(halfway, ticks, "right")

    def after(self, count: int) -> pd.Index:
        times = int(self.times(as_dates(self.ticks[-1:]))[0]) + np.arange(1, count + 1)
        months, slots = np.divmod(times, len(self.rules))
        days = self._days(np.arange(months[0], months[-1] + 1))
        return as_dates(days[months - months[0], slots] + lower_median(self.ticks % DAY))

    def containing(self, labels: pd.DatetimeIndex) -> np.ndarray:
        """Dates start their steps, as the 1st and the 16th do, unless one is at the end of the month."""
        ticks = microseconds(labels)
        first_time, days = self._days_around(ticks)
        days_of_month = as_dates(days).day
        if days_of_month.min() > _FIRST_WEEK and days_of_month.max() >= _SHORTEST_MONTH:
            return first_time + np.searchsorted(days + DAY, ticks, "right")
        return first_time + np.searchsorted(days, ticks, "right") - 1

    def _days(self, months: np.ndarray) -> np.ndarray:
        """The midnights of the pattern, shaped `(months, rules)`."""
        return np.column_stack([picked_by(rule, months) for rule in self.rules])

    def _days_around(self, ticks: np.ndarray) -> tuple[float, np.ndarray]:
        """The midnights of the pattern from before these times until after them, and the time of the first."""
        months = months_of(ticks)
        months = np.arange(months.min() - 1, months.max() + 2)
        return float(months[0] * len(self.rules)), self._days(months).ravel()
