"""Regressors, matched to the rows of a series and turned into numbers."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from .dates import as_index, in_one_unit
from .frames import as_floats, as_pandas, as_pandas_target, as_series, dated_by_ds, filled_rows

Categories = dict[str, tuple[Any, ...]]
"""The categories of each categorical regressor. The first is the base, which has no dummy."""

_MOST_CATEGORIES = 200
"""Each is a state of the model. A column with more is a name or a date, given by mistake."""
_FLOAT_ROUNDING = 1e-13
"""Relative. Times such as 2015 + k / 12 gather this much error with each step."""


def series_and_regressors(y: Any, regressors: Any) -> tuple[pd.Series, Any]:
    """`y` as a series, and the regressors on its times if they are columns or rows of the frame `y`.

    Other regressors come back as they are.
    """
    y = as_pandas_target(y)
    series = as_series(y)
    if not isinstance(y, pd.DataFrame):
        return series, regressors
    if isinstance(regressors, str):
        regressors = [regressors]
    if _are_names(regressors, y):
        if len(regressors) == 0:
            return series, None
        require_columns(y, list(regressors), "y")
        regressors = y[list(regressors)]
    has_rows_of_y = isinstance(regressors, pd.Series | pd.DataFrame) and regressors.index.equals(y.index)
    if has_rows_of_y and "ds" not in getattr(regressors, "columns", ()):
        regressors = regressors.iloc[filled_rows(y)].set_axis(series.index)
    return series, regressors


def _are_names(regressors: Any, frame: pd.DataFrame) -> bool:
    """Whether text names columns. It could also be the category of each row."""
    if not isinstance(regressors, list | tuple | pd.Index) or not all(isinstance(name, str) for name in regressors):
        return False
    return len(regressors) != len(frame) or regressors[0] in frame.columns


def require_columns(frame: Any, columns: list[str], name: str) -> None:
    """Refuse a frame that lacks one of these columns, or has it twice."""
    if wrong := [column for column in columns if list(frame.columns).count(column) != 1]:
        raise ValueError(f"{name} needs exactly one column named {wrong[0]!r}, but has {list(frame.columns)}.")


def aligned(values: Any, name: str, labels: pd.Index, history: pd.Index) -> pd.DataFrame:
    """One row for each label, given the index of `y` as `history`. Columns have names, but are not yet numbers."""
    values = as_pandas(values)
    if isinstance(values, dict):
        values = pd.DataFrame(values)
    if isinstance(values, pd.Series):
        values = values.to_frame("x0" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        table = dated_by_ds(values).drop(columns="unique_id", errors="ignore")
        index = as_index(table.index, f"The index of {name}")
        table = table.iloc[_rows(index, labels, name, _is_numbered(history))]
    else:
        table = _unlabelled(values, name)
    columns = [f"x{column}" if isinstance(column, numbers.Integral) else str(column) for column in table.columns]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} has two columns of the same name. Rename one.")
    if len(table) != len(labels):
        raise ValueError(
            f"The lengths differ: {name} has {len(table)} rows for {len(labels)} times. Give one row for each time."
        )
    return table.set_axis(columns, axis=1).reset_index(drop=True)


def _unlabelled(values: Any, name: str) -> pd.DataFrame:
    if not isinstance(values, Tensor) and np.ndim(values) == 1 and not _holds_numbers(pd.Series(values)):
        return pd.Series(values).to_frame()
    array = np.atleast_1d(as_floats(values, name))
    return pd.DataFrame(array.reshape(len(array), int(np.prod(array.shape[1:]))))


def _is_numbered(index: pd.Index) -> bool:
    """Whether an index holds row numbers, which say nothing of time."""
    return index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))


def _is_numeric(index: pd.Index) -> bool:
    return index.dtype.kind in "if"


def _rows(index: pd.Index, labels: pd.Index, name: str, y_is_numbered: bool) -> np.ndarray | slice:
    """Where `labels` are in `index`; or every row in order, if one of the two does not hold times."""
    index, labels = in_one_unit(index, labels)
    if index.equals(labels):
        return slice(None)
    rows = _positions(index, labels)
    if (rows >= 0).all():
        return rows
    if y_is_numbered or _is_numbered(index) or (_is_numeric(index) and not _is_numeric(labels)):
        return slice(None)
    if not index.is_unique:
        cause = "its index repeats"
    elif index.dtype != labels.dtype:
        cause = f"its index holds {index.dtype}, and the times are {labels.dtype}"
    else:
        cause = "its index lacks that time"
    raise ValueError(f"{name} has no row for {labels[rows < 0][0]}: {cause}. Fix the index, or pass an array.")


def _positions(index: pd.Index, labels: pd.Index) -> np.ndarray:
    """The row of each label, or −1."""
    if isinstance(index, pd.DatetimeIndex) and isinstance(labels, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(labels.freq)
    if index.empty or not index.is_unique:
        return np.full(len(labels), -1)
    if _is_numeric(index) and _is_numeric(labels) and "f" in (index.dtype.kind, labels.dtype.kind):
        order = index.argsort()
        tolerance = _FLOAT_ROUNDING * np.abs(index).max() * len(labels)
        nearest = index[order].get_indexer(labels, "nearest", tolerance=tolerance)
        return np.where(nearest < 0, -1, order[nearest])
    return index.get_indexer(labels)


def over_both(past: Any, ahead: Any, index: pd.Index, future: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The regressors at the times `index` of `y`, and at the future times, with the same columns."""
    if past is None:
        raise ValueError("future_regressors needs regressors, their values at the times of y.")
    if ahead is None:
        raise ValueError(
            f"future_regressors is missing. Give the regressors' values at the {len(future)} future times."
        )
    past = as_pandas(past)
    known = aligned(past, "regressors", index, index)
    has_names = isinstance(past, pd.DataFrame | dict)
    return known, like(known.columns, ahead, "future_regressors", future, index, has_names)


