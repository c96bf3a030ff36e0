"""What one step of an index is: how its labels become times, which labels come next, and which seasons it has."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from .base import DAY, Calendar, common_step, microseconds
from .even import Elapsed, Numbers
from .months import monthly_pattern_if_any, months_if_any
from .views import Counted, Declared, Periods, Zoned, starts_of_periods
from .weeks import weekly_pattern_if_any

__all__ = ["Calendar", "calendar_of", "local_dates"]

_EVEN_FREQUENCIES = (offsets.Tick, offsets.Day, offsets.Week)
_DATES_THAT_SHOW_A_PATTERN = 30
"""Five weeks of six days, or over a year of half months."""
_HOURS_THAT_SHOW_A_PATTERN = 500
"""Three weeks, even for a business that is nearly always open."""
_LABELS_THAT_SHOW_A_STEP = 3
_NANOSECONDS_A_DAY = 1000 * DAY


def calendar_of(index: pd.Index) -> Calendar:
    """The calendar of increasing labels, which may repeat and have gaps."""
    if not index.is_unique:
        index = index.unique()
    if isinstance(index, pd.PeriodIndex):
        return _of_periods(index)
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return Numbers(index)
    freq = index.freq
    if freq is not None and freq.n < 0:  # a single date, left of an index that ran backwards
        freq = -freq
    if len(index) == 1 and freq is None:
        raise ValueError("y has a single date, which shows no frequency. Give its index a freq, or use periods.")
    index = _with_earlier_dates(_in_microseconds(index), freq)
    if isinstance(index, pd.TimedeltaIndex):
        return Elapsed(index)
    if index.tz is None:
        return _of_plain_dates(index, freq)
    return _of_zoned_dates(index, freq)


def local_dates(labels: pd.Index) -> pd.DatetimeIndex | None:
    """Labels as their own clock reads, without a zone. Periods give their starts, and other labels give None."""
    if isinstance(labels, pd.PeriodIndex):
        return starts_of_periods(labels)
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    return None


def _in_microseconds(index: Any) -> Any:
    """Unless the steps are so short that nanoseconds matter."""
    if index.unit == "ns":
        is_brief = int(index.asi8[-1]) - int(index.asi8[0]) < _NANOSECONDS_A_DAY
        if isinstance(index.freq, offsets.Nano) or (is_brief and (index.asi8 % 1000).any()):
            return index
    return index.as_unit("us")


def _with_earlier_dates(index: Any, freq: Any) -> Any:
    """A short index, continued backwards by its declared frequency until the dates alone show what they follow."""
    if freq is None:
        return index
    if isinstance(freq, _EVEN_FREQUENCIES) or type(freq) is pd.DateOffset:
        needed = _LABELS_THAT_SHOW_A_STEP
    elif isinstance(freq, offsets.BusinessHour):
        needed = _HOURS_THAT_SHOW_A_PATTERN
    else:
        needed = _DATES_THAT_SHOW_A_PATTERN
    if len(index) >= needed:
        return index
    # They are made forwards, because pandas 2 steps back from an opening time to the closing time before it.
    labels_between = pd.timedelta_range if isinstance(index, pd.TimedeltaIndex) else pd.date_range
    earlier = labels_between(index[0] - (needed - len(index) + 1) * freq, index[0], freq=freq, unit=index.unit)[1:]
    return earlier[earlier < index[0]].append(index)


def _of_plain_dates(index: pd.DatetimeIndex, freq: Any) -> Calendar:
    if index.unit == "ns":
        return Elapsed(index)
    pattern = _pattern_if_any(index, freq)
    if freq is None or isinstance(freq, _EVEN_FREQUENCIES):
        return pattern or Elapsed(index)
    if pattern is None and not _is_even(index):
        return Counted(index, freq)
    return Declared(pattern or Elapsed(index), index[-1], freq)


def _is_even(index: pd.DatetimeIndex) -> bool:
    return bool(np.ptp(np.diff(index.asi8)) == 0)


def _pattern_if_any(index: pd.DatetimeIndex, freq: Any) -> Calendar | None:
    if months := months_if_any(index, is_weekly=isinstance(freq, offsets.Week)):
        return months
    if _is_even(index):
        return None
    return monthly_pattern_if_any(index) or weekly_pattern_if_any(index)


def _of_zoned_dates(index: pd.DatetimeIndex, freq: Any) -> Calendar:
    """Days and opening hours keep to the local clock. Hours without a break keep to absolute time."""
    absolute = index.tz_convert(None)
    local = index.tz_localize(None).unique().sort_values()
    absolute_step = common_step(microseconds(absolute))
    local_step = common_step(microseconds(local))
    is_fixed_in_utc = absolute_step > local_step and _times_of_day(absolute) <= _times_of_day(local)
    if is_fixed_in_utc or len(local) == 1:
        return Zoned(_of_plain_dates(absolute, freq), index.tz, "UTC")
    calendar = _of_plain_dates(local, freq)
    if isinstance(calendar, Elapsed) and local_step < DAY and local_step <= absolute_step:
        return Zoned(Elapsed(absolute), index.tz, "UTC")
    return Zoned(calendar, index.tz, index.tz)


def _times_of_day(dates: pd.DatetimeIndex) -> int:
    return len(np.unique(microseconds(dates) % DAY))


def _of_periods(index: pd.PeriodIndex) -> Calendar:
    if len(index) < _LABELS_THAT_SHOW_A_STEP:
        earlier = pd.period_range(end=index[0] - 1, periods=7, freq=index.freq)
        index = earlier.append(index)
    return Periods(calendar_of(starts_of_periods(index)), index.freq)
