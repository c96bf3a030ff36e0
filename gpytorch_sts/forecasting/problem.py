"""A series, its horizon, its regressors and its holidays, checked and turned into arrays."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .calendars import calendar_of, local_dates
from .dates import in_one_unit
from .frames import as_pandas_target
from .holidays import Holidays, checked_holidays, holidays_at
from .horizon import future_of
from .regressors import (
    Categories,
    categories_of,
    encoded,
    like,
    over_both,
    require_finite,
    series_and_regressors,
    stacked,
)


class Problem(NamedTuple):
    """All that a model needs to know of one series. Its rows are the `N` of the history, then the `H` of the horizon.

    Saved forecasts hold one, so a new field goes at the end, with a default.
    """

    history: pd.Series
    """In time order, from the first observation on."""
    future: pd.Index
    x: np.ndarray
    """`(N + H, 1 + regressors)`: the time since the first observation, then the regressors."""
    regressors: list[str]
    """The names of those columns of `x`."""
    step: str
    seasons: tuple[float, ...]
    length: float
    season_unit: float
    steps_per_day: float | None = None
    steps_per_week: float | None = None
    """These six are as in `Calendar`."""
    holiday_source: Any = None
    """What `checked_holidays` gave."""
    holiday_arrays: tuple | None = None
    """The fields of `holidays`."""
    categories: Categories | None = None
    table: pd.DataFrame | None = None
    """The regressors before they became dummies, if any is categorical."""

    @property
    def labels(self) -> pd.Index:
        return self.history.index.append(self.future)

    @property
    def holidays(self) -> Holidays | None:
        return None if self.holiday_arrays is None else Holidays(*self.holiday_arrays)

    @property
    def days(self) -> np.ndarray | None:
        """The day of each row on the local clock, counted from 1 January 1970. None without dates."""
        dates = local_dates(self.labels)
        return None if dates is None else dates.to_numpy().astype("datetime64[D]").view(np.int64)

    @property
    def weekdays(self) -> np.ndarray | None:
        """Likewise the day of the week, with 0 for Monday."""
        dates = local_dates(self.labels)
        return None if dates is None else dates.day_of_week.to_numpy(np.int64)

    @property
    def times_of_day(self) -> np.ndarray | None:
        """Likewise the time of day, as a share of the day."""
        dates = local_dates(self.labels)
        return None if dates is None else ((dates - dates.normalize()) / pd.Timedelta(days=1)).to_numpy()

    @property
    def dummies(self) -> tuple[str, ...]:
        """The regressors that stand for a category."""
        categories = self.categories or {}
        return tuple(f"{name}={category}" for name in categories for category in categories[name][1:])

    @property
    def new_events(self) -> np.ndarray:
        """For each regressor, whether it is zero at every observation, but not all through the horizon."""
        count = len(self.history)
        observed = self.x[:count][self.history.notna().to_numpy(), 1:]
        return np.asarray(~observed.any(axis=0) & self.x[count:, 1:].any(axis=0))

    def extended(self, y: Any, horizon: Any = None, regressors: Any = None, future_regressors: Any = None) -> "Problem":
        """This problem after more observations.

        The step, the regressors and the holiday columns stay as they were, unless the new rows show another calendar,
        another category or another holiday. The first observation stays the origin, unless `y` has an earlier one.

        Args:
            y: the new rows, or the whole longer series. A row replaces those of the same time. Values without times
                are those of the next steps.
            horizon: by default, as many steps as before.
            regressors: at the new rows. By default, they are those that were given for the horizon.
            future_regressors: likewise, at the new horizon.
        """
        y = as_pandas_target(np.atleast_1d(y) if np.isscalar(y) else y)
        added, regressors = series_and_regressors(y, regressors)
        added = self._on_own_times(added, has_index=isinstance(y, pd.Series | pd.DataFrame))
        old_index, new_index = in_one_unit(self.history.index, added.index)
        is_kept = ~old_index.isin(new_index)
        index = old_index[is_kept].append(new_index).rename(old_index.name)
        values = np.concatenate([self.history.to_numpy()[is_kept], added.to_numpy()])
        order = index.argsort(kind="stable")
        series = pd.Series(values[order], _with_frequency(index[order], old_index), name=self.history.name)
        horizon = len(self.future) if horizon is None else horizon
        if not (self.regressors or self.categories):
            return pose(series, horizon, regressors, future_regressors, self.holiday_source)

        future = future_of(horizon, series.index, calendar_of(series.index), False)[0]
        kept = self._table()[: len(self.history)][is_kept]
        past = stacked([kept, self._regressors_at(added.index, regressors, "regressors")]).iloc[order]
        ahead = self._regressors_at(future, future_regressors, "future_regressors")
        past = past.set_axis(series.index)
        return pose(series, horizon, past, ahead.set_axis(future), self.holiday_source, categories=self.categories)

    def _on_own_times(self, added: pd.Series, has_index: bool) -> pd.Series:
        """New rows on labels like those of the history."""
        index = self.history.index
        has_row_numbers = added.index.dtype.kind == "i" and local_dates(index) is not None
        if not has_index or has_row_numbers:
            is_whole_series = len(added) > len(index) and np.array_equal(added[: len(index)], self.history, True)
            added = added.iloc[len(index) :] if is_whole_series else added
            return added.set_axis(calendar_of(index).after(len(added)))
        if isinstance(index, pd.PeriodIndex) and isinstance(added.index, pd.DatetimeIndex):
            return added.set_axis(added.index.to_period(index.freq))
        if getattr(index, "tz", None) and getattr(added.index, "tz", None):
            return added.tz_convert(index.tz)
        if _kind_of_time(index) != _kind_of_time(added.index):
            raise TypeError(
                f"The index of y holds {added.index.dtype}, but that of the history holds {index.dtype}. Give the new "
                "rows on the same kind of time."
            )
        return added

    def _table(self) -> pd.DataFrame:
        return pd.DataFrame(self.x[:, 1:], columns=self.regressors) if self.table is None else self.table

    def _regressors_at(self, labels: pd.Index, given: Any, name: str) -> pd.DataFrame:
        """The regressors that are given for these labels, or else those that this problem has."""
        table = self._table()
        if given is not None:
            have_names = not table.columns.str.fullmatch(r"x\d+").all()
            return like(table.columns, given, name, labels, self.history.index, have_names)
        known, labels = in_one_unit(self.labels, labels)
        is_last = ~known.duplicated(keep="last")
        rows = known[is_last].get_indexer(labels)
        if (rows < 0).any():
            raise ValueError(f"{name} is missing. Give the regressors' values from {labels[rows < 0][0]} on.")
        return table[is_last].iloc[rows]


def _kind_of_time(index: pd.Index) -> str:
    if isinstance(index, pd.PeriodIndex):
        return index.freqstr
    if isinstance(index, pd.DatetimeIndex):
        return "dates" if index.tz is None else "dates in a zone"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "numbers"


def _with_frequency(index: pd.Index, earlier: pd.Index) -> pd.Index:
    """Dates with the frequency that `earlier` declares, if they keep to it."""
    if isinstance(earlier, pd.DatetimeIndex) and earlier.freq is not None:
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index, freq=earlier.freq)
    return index


def pose(
    y: Any,
    horizon: Any,
    regressors: Any = None,
    future_regressors: Any = None,
    holidays: Any = None,
    *,
    between_steps: bool = False,
    categories: Categories | None = None,
) -> Problem:
    """The problem that the arguments of `forecast` describe. It shares no memory with them.

    Args:
        between_steps: whether a future time may lie between steps that are shorter than a day.
        categories: those of an earlier problem, whose dummies are to keep their meaning.
    """
    given, regressors = series_and_regressors(y, regressors)
    order = slice(None) if given.index.is_monotonic_increasing else given.index.argsort(kind="stable")
    index = given.index[order]
    values = given.to_numpy()[order]
    calendar = calendar_of(index)
    future, future_times = future_of(horizon, index, calendar, between_steps)
    index, future = in_one_unit(index, future.rename(index.name))

    first = int(np.isnan(values).argmin())
    history = pd.Series(values[first:], index[first:], name=given.name, copy=False)
    times = np.concatenate([calendar.times(history.index), future_times])
    problem = Problem(
        history,
        future,
        (times - times[0])[:, None],
        [],
        calendar.step,
        calendar.seasons,
        calendar.length,
        calendar.season_unit,
        calendar.steps_per_day,
        calendar.steps_per_week,
    )
    if regressors is not None or future_regressors is not None:
        known, coming = over_both(regressors, future_regressors, given.index, future)
        problem = _with_regressors(problem, stacked([known.iloc[order].iloc[first:], coming]), categories or {})
    if holidays is not None:
        source = checked_holidays(holidays)
        arrays = holidays_at(source, problem.labels, times, calendar)
        problem = problem._replace(holiday_source=source, holiday_arrays=arrays and tuple(arrays))
    return problem


def _with_regressors(problem: Problem, table: pd.DataFrame, earlier: Categories) -> Problem:
    """Where `y` is missing, a regressor may be missing too."""
    is_observed = np.concatenate([problem.history.notna(), np.zeros(len(problem.future), bool)])
    require_finite(table[is_observed], "regressors")
    require_finite(table[len(problem.history) :], "future_regressors")
    categories = categories_of(table, is_observed, earlier)
    columns = encoded(table, categories)
    problem = problem._replace(x=np.column_stack([problem.x, *columns.values()]), regressors=list(columns))
    return problem._replace(categories=categories, table=table) if categories else problem
