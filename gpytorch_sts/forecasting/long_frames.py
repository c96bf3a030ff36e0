"""The forecasts of every series in one pandas frame of `unique_id`, `ds` and `y`, in this process."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .calendars import local_dates
from .dates import as_index
from .options import Options
from .problem import Problem, pose
from .result import Forecast, forecast_columns
from .solving import solve

_SERIES_AT_ONCE = 128
"""Enough for full tensor batches. A Dask partition may hold far more series than their models would fit in memory."""


class Request(NamedTuple):
    """What is asked of each series."""

    horizon: int
    options: Options
    regressors: list[str]
    holidays: Any
    dtype: Any = None
    """The type that the future times must have. By default they have their own."""


class Outcome(NamedTuple):
    """The rows of the result that one series gives."""

    future: pd.Index
    numbers: np.ndarray
    """`(times, columns)`."""
    error: str | None = None
    warnings: tuple[str, ...] = ()


class Results(NamedTuple):
    table: pd.DataFrame
    lengths: list[int]
    """The number of rows of each series, in the order in which they first appear."""
    warnings: list[tuple[Any, str]]
    """Each with the name of its series."""


def rows_by_series(ids: pd.Series) -> list[np.ndarray]:
    """The positions of each series' rows, for series in the order in which they first appear."""
    codes = pd.factorize(ids, use_na_sentinel=False)[0]
    if len(codes) == 0:
        return []
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def forecast_frame(frame: pd.DataFrame, future: pd.DataFrame | None, request: Request) -> Results:
    """`future` holds the regressors ahead: for each `unique_id` or, without that column, for all series alike."""
    groups = rows_by_series(frame["unique_id"])
    ids = frame["unique_id"].array[[rows[0] for rows in groups]]
    source = _Source(frame, future, request)
    outcomes = []
    for first in range(0, len(groups), _SERIES_AT_ONCE):
        batch = slice(first, first + _SERIES_AT_ONCE)
        outcomes += _outcomes(source, list(ids[batch]), groups[batch])
    lengths = [len(outcome.future) for outcome in outcomes]
    numbers = [np.empty((0, len(request.options.columns))), *(outcome.numbers for outcome in outcomes)]
    table = pd.DataFrame(np.concatenate(numbers), columns=request.options.columns)
    table.insert(0, "ds", joined([outcome.future for outcome in outcomes] or [pd.Index(frame["ds"][:0])]))
    table.insert(0, "unique_id", ids.repeat(lengths))
    table["error"] = pd.array([outcome.error for outcome in outcomes], "string").repeat(lengths)
    warnings = [(name, message) for name, outcome in zip(ids, outcomes, strict=True) for message in outcome.warnings]
    return Results(table, lengths, warnings)


def joined(indexes: list[pd.Index]) -> pd.Index:
    """Future times end to end. Those that are all missing take the type of the others."""
    is_dated = [index.notna().any() for index in indexes]
    if any(is_dated) and not all(is_dated):
        missing = _missing_time(indexes[is_dated.index(True)])
        indexes = [
            index if dated else missing.repeat(len(index)) for index, dated in zip(indexes, is_dated, strict=True)
        ]
    if len({str(index.tz) for index in indexes if getattr(index, "tz", None)}) > 1:
        indexes = [index.tz_convert("UTC") if getattr(index, "tz", None) else index for index in indexes]
    if len({getattr(index, "unit", None) for index in indexes} - {None}) > 1:
        indexes = [index.as_unit("us") if hasattr(index, "unit") else index for index in indexes]
    return indexes[0].append(indexes[1:])


def _missing_time(like: pd.Index) -> pd.Index:
    return pd.Index(pd.Series(like[:0]).reindex([0]).array)


class _Source:
    """The columns of a long frame, from which the problem of each series is cut."""

    def __init__(self, frame: pd.DataFrame, future: pd.DataFrame | None, request: Request) -> None:
        self.request = request
        self.ds = pd.Index(frame["ds"].array)
        self.y = frame["y"].array
        self.frame = frame
        self.future = future
        self.future_rows = None
        if future is not None and "unique_id" in future.columns:
            self.future_rows = future.groupby("unique_id", observed=True, sort=False).indices

    def problem(self, name: Any, rows: np.ndarray) -> Problem:
        if pd.isna(name):
            raise ValueError("unique_id is missing in these rows. Give every row the name of its series.")
        request = self.request
        if self.future is None:
            y = pd.Series(self.y[rows], self.ds[rows], copy=False)  # a frame would take longer to cut
            return pose(y, request.horizon, holidays=request.holidays)
        future = self._future_of(name, self.future)
        return pose(self.frame.iloc[rows], request.horizon, request.regressors, future, request.holidays)

    def _future_of(self, name: Any, future: pd.DataFrame) -> pd.DataFrame:
        if self.future_rows is None:
            return future
        if name not in self.future_rows:
            raise ValueError("future has no rows with this unique_id. Give the regressors of every series.")
        return future.iloc[self.future_rows[name]]

    def typed(self, future: pd.Index) -> pd.Index:
        """Future times as the type that is requested."""
        dtype = self.request.dtype
        if dtype is None or future.dtype == dtype:
            return future
        if isinstance(future, pd.PeriodIndex) and dtype.kind == "M":
            future = local_dates(future)
        if isinstance(dtype, pd.PeriodDtype) or (future.dtype.kind == "M") != (dtype.kind == "M"):
            raise TypeError(f"ds holds {future.dtype} in this series, but {dtype} in others. Write all dates alike.")
        return future.astype(dtype)

    def failure(self, rows: np.ndarray, reason: Exception) -> Outcome:
        future = self._future_of_failure(self.ds[rows])
        numbers = np.full((len(future), len(self.request.options.columns)), np.nan)
        return Outcome(future, numbers, f"{type(reason).__name__}: {reason}")

    def _future_of_failure(self, ds: pd.Index) -> pd.Index:
        """The future times if they can be had, and otherwise one that is missing."""
        with contextlib.suppress(ValueError, TypeError):
            return self.typed(pose(pd.Series(0.0, ds), self.request.horizon).future)
        with contextlib.suppress(ValueError, TypeError):
            ds = as_index(ds.dropna()[:1], "ds")
        return _missing_time(ds if self.request.dtype is None else pd.Index([], self.request.dtype))


def _outcomes(source: _Source, names: list[Any], groups: list[np.ndarray]) -> list[Outcome]:
    """Whatever goes wrong with one series, the others go on."""
    outcomes = {}
    problems = {}
    futures = {}
    for k, (name, rows) in enumerate(zip(names, groups, strict=True)):
        try:
            problem = source.problem(name, rows)
            futures[k] = source.typed(problem.future)
            problems[k] = problem
        except Exception as reason:
            outcomes[k] = source.failure(rows, reason)
    for k, result in zip(problems, solve(list(problems.values()), source.request.options), strict=True):
        if isinstance(result, Exception):
            outcomes[k] = source.failure(groups[k], result)
        else:
            outcomes[k] = Outcome(futures[k], _numbers(result), warnings=result.warnings)
    return [outcomes[k] for k in range(len(groups))]


def _numbers(result: Forecast) -> np.ndarray:
    return np.column_stack(list(forecast_columns(result).values()))
