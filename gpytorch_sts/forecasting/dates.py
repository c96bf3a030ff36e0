"""An index of dates or numbers from whatever labels the user has."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..foundation.arguments import as_numbers
from .clock_text import mixed_zones
from .date_text import parsed

_READY = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex, pd.RangeIndex)


def as_index(labels: Any, name: str) -> pd.Index:
    """Dates, periods, durations or numbers, with none missing. It shares no memory with `labels`."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{name} has several levels. Give one series with its times, or use forecast_many.")
    if index.hasnans:
        raise ValueError(f"{name} has missing times. Drop those rows; to mark a value as missing, put NaN in y.")
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, _READY) or index.empty:
        return index.copy(deep=True)
    return _converted(index, name).rename(index.name)


def _converted(index: pd.Index, name: str) -> pd.Index:
    """Labels that pandas does not hold as times, judged by the first."""
    first = index[0]
    if isinstance(first, str):
        return parsed(index.astype(str), name)
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(index)
    if isinstance(first, datetime.date):
        return _from_date_objects(index, name)
    if isinstance(first, datetime.timedelta):
        return pd.TimedeltaIndex(list(index))
    numbers = as_numbers(index, name)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} has infinite times. Drop those rows.")
    return pd.Index(numbers)


def _from_date_objects(index: pd.Index, name: str) -> pd.DatetimeIndex:
    zones = {str(getattr(label, "tzinfo", None)) for label in index}
    if "None" in zones and len(zones) > 1:
        raise mixed_zones(name)
    try:
        return pd.DatetimeIndex(pd.to_datetime(list(index), utc=len(zones) > 1))
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 tries nanoseconds only
        return pd.DatetimeIndex(np.array(list(index), "datetime64[us]"))


def in_one_unit(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Two indexes of dates in a unit that holds both: that of the first, if it can. Others come back as they are."""
    if not (hasattr(first, "unit") and hasattr(second, "unit")) or first.unit == second.unit:
        return first, second
    if _fits(second, first.unit):
        return first, second.as_unit(first.unit)
    if _fits(first, second.unit):
        return first.as_unit(second.unit), second
    return first.as_unit("us"), second.as_unit("us")


def _fits(index: pd.Index, unit: str) -> bool:
    """Whether dates are neither rounded nor out of range in another unit."""
    try:
        return np.array_equal(index.as_unit(unit).as_unit(index.unit).asi8, index.asi8)
    except (pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
        return False
