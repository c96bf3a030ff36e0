"""A series, its horizon and its regressors, checked and turned into arrays."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..foundation.arguments import as_numbers, whole_number
from .calendars import Calendar, calendar_of
from .dates import as_index

MAX_HORIZON = 1_000_000


class Problem(NamedTuple):
    history: pd.Series
    """In time order, from the first observation on."""
    future: pd.Index
    x: np.ndarray
    """``(N + horizon, 1 + regressors)``: the time since the first observation, then the regressors."""
    regressors: list[str]
    step: str
    seasons: tuple[float, ...]
    length: float
    season_unit: float
    """These four are the calendar's. Its functions stay out, so that a forecast can be pickled."""

    @property
    def labels(self) -> pd.Index:
        return self.history.index.append(self.future)


def _numbers(values: Any, name: str) -> np.ndarray:
    return as_numbers(values.numpy(force=True) if isinstance(values, Tensor) else values, name).astype(float)


def as_series(y: Any) -> pd.Series:
    """Floats on an index of times, in the order given."""
    y = pd.Series(y) if isinstance(y, dict) else y
    if isinstance(y, pd.DataFrame):
        if y.shape[1] != 1:
            raise ValueError(
                f"y has {y.shape[1]} columns. Give one, with the times as its index, or use forecast_many."
            )
        y = y.iloc[:, 0]
    values = _numbers(y, "y")
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {values.shape}. For several, use forecast_many.")
    if np.isinf(values).any():
        raise ValueError("y has infinite values. Use NaN to mark a value as missing.")
    if np.isnan(values).all():
        raise ValueError("y is empty or has only missing values (NaN). Give at least one observation.")
    if isinstance(y, pd.Series):
        return pd.Series(values, as_index(y.index, "The index of y"), name=y.name)
    return pd.Series(values)


def _is_numbered(index: pd.Index) -> bool:
    """Whether an index holds row numbers, which say nothing of time."""
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def _rows(index: pd.Index, labels: pd.Index, name: str, numbered: bool) -> np.ndarray | slice:
    """Where ``labels`` are in ``index``; everything in order, if one of the two does not hold times."""
    if index.equals(labels):
        return slice(None)
    numeric = [own.dtype.kind in "if" for own in (index, labels)]
    if not index.is_unique:
        rows = np.full(len(labels), -1)
    elif all(numeric) and "f" in (index.dtype.kind, labels.dtype.kind) and len(index):
        order = index.argsort()
        found = index[order].get_indexer(labels, "nearest", tolerance=1e-13 * np.abs(index).max() * len(labels))
        rows = np.where(found < 0, -1, order[found])
    else:
        rows = index.get_indexer(labels)
    if (rows >= 0).all():
        return rows
    if numbered or _is_numbered(index) or numeric == [True, False]:
        return slice(None)
    cause = f"its index holds {index.dtype}, and the times are {labels.dtype}" if index.dtype != labels.dtype else ""
    cause = "its index repeats" if not index.is_unique else cause or "its index lacks that time"
    raise ValueError(f"{name} has no row for {labels[rows < 0][0]}: {cause}. Fix the index, or pass an array.")


def as_table(values: Any, name: str, labels: pd.Index, history: pd.Index) -> pd.DataFrame:
    """One row of floats for each label, given the index of ``y`` as ``history``."""
    values = pd.DataFrame(values) if isinstance(values, dict) else values
    labelled = isinstance(values, (pd.Series, pd.DataFrame))
    if labelled:
        frame = values.to_frame("x0" if values.name is None else values.name) if values.ndim == 1 else values
        names = [f"x{column}" if isinstance(column, numbers.Integral) else str(column) for column in frame.columns]
        columns = [_numbers(frame.iloc[:, k], f"The column {own!r} of {name}") for k, own in enumerate(names)]
        array = np.array(columns).reshape(len(names), len(frame)).T
    else:
        array = np.atleast_1d(_numbers(values, name))
        array = array.reshape(len(array), int(np.prod(array.shape[1:])))
        names = [f"x{k}" for k in range(array.shape[1])]
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two columns of the same name. Rename one.")
    if labelled:
        array = array[_rows(as_index(values.index, f"The index of {name}"), labels, name, _is_numbered(history))]
    if len(array) != len(labels):
        raise ValueError(f"The lengths differ: {name} has {len(array)} rows for {len(labels)} times. Give one a time.")
    return pd.DataFrame(array, columns=names)


