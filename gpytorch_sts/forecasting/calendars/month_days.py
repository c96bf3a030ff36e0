"""The rules by which people pick a day of each month: the 15th, the last business day, the third Friday."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from .base import DAY, DAYS_A_YEAR, as_dates, microseconds, require_room

Rule = Callable[[pd.DatetimeIndex], pd.DatetimeIndex]
"""From the first days of some months to one day of each."""


def months_of(ticks: np.ndarray) -> np.ndarray:
    """The month of each time in microseconds, numbered as pandas numbers monthly periods: January 1970 is 0."""
    return ticks.view("datetime64[us]").astype("datetime64[M]").view(np.int64)


def starts_of(months: np.ndarray) -> np.ndarray:
    """The midnights, in microseconds, at which months start."""
    require_room((months.max() + 1) * DAYS_A_YEAR / 12 * DAY)
    return months.view("datetime64[M]").astype("datetime64[us]").view(np.int64)


def picked_by(rule: Rule, months: np.ndarray) -> np.ndarray:
    """The midnights, in microseconds, of the days that a rule picks."""
    return microseconds(rule(as_dates(starts_of(months))))


def fixed_rules(dates: pd.DatetimeIndex) -> Iterator[Rule]:
    """The days of the month that could be those of the dates. The end of the month is the 31st."""
    days = dates.day.to_numpy()
    if days.max() >= 28:
        yield functools.partial(_day, 31)
    for day in np.unique(days)[::-1]:
        yield functools.partial(_day, int(day))


def moving_rules(dates: pd.DatetimeIndex) -> Iterator[Rule]:
    """The rules that depend on the day of the week and could be those of the dates, the commonest first."""
    if (dates.day_of_week < 5).all():
        yield _last_business_day
        days = dates.to_numpy().astype("datetime64[D]")
        for earlier in np.unique(np.busday_count(days.astype("datetime64[M]"), days)):
            yield functools.partial(_business_day, int(earlier))
        for day in dates.day.unique():
            yield functools.partial(_business_day_up_to, day)
            yield functools.partial(_business_day_from, day)
    for weekday, earlier in sorted(set(zip(dates.day_of_week, (dates.day - 1) // 7, strict=True))):
        if earlier < 4:
            yield functools.partial(_weekday, weekday, earlier)
    for weekday in dates.day_of_week.unique():
        yield functools.partial(_last_weekday, weekday)


def _day(day: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """That day of the month, or the last of a shorter month."""
    return starts + (np.minimum(day, starts.days_in_month.to_numpy()) - 1).astype("timedelta64[D]")


def _last_business_day(starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return starts + offsets.BMonthEnd(0)


def _business_day(earlier: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The business day that has so many before it in its month."""
    return starts + offsets.BDay(0) + offsets.BDay(earlier)


def _business_day_up_to(day: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return _day(day, starts) + offsets.Day(1) - offsets.BDay(1)


def _business_day_from(day: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return _day(day, starts) + offsets.BDay(0)


def _weekday(weekday: int, earlier: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The Friday, say, that has so many Fridays before it in its month."""
    return starts - offsets.Day(1) + offsets.Week(earlier + 1, weekday=weekday)


def _last_weekday(weekday: int, starts: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return _day(31, starts) + offsets.Day(1) - offsets.Week(1, weekday=weekday)
