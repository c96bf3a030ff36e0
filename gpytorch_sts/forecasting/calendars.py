"""What one step of an index is: how its labels become times, which labels come next, and which seasons it has."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets

_DAY = pd.Timedelta(days=1)
_YEAR, _MONTH = 365.25, 365.2425 / 12
_UNITS = {name: pd.Timedelta(1, name) for name in ("day", "h", "min", "s", "ms", "us", "ns")}


class Calendar(NamedTuple):
    step: str
    """In words."""
    times: Callable[[Any], np.ndarray]
    """Labels as float64 times since the first: in steps for dates, and in their own units for numbers."""
    after: Callable[[np.ndarray], pd.Index]
    """The labels that many steps after the last."""
    seasons: tuple[float, ...] = ()
    """In steps, shortest first."""
    length: float = 1.0
    """Of one step, in the units of ``times``."""
    season_unit: float = 1.0
    """What ``season_length`` counts, in those units: steps, except for irregular numbers."""


def calendar_of(index: pd.Index) -> Calendar:
    """Of increasing labels, which may repeat and have gaps."""
    index = index if index.is_unique else index.unique()
    if isinstance(index, pd.PeriodIndex):
        return _periods(index)
    if not isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        return _numbers(index)
    if len(index) == 1:
        if index.freq is None:
            raise ValueError("y has a single date, which shows no frequency. Give its index a freq, or use periods.")
        longer = calendar_of(type(index)([index[0] - k * index.freq for k in (2, 1, 0)], freq=index.freq))
        return longer._replace(times=lambda labels: longer.times(labels) - longer.times(index))
    if isinstance(index, pd.TimedeltaIndex):
        return _elapsed(index)
    wall = index.tz_localize(None)
    plain, declared = _months(wall) or _business_days(wall, index.freq), _declared(wall, index.freq)
    plain = plain._replace(after=declared.after) if plain and declared else plain or declared
    if index.tz is None or not (plain or _follows_the_clock(index, wall)):
        return plain or _elapsed(index)
    local = plain or _elapsed(wall)

    def after(steps: np.ndarray) -> pd.Index:
        first_of_two = np.ones(len(steps), bool)
        return local.after(steps).tz_localize(index.tz, ambiguous=first_of_two, nonexistent="shift_forward")

    return local._replace(times=lambda labels: local.times(labels.tz_convert(index.tz).tz_localize(None)), after=after)


def _common_step(index: pd.Index) -> pd.Timedelta:
    return pd.Timedelta(int(np.gcd.reduce(np.diff(index.asi8))), index.unit)


def _follows_the_clock(index: pd.DatetimeIndex, wall: pd.DatetimeIndex) -> bool:
    """Whether steps are equal on the local clock, as days are, rather than in absolute time, as hours are."""
    local, absolute = _common_step(wall), _common_step(index)
    return local > absolute or local == absolute >= _DAY


def _usual_gap(values: np.ndarray) -> tuple[Any, bool]:
    """The step of a grid of whole numbers that the values mostly fill, and True; or their median gap, and False."""
    gaps = np.sort(np.diff(values))
    if not len(gaps):
        return 1, True
    median = gaps[(len(gaps) - 1) // 2]
    if values.dtype.kind == "i" and 4 * (step := np.gcd.reduce(gaps)) >= median:
        return step, True
    return median, False


def _numbers(index: pd.Index) -> Calendar:
    values = index.to_numpy()
    values = values.astype(float) if values.dtype.kind == "f" else values
    step = _usual_gap(values)[0]
    multiples = np.diff(values) / step
    regular = len(values) < 2 or np.mean(np.abs(multiples - multiples.round()) < 0.05) > 0.9
    return Calendar(
        f"{step:g}" + ", irregular" * (not regular),
        lambda labels: (labels.to_numpy() - values[0]).astype(float),
        lambda steps: pd.Index(values[-1] + step * steps),
        length=float(step),
        season_unit=float(step) if regular else 1.0,
    )


def _elapsed(index: pd.Index) -> Calendar:
    """Steps of one length. For irregular times it is their median gap, rounded to whole days, hours, and so on."""
    gap, regular = _usual_gap(index.asi8)
    step = pd.Timedelta(int(gap), index.unit)
    if not regular:
        unit = next(unit for unit in _UNITS.values() if unit <= 1.1 * step)
        step = round(step / unit) * unit
    text = next(f"{step // unit} {name}" for name, unit in _UNITS.items() if not step % unit)
    return Calendar(
        text + "s" * (text.endswith("day") and step > _DAY) + ("" if regular else ", irregular"),
        lambda labels: ((labels - index[0]) / step).to_numpy(float),
        lambda steps: pd.Index(index[-1] + step * steps).as_unit(index.unit),
        tuple(days * _DAY / step for days in (1, 7, _YEAR) if days * _DAY / step >= 2),
    )


def _months(index: pd.DatetimeIndex) -> Calendar | None:
    """Months, quarters and years. A longer series may stray further from its usual day, as trading days do."""
    days = (index.to_numpy() - index.to_numpy()[0]) / np.timedelta64(1, "D")
    counts = np.round(days / _MONTH).astype(int)
    late = days - counts * _MONTH
    if not np.diff(counts).all() or np.ptp(late) > (6 if len(index) < 8 else 14):
        return None
    step, usual = int(np.gcd.reduce(counts)), int(np.argsort(late)[len(late) // 2])
    day = 31 if index.is_month_end.mean() > 0.5 else int(pd.Series(index.day).mode().max())
    business = None
    if isinstance(index.freq, offsets.Week) or (index.day != np.minimum(day, index.days_in_month)).any():
        kinds = (offsets.BMonthEnd(), offsets.BMonthBegin())
        trading = (index.day_of_week < 5).all()
        business = next((k for k in kinds if trading and np.mean(list(map(k.is_on_offset, index))) > 0.75), None)
        if business is None and _common_step(index) > 25 * _DAY:  # every four weeks, say, or every 30 days
            return None
    anchor = int(np.argmax(index.day == np.minimum(day, index.days_in_month))) if business is None else usual
    month, clock = index.to_numpy()[anchor].astype("datetime64[M]"), index[anchor] - index[anchor].normalize()

    def times(labels: pd.DatetimeIndex) -> np.ndarray:
        elapsed = (labels.to_numpy() - index.to_numpy()[0]) / np.timedelta64(1, "D")
        return np.round((elapsed - late[usual]) / _MONTH) / step

    def after(steps: np.ndarray) -> pd.Index:
        months = month + (counts[-1] - counts[anchor] + step * steps)
        first, last = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]") - 1
        dates = np.minimum(first + (day - 1), last)
        if business is not None:
            ends = isinstance(business, offsets.BMonthEnd)
            dates = np.busday_offset(last, 0, "backward") if ends else np.busday_offset(first, 0, "forward")
        return pd.DatetimeIndex(dates + clock.to_timedelta64()).as_unit(index.unit)

    text = {1: "1 month", 3: "1 quarter", 12: "1 year"}.get(step, f"{step} months")
    return Calendar(text, times, after, (12 / step,) * (step <= 6))


def _business_days(index: pd.DatetimeIndex, freq: Any) -> Calendar | None:
    """Daily data that never fall on a weekend. Holidays are missing values."""
    declared = isinstance(freq, offsets.BusinessDay) and freq.n == 1  # a calendar of holidays is one too
    if not (declared or (freq is None and len(index) > 5 and _common_step(index) == _DAY)):
        return None
    if (index.day_of_week > 4).any():
        return None
    first, last = index[[0, -1]].to_numpy().astype("datetime64[D]")

    def after(steps: np.ndarray) -> pd.Index:
        return pd.DatetimeIndex(index[-1] + pd.to_timedelta(np.busday_offset(last, steps) - last)).as_unit(index.unit)

    def times(labels: pd.DatetimeIndex) -> np.ndarray:
        return np.busday_count(first, labels.to_numpy().astype("datetime64[D]")).astype(float)

    return Calendar("1 business day", times, after, (5, _YEAR * 5 / 7))


def _declared(index: pd.DatetimeIndex, freq: Any) -> Calendar | None:
    """An uneven frequency that the index declares, such as business hours. Its seasons are not known."""
    if freq is None or isinstance(freq, (offsets.Tick, offsets.Day, offsets.Week)):
        return None

    def times(labels: pd.DatetimeIndex) -> np.ndarray:
        return pd.date_range(index[0], labels.max(), freq=freq).searchsorted(labels).astype(float)

    return Calendar(freq.freqstr, times, lambda k: pd.date_range(index[-1], periods=k.max() + 1, freq=freq)[k])


def _periods(index: pd.PeriodIndex) -> Calendar:
    """As the dates on which the periods start. One or two say little by themselves, so they get some company."""
    earlier = pd.period_range(end=index[0], periods=8 if len(index) < 3 else 1, freq=index.freq)
    dates = calendar_of(pd.DatetimeIndex(earlier.union(index).to_timestamp().to_numpy()))
    first = dates.times(index[:1].to_timestamp())
    return dates._replace(
        times=lambda labels: dates.times(labels.to_timestamp()) - first,
        after=lambda steps: dates.after(steps).to_period(index.freq),
    )