def checked_horizon(horizon: Any) -> int:
    if not isinstance(horizon, (numbers.Real, np.ndarray, Tensor)):
        raise TypeError(f"horizon must be a number of steps or, for forecast, a list of future times, not {horizon!r}.")
    count = whole_number(horizon, "horizon", 1)
    if count > MAX_HORIZON:
        raise ValueError(f"horizon={count:,} is over the limit of {MAX_HORIZON:,}. Give just the times you need.")
    return count


def _future(horizon: Any, index: pd.Index, calendar: Calendar) -> pd.Index:
    if np.ndim(horizon) == 0:
        count = checked_horizon(horizon)
        try:
            return calendar.after(np.arange(1, count + 1))
        except (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta):
            raise ValueError(f"horizon={count:,} goes past the last date that pandas can hold. Shorten it.") from None
    future = as_index(horizon, "horizon")
    try:
        later = len(future) and (future > index[-1]).all()
    except TypeError:
        raise TypeError(f"horizon holds {future.dtype}, but the index of y {index.dtype}. Give times alike.") from None
    if not later:
        raise ValueError(f"horizon must hold one or more times after the last of y, {index[-1]}.")
    return future.tz_convert(index.tz) if getattr(index, "tz", None) else future


def _regressors(past: Any, ahead: Any, given: pd.Series, future: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    if past is None:
        if ahead is not None:
            raise ValueError("future_regressors needs regressors, their values at the times of y.")
        return pd.DataFrame(np.empty((len(given), 0))), pd.DataFrame(np.empty((len(future), 0)))
    if ahead is None:
        raise ValueError(
            f"future_regressors is missing. Give the regressors' values at the {len(future)} future times."
        )
    if isinstance(ahead, pd.Series) and isinstance(past, pd.DataFrame) and past.columns.isin(ahead.index).all():
        ahead = pd.DataFrame([ahead.to_dict()])  # one row of a frame
    known, coming = (
        as_table(past, "regressors", given.index, given.index),
        as_table(ahead, "future_regressors", future, given.index),
    )
    by_name = all(isinstance(values, (pd.DataFrame, dict)) for values in (past, ahead))
    if not known.columns.isin(coming.columns).all() if by_name else known.shape[1] != coming.shape[1]:
        raise ValueError(
            f"future_regressors has the columns {list(coming)}, but needs those of regressors: {list(known)}."
        )
    coming = coming[known.columns] if by_name else coming
    for name, table in (("regressors", known[given.notna().to_numpy()]), ("future_regressors", coming)):
        if bad := [column for column in table if not np.isfinite(table[column]).all()]:
            raise ValueError(f"{name} has NaN or infinite values in {bad[0]!r}. Fill them in, or make y NaN there.")
    return known, coming


def pose(y: Any, horizon: Any, regressors: Any, future_regressors: Any) -> Problem:
    """Where ``y`` is missing, a regressor may be missing too."""
    given = as_series(y)
    in_order = given.index.is_monotonic_increasing
    order = np.arange(len(given)) if in_order else given.index.argsort(kind="stable")
    history = given if in_order else given.iloc[order]
    calendar = calendar_of(history.index)
    future = _future(horizon, history.index, calendar).rename(history.index.name)
    known, coming = _regressors(regressors, future_regressors, given, future)
    first = int(history.notna().to_numpy().argmax())
    times = np.concatenate([calendar.times(history.index), calendar.times(future)])
    x = np.column_stack([times - times[first], np.concatenate([known.to_numpy()[order], coming.to_numpy()])])
    return Problem(
        history.iloc[first:],
        future,
        x[first:],
        list(known.columns),
        calendar.step,
        calendar.seasons,
        calendar.length,
        calendar.season_unit,
    )
