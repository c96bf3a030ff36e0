"""What every calendar answers, and the lengths of time that they share."""

import abc
from typing import Any

import numpy as np
import pandas as pd

DAY = 86_400_000_000
"""In microseconds. Calendars count in these, because 64 bits of nanoseconds last for only 292 years."""
WEEK = 7 * DAY
DAYS_A_YEAR = 365.25


class Calendar(abc.ABC):
    """How the labels of a series become times, which labels come next, and which seasons there may be."""

    step: str
    """One step, in words."""
    seasons: tuple[float, ...] = ()
    """In steps, shortest first."""
    length: float = 1.0
    """Of one step, in the units of `times`."""
    season_unit: float = 1.0
    """What `season_length` counts, in those units: steps, except for irregular numbers."""
    steps_per_day: float | None = None
    """Of a day that has steps. It is None where steps are longer than a day."""
    steps_per_week: float | None = None
    is_regular: bool = True
    """Whether the labels lie on its steps."""

    @abc.abstractmethod
    def times(self, labels: Any) -> np.ndarray:
        """The series' own labels as float64 times from any origin: in steps for dates, and as they are for numbers."""

    @abc.abstractmethod
    def after(self, count: int) -> pd.Index:
        """The labels of the next `count` steps."""

    def containing(self, labels: Any) -> np.ndarray:
        """The times of the steps that contain any labels. Where times are irregular, each label has its own."""
        return self.times(labels)

    def is_closed(self, labels: Any) -> np.ndarray:
        """Which labels lie in no step, as a Sunday does among business days."""
        return np.zeros(len(labels), bool)


def microseconds(dates: pd.DatetimeIndex) -> np.ndarray:
    """Since the start of 1970."""
    return dates.as_unit("us").asi8


def as_dates(ticks: np.ndarray) -> pd.DatetimeIndex:
    """The inverse of `microseconds`."""
    return pd.DatetimeIndex(ticks.view("datetime64[us]"))


def require_room(last_tick: float) -> None:
    """Refuse a date that 64 bits cannot hold, which numpy would wrap around without a word."""
    if last_tick >= np.iinfo(np.int64).max:
        raise OverflowError("A date is too late to be held.")


def common_step(ticks: np.ndarray) -> int:
    """The longest step of a grid that all of these whole numbers lie on."""
    return int(np.gcd.reduce(np.diff(ticks)))


def lower_median(values: np.ndarray) -> Any:
    """A median that is one of the values."""
    return np.sort(values)[(len(values) - 1) // 2]


_SPARSEST_GRID = 4
"""Times lie on a grid with gaps if their median gap is at most this many of its steps. Otherwise they are irregular."""


def fills_grid(ticks: np.ndarray, step: int) -> bool:
    """Whether increasing whole numbers are dense enough on a grid for it to be theirs."""
    return bool(lower_median(np.diff(ticks)) <= _SPARSEST_GRID * step)
