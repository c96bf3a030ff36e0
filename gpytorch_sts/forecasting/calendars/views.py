"""Calendars that read their labels through another: a declared frequency, a time zone, or periods."""

from typing import Any

import numpy as np
import pandas as pd

from .base import Calendar


class View(Calendar):
    """A calendar of plain dates, seen through labels that `plain` turns into such dates."""

    def __init__(self, inner: Calendar) -> None:
        self.inner = inner
        self.step = inner.step
        self.seasons = inner.seasons
        self.steps_per_day = inner.steps_per_day
        self.steps_per_week = inner.steps_per_week
        self.is_regular = inner.is_regular

    def plain(self, labels: Any) -> pd.DatetimeIndex:
        return labels

    def times(self, labels: Any) -> np.ndarray:
        return self.inner.times(self.plain(labels))

    def containing(self, labels: Any) -> np.ndarray:
        return self.inner.containing(self.plain(labels))

    def is_closed(self, labels: Any) -> np.ndarray:
        return self.inner.is_closed(self.plain(labels))


class Declared(View):
    """The frequency of an index says which dates come next. It may know more than the dates show, such as holidays."""

    def __init__(self, inner: Calendar, last: pd.Timestamp, freq: pd.DateOffset) -> None:
        super().__init__(inner)
        self.last = last
        self.freq = freq

    def after(self, count: int) -> pd.Index:
        return _following(self.last, self.freq, count)


class Counted(Calendar):
    """A declared frequency in which no pattern shows. Time counts its dates, and its seasons are not known."""

    def __init__(self, index: pd.DatetimeIndex, freq: pd.DateOffset) -> None:
        self.first = index[0]
        self.last = index[-1]
        self.freq = freq
        self.step = freq.freqstr

    def times(self, labels: pd.DatetimeIndex) -> np.ndarray:
        labels = labels.as_unit("us")
        dates = pd.date_range(self.first, labels.max(), freq=self.freq, unit="us")
        return dates.searchsorted(labels, "right") - 1.0

    def after(self, count: int) -> pd.Index:
        return _following(self.last, self.freq, count)


def _following(last: pd.Timestamp, freq: pd.DateOffset, count: int) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.date_range(last, periods=count + 1, freq=freq, unit="us").to_numpy()[1:])


class Zoned(View):
    """Dates in the time zone `zone`, whose steps keep to the clock of `clock`: that zone, or UTC."""

    def __init__(self, inner: Calendar, zone: Any, clock: Any) -> None:
        super().__init__(inner)
        self.zone = zone
        self.clock = clock

    def plain(self, labels: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if labels.tz is None:
            return labels
        return labels.tz_convert(self.clock).tz_localize(None)

    def after(self, count: int) -> pd.Index:
        first_of_two = np.ones(count, bool)  # of an hour that the clock repeats
        dates = self.inner.after(count).tz_localize(self.clock, ambiguous=first_of_two, nonexistent="shift_forward")
        return dates.tz_convert(self.zone)


class Periods(View):
    """Periods, as the dates on which they start."""

    def __init__(self, inner: Calendar, freq: pd.DateOffset) -> None:
        super().__init__(inner)
        self.freq = freq

    def plain(self, labels: pd.PeriodIndex | pd.DatetimeIndex) -> pd.DatetimeIndex:
        if isinstance(labels, pd.DatetimeIndex):
            labels = labels.to_period(self.freq)
        return starts_of_periods(labels)

    def after(self, count: int) -> pd.Index:
        return self.inner.after(count).to_period(self.freq)


def starts_of_periods(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Like `to_timestamp`, which on pandas 2 knows only the years from 1677 to 2262."""
    unit = "ns" if periods.freqstr.endswith("ns") else "us"
    return pd.DatetimeIndex(periods.asfreq(unit, how="start").asi8.view(f"datetime64[{unit}]"))
