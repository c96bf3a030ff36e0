"""The future times of a forecast: so many steps, or the times that the user names."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ..foundation.arguments import whole_number
from .calendars import Calendar, local_dates
from .dates import as_index, in_one_unit
from .frames import as_pandas
from .warning import warn

MAX_HORIZON = 1_000_000


def checked_horizon(horizon: Any) -> int:
    """A number of steps."""
    if not isinstance(horizon, numbers.Real | np.ndarray | Tensor):
        raise TypeError(f"horizon must be a number of steps or, for forecast, a list of future times, not {horizon!r}.")
    count = whole_number(horizon, "horizon", 1)
    if count > MAX_HORIZON:
        raise ValueError(f"horizon={count:,} is over the limit of {MAX_HORIZON:,}. Give just the times you need.")
    return count


def future_of(horizon: Any, index: pd.Index, calendar: Calendar, between_steps: bool) -> tuple[pd.Index, np.ndarray]:
    """The future labels after the increasing `index`, and their times in its calendar.

    A named date has the time of the step that contains it. If `between_steps`, a time of day keeps its place between
    steps that are shorter than a day.
    """
    horizon = horizon.numpy(force=True) if isinstance(horizon, Tensor) else as_pandas(horizon)
    if np.ndim(horizon) == 0:
        future = _next_steps(checked_horizon(horizon), calendar)
        return future, calendar.times(future)
    future = _named_times(horizon, index)
    if (is_closed := calendar.is_closed(future)).any():
        warn(
            f"horizon holds times at which y never has a row, such as {future[is_closed][0]}. Each gets the forecast "
            "of the next time at which it has one. Leave them out, or give y rows there, with NaN or 0."
        )
    if between_steps and (calendar.steps_per_day or 0) > 1:
        return future, calendar.times(future)
    return future, calendar.containing(future)


def _next_steps(count: int, calendar: Calendar) -> pd.Index:
    try:
        return calendar.after(count)
    except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        raise ValueError(f"horizon={count:,} goes past the last date that pandas can hold. Shorten it.") from None


def _named_times(horizon: Any, index: pd.Index) -> pd.Index:
    if isinstance(horizon, pd.DataFrame) and "ds" in horizon.columns:
        horizon = horizon["ds"]
    future = _of_the_kind_of(index, as_index(horizon, "horizon"))
    last, future = in_one_unit(index[-1:], future)
    try:
        is_later = len(future) > 0 and (future > last[0]).all()
    except TypeError:
        raise TypeError(
            f"horizon holds {future.dtype}, but the index of y holds {index.dtype}. Give both as the same kind of time."
        ) from None
    if not is_later:
        raise ValueError(f"horizon must hold one or more times after the last of y, {index[-1]}.")
    if getattr(index, "tz", None):
        return future.tz_convert(index.tz)
    return future


def _of_the_kind_of(index: pd.Index, future: pd.Index) -> pd.Index:
    """Dates as the periods that contain them, or periods as their first days, if that is what `index` holds."""
    dates = local_dates(future)
    if dates is None or future.dtype == index.dtype:
        return future
    if isinstance(index, pd.PeriodIndex):
        return dates.to_period(index.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(future, pd.PeriodIndex):
        return dates.tz_localize(index.tz)
    return future
