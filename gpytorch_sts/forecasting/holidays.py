"""Holidays, from a country's code or from named dates, as one column for each holiday and each day around it."""

import copy
import re
from typing import Any, NamedTuple

import holidays as holidays_package
import numpy as np
import pandas as pd

from .calendars import Calendar, local_dates
from .dates import as_index
from .frames import as_floats, as_pandas
from .warning import warn

_DAYS_AROUND_A_PUBLIC_HOLIDAY = 1
_LONGEST_WINDOW = 100
"""Days before or after a holiday. Each is a state of the model."""
_VARIANT = re.compile(r" \((observed|estimated|substituted from)[^)]*\)|^(Monday|Day) following ")
"""What the names of a holiday differ by, from one year to the next."""
_SPELLINGS = {"date": "ds", "name": "holiday", "days_before": "before", "days_after": "after"}
_FORMS = (
    "a country code such as 'ES', a subdivision such as 'ES-MD', or a frame with the columns ds and holiday, and "
    "optionally before and after"
)


class Holidays(NamedTuple):
    """The holidays of the history and the horizon. `K` counts the pairs of a holiday and a day around it."""

    names: list[str]
    """Such as `Christmas Day` and `Christmas Day -1`."""
    columns: np.ndarray
    """`(rows, K)`: how many such days each row has, which is 0 or 1 for steps of a day or less."""
    days_off: np.ndarray
    """`(rows,)`: whether a row has a holiday itself."""
    groups: np.ndarray
    """`(K,)`: the number of each column's holiday."""
    offsets: np.ndarray
    """`(K,)`: the days from the holiday to each column's day."""


def checked_holidays(holidays: Any) -> Any:
    """None, a code, a calendar of the `holidays` package, or a frame of `ds`, `holiday`, `before` and `after`."""
    if holidays is None:
        return None
    if isinstance(holidays, str):
        _public_calendar(holidays)
        return holidays
    if isinstance(holidays, holidays_package.HolidayBase):
        return copy.deepcopy(holidays)
    return _checked_frame(_as_frame(as_pandas(holidays)))


def _public_calendar(code: str) -> Any:
    country, _, subdivision = re.sub(r"[_ /]", "-", code.strip(), count=1).partition("-")
    if len(subdivision) <= 3:
        subdivision = subdivision.upper()
    if len(country) <= 4:
        country = country.upper()
    try:
        return holidays_package.country_holidays(country, subdiv=subdivision or None, language="en_US")
    except NotImplementedError:
        raise ValueError(
            f"holidays={code!r} is not known to the holidays package, whose list_supported_countries() has the codes. "
            f"Give {_FORMS}."
        ) from None


def _as_frame(holidays: Any) -> pd.DataFrame:
    """A frame as it is, a mapping from dates to names, or dates that share one name."""
    if isinstance(holidays, dict):
        holidays = pd.DataFrame(holidays) if {"ds", "date"} & holidays.keys() else pd.Series(holidays)
    if isinstance(holidays, pd.Series) and holidays.index.dtype.kind != "i":
        holidays = holidays.to_frame("holiday")
    if isinstance(holidays, pd.DataFrame):
        frame = holidays.rename(columns=_SPELLINGS)
        return frame if "ds" in frame.columns else frame.assign(ds=frame.index)
    if np.ndim(holidays) != 1:
        raise TypeError(f"holidays must be {_FORMS}, not {holidays!r}.")
    return pd.DataFrame({"ds": list(holidays)})


def _checked_frame(frame: pd.DataFrame) -> pd.DataFrame:
    dates = local_dates(as_index(frame["ds"], "holidays")) if len(frame) else pd.DatetimeIndex([])
    unnamed = "holiday" not in frame.columns and not frame.columns.isin(["ds", "before", "after"]).all()
    if dates is None or unnamed or frame.columns.has_duplicates:
        raise ValueError(f"holidays has the columns {list(frame.columns)}, without named dates. Give {_FORMS}.")
    names = frame.get("holiday", pd.Series("holiday", frame.index))
    if names.hasnans:
        raise ValueError("holidays has a date without a name. Name it, or drop that row.")
    return pd.DataFrame(
        {
            "ds": dates.to_numpy().astype("datetime64[D]"),
            "holiday": names.astype(str).to_numpy(object),
            "before": _window(frame, "before", "lower_window", -1),
            "after": _window(frame, "after", "upper_window", 1),
        }
    )


