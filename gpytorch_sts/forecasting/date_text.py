"""Dates as people type them: `2024-03-31`, `31/03/24`, `Mar-24`, `2024M03`, `Q1 2024`, `2024-W13`.

All the labels of an index are read in one way. Each order of year, month and day is tried on all of them, and what
remains in doubt is settled by which reading gives evenly spaced dates, or else refused.
"""

import datetime
import re
import unicodedata

import numpy as np
import pandas as pd

from .clock_text import day_and_clock, time_of_day, with_clocks
from .warning import warn

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_MONTH_NUMBERS = {name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in range(3, 10)}

_NUMBER = re.compile(r"[-+]?[\d,]*\.?[\d,]*(e[-+]?\d+)?")
_YEAR_OR_MONTH = re.compile(r"[12]\d{3}|[01]?\d\.[12]\d{3}")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:[\d:.]+)?)?")
_SPAN_OF_YEARS = re.compile(r"\d\d(\d\d)[-/](\d\d)")
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]")
_FIELD = re.compile(r"\d+|[^\W\d]+")

_PARTS_OF_A_YEAR = {"q": 4, "h": 2, "s": 2, "m": 12, "w": 53}
_LETTERS = {"quarter": "q", "qtr": "q", "month": "m", "week": "w", "wk": "w", "cw": "w", "kw": "w"}
_LATEST_SHORT_YEAR = 2040
"""Two-digit years are taken as one run of years that starts no later than this."""
_FIRST_DAYS = 7
_SHORTEST_MONTH = 28
"""Two-digit numbers that reach from the first of these to the second, and stay within 1 to 31, may be days."""
_EVEN_ENOUGH = 2.0
"""Dates are evenly spaced if their mean gap and their median gap are within this factor of each other."""


class DateOrderWarning(UserWarning, ValueError):
    """Dates had two readings, and the evenly spaced one was taken. Where warnings are errors, it is a ValueError."""


def parsed(text: pd.Index, name: str) -> pd.Index:
    """Labels as dates or, for quarters and years, as periods. A month or a week becomes its first day."""
    _refuse_spans_of_years(text, name)
    if _ISO.fullmatch(text[0]) and (dates := _as_iso(text)) is not None:
        return dates
    labels = [unicodedata.normalize("NFKC", label).strip(" \t\ufeff\u200b'\"").lower() for label in text]
    if _NUMBER.fullmatch(labels[0]) and not all(map(_YEAR_OR_MONTH.fullmatch, labels)):
        raise TypeError(
            f"{name} holds numbers as text, such as {text[0]!r}. Convert them with pandas.to_numeric, or, if they "
            "are dates, with pandas.to_datetime and a format."
        )
    days, clocks = zip(*map(day_and_clock, labels), strict=True)
    codes, distinct = pd.factorize(np.array(days, object))
    examples = text[np.unique(codes, return_index=True)[1]]
    dates = _read([_fields(day) for day in distinct], examples, name)[codes]
    if not any(clocks):
        return dates
    codes, distinct = pd.factorize(np.array(clocks, object))
    times = [time_of_day(clock) for clock in distinct]
    is_unread = np.array([time is None for time in times])[codes] | isinstance(dates, pd.PeriodIndex)
    if is_unread.any():
        raise _unreadable(text[is_unread][0], name)
    return with_clocks(dates, times, codes, name)


def _refuse_spans_of_years(text: pd.Index, name: str) -> None:
    """From `2001/02` to `2011/12`, fiscal years also read as months."""
    spans = (_SPAN_OF_YEARS.fullmatch(label) for label in text)
    if all(span and int(span[2]) == (int(span[1]) + 1) % 100 for span in spans) and text.nunique() > 1:
        raise ValueError(
            f"{name} has labels that look like spans of two years, such as {text[0]!r}. Keep just the first year of "
            "each, as with labels.str[:4]."
        )


def _as_iso(text: pd.Index) -> pd.DatetimeIndex | None:
    """The commonest form, which pandas reads at once. None if any label is of another form or has a zone."""
    if not all(map(_ISO.fullmatch, text.tolist())):
        return None
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    return None if dates.hasnans else dates


def _fields(day: str) -> list[str]:
    """The numbers and words of a date: `Fri, 1st March 2024` gives `1`, `march` and `2024`."""
    words = _FIELD.findall(_FILLER.sub(" ", _WEEKDAY.sub(" ", day)))
    return [_LETTERS.get(word, word) for word in words]


def _unreadable(label: str, name: str) -> ValueError:
    return ValueError(
        f"{name} has text that cannot be read as a date like the others: {label!r}. Drop that row if it holds no "
        "date, or else write every date as 2024-03-31."
    )


def _read(rows: list[list[str]], examples: pd.Index, name: str) -> pd.Index:
    """The days that distinct labels stand for, given the fields of each."""
    readings = {order: _dates_in(order, rows) for order in _orders(rows)}
    whole = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not whole:
        unread = min(map(np.isnat, readings.values()), key=np.sum, default=np.ones(len(rows), bool))
        raise _unreadable(examples[unread][0], name)
    order = _chosen_order(whole, examples, name)
    if order in ("ym", "my"):
        _require_months(whole[order], [fields[order.index("m")] for fields in rows], examples, name)
    dates = pd.DatetimeIndex(whole[order].astype("datetime64[us]"))
    if "q" in order:
        return dates.to_period("Q")
    if order == "y":
        return dates.to_period("Y")
    return dates


