"""An index of dates or numbers from whatever labels the user has."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..foundation.arguments import as_numbers

_MIXED = "{} mixes dates with and without a time zone. Give all of them one, or none."


def as_index(labels: Any, name: str) -> pd.Index:
    """Dates, periods, durations or numbers, with none missing."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{name} has several levels. Give one series with its times, or use forecast_many.")
    if index.hasnans:
        raise ValueError(f"{name} has missing times. Drop those rows; to mark a value as missing, put NaN in y.")
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex, pd.RangeIndex)) or not len(index):
        return index
    if isinstance(index[0], str):
        return _parsed(index.astype(str).str.strip(), name)
    if isinstance(index[0], pd.Period):
        return pd.PeriodIndex(index)
    if isinstance(index[0], datetime.date):
        zones = {str(getattr(label, "tzinfo", None)) for label in index}
        if "None" in zones and len(zones) > 1:
            raise ValueError(_MIXED.format(name))
        return pd.DatetimeIndex(pd.to_datetime(list(index), utc=len(zones) > 1), name=index.name)
    numbers = as_numbers(index, name)
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} has infinite times. Drop those rows.")
    return pd.Index(numbers, name=index.name)


def _parsed(text: pd.Index, name: str) -> pd.Index:
    example = text[0]
    if re.fullmatch(r"\d{4}[- ]?Q[1-4]", example):
        return pd.PeriodIndex(text.str.replace(" ", ""), freq="Q")
    if re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", example) and example.count(".") < 2:
        raise TypeError(
            f"{name} holds numbers as text, such as {example!r}. Convert them with pandas.to_numeric, or, if they "
            "are dates, with pandas.to_datetime and a format."
        )
    offsets = text.str.extract(r"\d:\d\d.*?(Z|[-+]\d\d:?\d\d)$", expand=False)
    if offsets.hasnans and offsets.notna().any():
        raise ValueError(_MIXED.format(name))
    with warnings.catch_warnings(action="ignore"):
        orders = [False] if re.match(r"\d{4}", example) else [False, True]
        guesses = [guess_datetime_format(label, dayfirst=first) for label in text[[0, -1]] for first in orders]
    guesses += ["%b %Y", "%B %Y"]
    formats = ["ISO8601"] if re.match(r"\d{4}-\d", example) else sorted(set(guesses) - {None})
    readings = [pd.to_datetime(text, format=form, errors="coerce", utc=offsets.nunique() > 1) for form in formats]
    whole = [reading for reading in readings if not reading.hasnans]
    if not whole:
        unread = text[min((reading.isna() for reading in readings), key=sum, default=slice(None))][0]
        raise ValueError(f"{name} has text that cannot be read as a date: {unread!r}. Write every date as 2024-03-31.")
    if not whole[0].equals(whole[-1]):
        raise ValueError(
            f"{name} has dates that could be day-first or month-first, such as {text[whole[0] != whole[-1]][0]!r}. "
            "Convert them with pandas.to_datetime and a format, or write them as 2024-03-31."
        )
    return whole[0]
