"""Numbers that look like dates, such as 202212 or a spreadsheet's 44896.

They may be real numbers, so they are forecast as numbers. But then they have no seasons, and 202213 follows 202212.
"""

import numpy as np
import pandas as pd

from .warning import warn

_FIRST_YEAR = 1800
_LAST_YEAR = 2100
_SERIALS = (25_569, 54_789)
"""The days that spreadsheets number from 1970 to 2050."""
_UNIX_SECONDS = (6e8, 2.5e9)
"""From 1989 to 2049."""
_OTHER_CODES = {
    "%m%Y": "months and years",
    "%y%m": "years and months",
    "%y%m%d": "years, months and days",
    "%d%m%Y": "days, months and years",
    "%m%d%Y": "months, days and years",
    "%d%m%y": "days, months and years",
    "%m%d%y": "months, days and years",
    "%Y%m%d%H%M": "days and times",
    "%Y%m%d%H%M%S": "days and times",
}
"""Many plain numbers fit one of these, so they count only if the numbers leap where the dates go on evenly."""
_LEAP = 20
"""Times the shortest gap. From the minute 59 to the next hour it is 41, and the other codes leap further."""
_EVEN = 5
"""In usual gaps. A long weekend among business days is 4."""


def warn_if_coded(index: pd.Index, name: str) -> None:
    """Say what the numbers of an index seem to be, and how to turn them into dates."""
    if index.dtype.kind not in "iuf":
        return
    values = np.unique(index.dropna().to_numpy())
    if len(values) > 1 and (reading := _reading(values)):
        meaning, conversion = reading
        warn(
            f"{name} holds numbers that look like {meaning}, such as {values[-1]:.15g}. They are taken as plain "
            f"numbers, which have no calendar. If they are dates, convert them with pandas.to_datetime({conversion})."
        )


def _reading(values: np.ndarray) -> tuple[str, str] | None:
    """What increasing numbers look like, and the arguments that convert them."""
    if reading := _other_code(values):
        return reading
    if _are_years_and(values, parts=12, base=100):
        return "years and months", "numbers.astype(int).astype(str), format='%Y%m'"
    if _are_years_and(values, parts=53, base=100):
        return "years and weeks", "numbers.astype(int).astype(str) + '1', format='%G%V%u'"
    if _are_years_and(values, parts=4, base=10):
        return "years and quarters", "[f'{n // 10:.0f}-{n % 10 * 3 - 2:02.0f}' for n in numbers]"
    if _are_years_and(values, parts=366, base=1000):
        return "years and days of the year", "numbers.astype(int).astype(str), format='%Y%j'"
    if _are_days(values):
        return "years, months and days", "numbers.astype(int).astype(str), format='%Y%m%d'"
    if _are_whole(values) and _are_days(values // 100) and (values % 100 <= 24).all():
        return "days and hours", "numbers.astype(int).astype(str), format='%Y%m%d%H'"
    if values.dtype.kind == "f" and _are_years_and(values * 100, parts=12, base=100):
        return "years and months", "numbers.map('{:.2f}'.format), format='%Y.%m'"
    if values.dtype.kind == "f" and _are_years_and(values * 10, parts=4, base=10) and np.ptp(values) >= 1:
        return "years and quarters", "[f'{n // 1:.0f}-{round(n % 1 * 10) * 3 - 2:02}' for n in numbers]"
    if values.dtype.kind == "f" and _are_months_then_years(values):
        return "months and years", "numbers.map('{:.4f}'.format), format='%m.%Y'"
    if _are_between(values, *_SERIALS) and _are_whole(values * 24 * 4, tolerance=0.01):
        return "a spreadsheet's dates", "numbers, unit='D', origin='1899-12-30'"
    for unit, ticks_a_second in (("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)):
        if (
            _are_between(values / ticks_a_second, *_UNIX_SECONDS)
            and not (np.diff(values) % (60 * ticks_a_second)).any()
        ):
            return "Unix times", f"numbers, unit='{unit}'"
    return None


def _other_code(values: np.ndarray) -> tuple[str, str] | None:
    gaps = np.diff(values)
    if not _are_between(values, 1, 1e14) or not _are_whole(values) or gaps.max() < _LEAP * gaps.min():
        return None
    digits = pd.Index(values.round().astype(np.int64)).astype(str)
    for code, meaning in _OTHER_CODES.items():
        width = len(code) + 2 * code.count("Y")
        if len(digits[0]) < width - 1 or len(digits[-1]) > width:  # a leading zero may be lost
            continue
        dates = pd.to_datetime(digits.str.zfill(width), format=code, errors="coerce")
        if dates.hasnans or dates.has_duplicates or not _are_between(dates.year.to_numpy(), _FIRST_YEAR, _LAST_YEAR):
            continue
        gaps = np.diff(np.sort(dates.asi8))
        if gaps.max() <= _EVEN * np.median(gaps):
            return meaning, f"numbers.astype(int).astype(str).str.zfill({width}), format='{code}'"
    return None


def _are_whole(values: np.ndarray, tolerance: float = 1e-6) -> bool:
    return bool((np.abs(values - np.round(values)) < tolerance).all())


def _are_between(values: np.ndarray, least: float, most: float) -> bool:
    return bool(least <= values.min() and values.max() <= most)


def _are_years_and(values: np.ndarray, parts: int, base: int) -> bool:
    """Whether each is `year · base + part`, with a part from 1 to `parts`."""
    years, part = np.divmod(np.round(values), base)
    return _are_whole(values) and _are_between(years, _FIRST_YEAR, _LAST_YEAR) and _are_between(part, 1, parts)


def _are_days(values: np.ndarray) -> bool:
    return (
        _are_whole(values) and _are_years_and(values // 100, parts=12, base=100) and _are_between(values % 100, 1, 31)
    )


def _are_months_then_years(values: np.ndarray) -> bool:
    """Whether they are like 12.2022, which `read_csv` takes for a number."""
    months, years = np.divmod(values * 10_000, 10_000)
    return _are_whole(years) and _are_between(months, 1, 12) and _are_between(years, _FIRST_YEAR, _LAST_YEAR)