def _require_months(dates: np.ndarray, month_fields: list[str], examples: pd.Index, name: str) -> None:
    """Refuse labels that read as a month and a year, but more likely are quarters, or days without a year."""
    years = pd.DatetimeIndex(dates).year.to_numpy()
    if set(month_fields) in ({"1", "2"}, {"1", "2", "3", "4"}) and len(dates) > len(set(month_fields)):
        raise ValueError(
            f"{name} has labels that could be months, quarters or half years, such as {examples[0]!r}. Write them as "
            "2024-01, 2024Q1 or 2024H1."
        )
    years_run_faster = np.count_nonzero(np.diff(years)) > np.count_nonzero(np.diff(pd.DatetimeIndex(dates).month))
    fill_a_month = years.min() <= 2000 + _FIRST_DAYS and 2000 + _SHORTEST_MONTH <= years.max() <= 2031
    if years_run_faster and fill_a_month and years.min() > 2000 and str(years[0]) not in examples[0]:
        raise ValueError(
            f"{name} has labels that could be days without a year, such as {examples[0]!r}. Write the year in full, "
            "as in 2024-03-31 or 2024-03."
        )


def _orders(rows: list[list[str]]) -> list[str]:
    """The orders that the fields may be in, with a letter for each field.

    These are `y`, `m` and `d` for year, month and day. `Q`, `W` and the like stand for that letter itself, and `q` or
    `w` for the number of that part of the year. `u` is the day of the week.
    """
    fields = rows[len(rows) // 2]  # a title or a total is at one end
    for letter in _PARTS_OF_A_YEAR.keys() & set(fields):
        mark = letter.upper()
        orders = [f"y{mark}{letter}", f"{mark}{letter}y", f"{letter}{mark}y"]
        return [*orders, "yWwu"] if letter == "w" else orders
    return ["y", "my", "ym", "dmy", "mdy", "ymd"]


def _dates_in(order: str, rows: list[list[str]]) -> np.ndarray:
    """The dates if the fields are in that order, with NaT where they cannot be."""
    numbers = [_numbers_in(order, fields) for fields in rows]
    short_years = [row["y"] for row in numbers if row and row["y"] < 100]
    full_years = _with_centuries(short_years)
    dates = [row and _date(full_years.get(row["y"], row["y"]), row) for row in numbers]
    return np.array(dates, "datetime64[D]")


def _numbers_in(order: str, fields: list[str]) -> dict[str, int] | None:
    """The number of each field by its letter, or None if the fields do not suit that order."""
    if len(fields) != len(order):
        return None
    numbers = {}
    for letter, field in zip(order, fields, strict=True):
        digits = (2, 4) if letter == "y" else (1, 2)
        if letter.isupper():
            if field != letter.lower():
                return None
        elif letter == "m" and field in _MONTH_NUMBERS:
            numbers[letter] = _MONTH_NUMBERS[field]
        elif field.isdecimal() and len(field) in digits:
            numbers[letter] = int(field)
        else:
            return None
    return numbers


def _with_centuries(short_years: list[int]) -> dict[int, int]:
    """Two-digit years as the shortest run of years, so that 60 to 99 come before 00 to 20."""
    years = np.unique(short_years)
    if not len(years):
        return {}
    gaps = np.diff(years, prepend=years[-1] - 100)
    first = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - years[gaps.argmax()]) % 100
    return {int(year): int(first + (year - first) % 100) for year in years}


def _date(year: int, numbers: dict[str, int]) -> datetime.date | None:
    try:
        if "w" in numbers:
            return datetime.date.fromisocalendar(year, numbers["w"], numbers.get("u", 1))
        for letter in numbers.keys() & _PARTS_OF_A_YEAR.keys():
            month = (numbers[letter] - 1) * (12 // _PARTS_OF_A_YEAR[letter]) + 1
            return datetime.date(year, month, numbers.get("d", 1))
        return datetime.date(year, 1, 1)
    except ValueError:
        return None


def _chosen_order(readings: dict[str, np.ndarray], examples: pd.Index, name: str) -> str:
    """One of the orders in which every label is a date."""
    if len(readings) == 1:
        return next(iter(readings))
    orders = [order for order in readings if not _is_far_fetched(order, readings)]
    first, second = orders[0], orders[-1]
    if all(np.array_equal(readings[first], readings[order]) for order in orders):
        return first
    doubt = "day-first or month-first" if {"dmy", "mdy"} <= set(orders) else "year-first or year-last"
    even = [order for order in orders if _is_even(readings[order])]
    if len(even) == 1:
        chosen = {"d": "day", "m": "month", "y": "year"}[even[0][0]]
        warn(
            f"{name} has dates that could be {doubt}. They are read as {chosen}-first, because only then are they "
            "evenly spaced. To be sure, convert them with pandas.to_datetime and a format.",
            DateOrderWarning,
        )
        return even[0]
    differs = np.any([readings[order] != readings[second] for order in orders], axis=0)
    raise ValueError(
        f"{name} has dates that could be {doubt}, such as {examples[differs][0]!r}. Convert them with "
        "pandas.to_datetime and a format, or write them as 2024-03-31."
    )


def _is_far_fetched(order: str, readings: dict[str, np.ndarray]) -> bool:
    """Whether an order puts a two-digit year first, which few people do, and gives no better dates for it."""
    if not order.startswith("y"):
        return False
    dates = readings[order]
    for other, rival in readings.items():
        if other.startswith("y"):
            continue
        if _is_even(rival) and not _is_even(dates):
            return True
        if _is_even(rival) == _is_even(dates) and np.ptp(rival) <= np.ptp(dates):
            return True
    return False


def _is_even(dates: np.ndarray) -> bool:
    gaps = np.diff(np.unique(dates)).astype(float)
    return len(gaps) == 0 or bool(1 / _EVEN_ENOUGH <= gaps.mean() / np.median(gaps) <= _EVEN_ENOUGH)