def _window(frame: pd.DataFrame, column: str, prophets_column: str, prophets_sign: int) -> np.ndarray:
    """Whole days on one side of each holiday. Prophet's frames have them under another name, and with a sign."""
    sign = 1
    if column not in frame.columns:
        column = prophets_column
        sign = prophets_sign
    if column not in frame.columns:
        return np.zeros(len(frame), int)
    days = sign * np.nan_to_num(as_floats(frame[column], f"The column {column} of holidays"))
    if not np.isin(days, np.arange(_LONGEST_WINDOW + 1)).all():
        raise ValueError(
            f"The column {column} of holidays must hold whole numbers of days from 0 to {sign * _LONGEST_WINDOW}."
        )
    return days.astype(int)


def holidays_at(holidays: Any, labels: pd.Index, times: np.ndarray, calendar: Calendar) -> Holidays | None:
    """The columns at `labels`, whose times in `calendar` are `times`. None if no holiday falls on any of them."""
    dates = local_dates(labels)
    if dates is None:
        raise ValueError(f"holidays needs dates, but the index of y holds {labels.dtype}. Give y an index of dates.")
    has_long_steps = calendar.steps_per_day is None and calendar.is_regular
    if not isinstance(holidays, pd.DataFrame):
        around = 0 if has_long_steps else _DAYS_AROUND_A_PUBLIC_HOLIDAY
        holidays = _public_holidays(holidays, dates.year.min(), dates.year.max(), around)
    days = _days_around(holidays)
    if has_long_steps and len(days):
        day_keys = calendar.containing(pd.DatetimeIndex(days["day"].to_numpy().astype("datetime64[D]")))
        return _counted(days.assign(key=day_keys), times)
    return _counted(days.assign(key=days["day"]), dates.to_numpy().astype("datetime64[D]").view(np.int64))


def _public_holidays(source: Any, first_year: int, last_year: int, around: int) -> pd.DataFrame:
    """Those of these years and the two next to them, into which a step or a window may reach."""
    calendar = _public_calendar(source) if isinstance(source, str) else copy.deepcopy(source)
    known_from = getattr(calendar, "start_year", 1)
    known_until = getattr(calendar, "end_year", 2100)
    if first_year < known_from or last_year > known_until:
        warn(
            f"The holidays package knows these holidays from {known_from} to {known_until} only, so other years are "
            "taken to have none. To cover them, give holidays as a frame of named dates."
        )
    for year in range(max(first_year - 1, known_from), min(last_year + 1, known_until) + 1):
        calendar.get(f"{year:04}-01-01")  # asking for one day fills in its year
    rows = [(day, _VARIANT.sub("", name)) for day in sorted(calendar) for name in calendar.get_list(day)]
    days = np.array([day for day, _ in rows], "datetime64[D]")
    return pd.DataFrame({"ds": days, "holiday": [name for _, name in rows], "before": around, "after": around})


def _days_around(holidays: pd.DataFrame) -> pd.DataFrame:
    """A row of `holiday`, `offset` and `day` (since 1970) for each day of each window."""
    days = holidays["ds"].to_numpy().astype("datetime64[D]").view(np.int64).tolist()
    own_days = set(zip(holidays["holiday"], days, strict=True))
    rows = {
        (name, offset, day + offset)
        for name, day, before, after in zip(
            holidays["holiday"], days, holidays["before"], holidays["after"], strict=True
        )
        for offset in range(-before, after + 1)
        if offset == 0 or (name, day + offset) not in own_days  # the days of one long holiday are not its eves
    }
    return pd.DataFrame(sorted(rows), columns=["holiday", "offset", "day"])


def _counted(days: pd.DataFrame, row_keys: np.ndarray) -> Holidays | None:
    """The columns, given that a day belongs to the rows that have its `key`."""
    days = days[days["key"].isin(row_keys)]
    if days.empty:
        return None
    counts = days.groupby(["key", "holiday", "offset"]).size().unstack(["holiday", "offset"], fill_value=0)
    counts = counts.sort_index(axis=1).astype(float)
    columns = counts.reindex(row_keys, fill_value=0.0).to_numpy()
    offsets = counts.columns.get_level_values("offset").to_numpy(int)
    return Holidays(
        names=[f"{name} {offset:+d}" if offset else name for name, offset in counts.columns],
        columns=columns,
        days_off=columns[:, offsets == 0].any(axis=1),
        groups=pd.factorize(counts.columns.get_level_values("holiday"))[0],
        offsets=offsets,
    )
