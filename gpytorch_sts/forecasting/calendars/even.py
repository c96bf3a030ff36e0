"""Steps of one length: of numbers, of durations, and of dates."""

import numpy as np
import pandas as pd

from .base import DAY, DAYS_A_YEAR, WEEK, Calendar, common_step, fills_grid, lower_median, require_room

_NANOSECONDS = {"day": 1000 * DAY, "h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_NEARLY_A_UNIT = 1.1
"""An irregular gap is rounded to the longest unit that is at most this many times as long, so 23 hours is a day."""
_ROUNDING = 0.05
"""Of a step. Numbers such as 2015.083 for a month lie this near their grid."""
_MOSTLY = 0.9
"""Numbers are regular if more than this share of their gaps are whole steps."""
_FRIDAY = 4


class Numbers(Calendar):
    """Numeric labels, which are their own times. One step is their usual gap."""

    def __init__(self, index: pd.Index) -> None:
        values = index.to_numpy()
        if values.dtype.kind == "f":
            values = values.astype(float)
        self.first = values[0]
        self.last = values[-1]
        self.gap = _usual_gap(values)
        self.length = float(self.gap)
        self.step = f"{self.gap:g}"
        multiples = np.diff(values) / self.gap
        self.is_regular = len(values) < 2 or bool(np.mean(np.abs(multiples - multiples.round()) < _ROUNDING) > _MOSTLY)
        if self.is_regular:
            self.season_unit = self.length
        else:
            self.step += ", irregular"

    def times(self, labels: pd.Index) -> np.ndarray:
        return (labels.to_numpy() - self.first).astype(float)

    def after(self, count: int) -> pd.Index:
        return pd.Index(self.last + self.gap * np.arange(1, count + 1))


def _usual_gap(values: np.ndarray) -> float:
    if len(values) < 2:
        return 1
    if values.dtype.kind == "i" and fills_grid(values, common_step(values)):
        return common_step(values)
    return lower_median(np.diff(values))


class Elapsed(Calendar):
    """Dates without a zone, or durations, a fixed time apart. If they are irregular, a step is their median gap."""

    def __init__(self, index: pd.DatetimeIndex | pd.TimedeltaIndex) -> None:
        ticks = index.asi8
        tick_length = _NANOSECONDS[index.unit]
        self.dtype = index.dtype
        self.unit = index.unit
        self.first = int(ticks[0])
        self.last = int(ticks[-1])
        self.gap = common_step(ticks)
        self.is_regular = fills_grid(ticks, self.gap)
        if not self.is_regular:
            self.gap = _rounded(int(lower_median(np.diff(ticks))) * tick_length) // tick_length
        self.step = _in_words(self.gap * tick_length, self.is_regular)
        self.day = _NANOSECONDS["day"] // tick_length
        cycles = [days * self.day / self.gap for days in (1, 7, DAYS_A_YEAR)]
        self.seasons = tuple(steps for steps in cycles if steps >= 2)
        if self.gap <= self.day:
            self.steps_per_day = self.day / self.gap
        if self.gap <= 7 * self.day:
            self.steps_per_week = 7 * self.day / self.gap

    def times(self, labels: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
        steps, rest = np.divmod(labels.as_unit(self.unit).asi8 - self.first, self.gap)
        return steps + rest / self.gap

    def after(self, count: int) -> pd.Index:
        require_room(self.last + self.gap * count)
        return pd.Index((self.last + self.gap * np.arange(1, count + 1)).view(self.dtype))

    def containing(self, labels: pd.DatetimeIndex | pd.TimedeltaIndex) -> np.ndarray:
        if not self.is_regular or isinstance(labels, pd.TimedeltaIndex):
            return self.times(labels)
        return ((labels.as_unit(self.unit).asi8 - self._start_of_first_step()) // self.gap).astype(float)

    def _start_of_first_step(self) -> int:
        """A step starts at its label, or at that day's midnight. A Friday, Saturday or Sunday ends its week instead."""
        if self.gap % self.day:
            return self.first
        midnight = self.first - self.first % self.day
        if self.gap == WEEK and pd.Timestamp(np.datetime64(midnight, self.unit)).day_of_week >= _FRIDAY:
            return midnight - 6 * self.day
        return midnight


def _rounded(nanoseconds: int) -> int:
    """To whole days, or else to whole hours, and so on."""
    unit = next(unit for unit in _NANOSECONDS.values() if unit <= _NEARLY_A_UNIT * nanoseconds)
    return round(nanoseconds / unit) * unit


def _in_words(nanoseconds: int, is_regular: bool) -> str:
    name = next(name for name, unit in _NANOSECONDS.items() if nanoseconds % unit == 0)
    count = nanoseconds // _NANOSECONDS[name]
    words = f"{count} days" if name == "day" and count > 1 else f"{count} {name}"
    return words if is_regular else f"{words}, irregular"
