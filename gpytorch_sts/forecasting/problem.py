"""A series, its horizon and its regressors, checked and turned into arrays."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..kernels.parameters import whole_number
from ..models.inputs import as_numbers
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
    """These three are the calendar's."""

    @property
    def labels(self) -> pd.Index:
        return self.history.index.append(self.future)


def _numbers(values: Any, name: str) -> np.ndarray:
    return as_numbers(values.numpy(force=True) if isinstance(values, Tensor) else values, name).astype(float)


def as_series(y: Any) -> pd.Series:
    """Floats on an index of times, in the order given."""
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


def as_table(values: Any, name: str, labels: pd.Index) -> pd.DataFrame:
    """One row of floats for each label: matched by label if the user's are times, and otherwise by position."""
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
    index = as_index(values.index, f"The index of {name}") if labelled else labels
    if not index.equals(labels) and index.dtype.kind in "if" and not labels.isin(index).all():
        index = labels  # row numbers, which say nothing of time
    if not index.equals(labels):
        rows = index.get_indexer(labels) if index.is_unique else np.full(len(labels), -1)
        if (rows < 0).any():
            raise ValueError(f"{name} has no row of its own for {labels[rows < 0][0]}. Give one row for each time.")
        array = array[rows]
    if len(array) != len(labels):
        raise ValueError(f"The lengths differ: {name} has {len(array)} rows for {len(labels)} times. Give one a time.")
    return pd.DataFrame(array, columns=names)


def checked_horizon(horizon: Any) -> int:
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
    known, coming = as_table(past, "regressors", given.index), as_table(ahead, "future_regressors", future)
    by_name = all(isinstance(values, pd.DataFrame) for values in (past, ahead))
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
        history.iloc[first:], future, x[first:], list(known.columns), calendar.step, calendar.seasons, calendar.length
    )