def like(
    columns: pd.Index, values: Any, name: str, labels: pd.Index, history: pd.Index, have_names: bool
) -> pd.DataFrame:
    """More rows of these columns: by name if both sides have names, and otherwise by position."""
    values = as_pandas(values)
    if isinstance(values, pd.Series) and have_names and columns.isin(values.index).all():
        values = pd.DataFrame([values.to_dict()])  # one row of a frame
    table = aligned(values, name, labels, history)
    if have_names and isinstance(values, pd.DataFrame | dict):
        if columns.isin(table.columns).all():
            return table[columns]
    elif table.shape[1] == len(columns):
        return table.set_axis(columns, axis=1)
    raise ValueError(f"{name} has the columns {list(table)}, but needs those of regressors: {list(columns)}.")


def stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows of tables with the same columns. A column is of floats, or categorical if it is so in the first."""
    columns = {}
    for column in tables[0].columns:
        pieces = [table[column] for table in tables]
        if pieces[0].dtype.kind == "M":
            raise TypeError(
                f"The regressor {column!r} holds dates. If they are the times of its rows, name it ds or make it the "
                "index. Otherwise turn them into numbers."
            )
        if _is_categorical(pieces[0]):
            columns[column] = pd.Categorical(np.concatenate([piece.to_numpy(object) for piece in pieces]))
        else:
            columns[column] = np.concatenate([as_floats(piece, f"The regressor {column!r}") for piece in pieces])
    return pd.DataFrame(columns, pd.RangeIndex(sum(map(len, tables))))


def _holds_numbers(column: pd.Series) -> bool:
    return not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) != "string"


def _is_categorical(column: pd.Series) -> bool:
    """Text is categorical, unless it is mostly numbers. Those were read wrongly, and are refused as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if _holds_numbers(column):
        return False
    distinct = pd.Series(column.dropna().unique(), dtype=object)
    return not distinct.str.fullmatch(r"\W*\d[\d\W]*").mean() > 0.5


def categories_of(table: pd.DataFrame, is_observed: np.ndarray, earlier: Categories) -> Categories:
    """The base is the category that `y` has seen most often. Categories that are known from `earlier` stay in place."""
    categories = {}
    for name, column in table.items():
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        distinct = sorted(column.dropna().unique(), key=str)
        if len(distinct) > _MOST_CATEGORIES:
            raise ValueError(
                f"The regressor {name!r} has {len(distinct):,} categories, and the limit is {_MOST_CATEGORIES}. "
                "Group them, turn them into numbers, or leave it out."
            )
        counts = column[is_observed].value_counts()
        first = earlier.get(name) or (max(distinct, key=counts.get, default=None),)
        categories[name] = tuple(dict.fromkeys([*first, *distinct]))
    return categories


def encoded(table: pd.DataFrame, categories: Categories) -> dict[str, np.ndarray]:
    """Columns of floats by name, with a dummy such as `weather=rain` for each category but the base."""
    columns = {}
    for name, column in table.items():
        if name not in categories:
            columns[name] = column.to_numpy()
            continue
        for category in categories[name][1:]:
            columns[f"{name}={category}"] = np.where(column.isna(), np.nan, column == category)
    return columns


def require_finite(table: pd.DataFrame, name: str) -> None:
    """Refuse a table from `stacked` that lacks a value."""
    for column_name, column in table.items():
        if column.hasnans or (column.dtype == float and np.isinf(column).any()):
            remedy = "Fill them in, or make y NaN there." if name == "regressors" else "Fill them in."
            raise ValueError(f"{name} has NaN or infinite values in {column_name!r}. {remedy}")
