"""A series from whatever holds it, and frames of other libraries as pandas frames and back."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from torch import Tensor

from ..foundation.arguments import as_numbers
from .calendars import local_dates
from .dates import as_index

_NOT_FRAMES = (pd.DataFrame, pd.Series, pd.Index, np.ndarray, Tensor, list, tuple, dict, str, int, type(None))


def as_floats(values: Any, name: str) -> np.ndarray:
    """A fresh array of float64, with NaN for what is missing."""
    if isinstance(values, Tensor):
        values = values.numpy(force=True)
    return as_numbers(values, name).astype(float, copy=False)


def as_pandas(values: Any) -> Any:
    """A frame or series of polars, Arrow or the like as one of pandas. Anything else comes back as it is."""
    foreign = _foreign(values)
    if isinstance(foreign, nw.LazyFrame):
        foreign = foreign.collect()
    if isinstance(foreign, nw.DataFrame):
        return pd.DataFrame({column: _pandas_series(foreign[column]) for column in foreign.columns})
    if isinstance(foreign, nw.Series):
        return _pandas_series(foreign)
    return values


def in_kind(table: pd.DataFrame, given: Any) -> Any:
    """A pandas frame as a frame of the library that `given` is from. Dates without a time of day stay so."""
    foreign = _foreign(given)
    if foreign is None or not (foreign.implementation.is_polars() or foreign.implementation.is_pyarrow()):
        return table
    dtypes = {} if isinstance(foreign, nw.Series) else foreign.collect_schema()
    columns = {}
    for column in table.columns:
        series = _foreign_series(table[column], foreign.implementation)
        if series.dtype == nw.Datetime and dtypes.get("ds") == nw.Date:
            series = series.cast(nw.Date)
        elif column == "unique_id":
            series = series.cast(dtypes[column])
        columns[column] = series
    return nw.from_dict(columns, backend=foreign.implementation).to_native()


def _foreign(values: Any) -> Any:
    """The narwhals view of a frame or series that is not pandas', or None."""
    if isinstance(values, _NOT_FRAMES):
        return None
    view = nw.from_native(values, pass_through=True, allow_series=True)
    return view if isinstance(view, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _pandas_series(series: Any) -> pd.Series:
    """By way of numpy, because polars' own conversion needs pyarrow."""
    name = series.name or None
    if zone := getattr(series.dtype, "time_zone", None):
        in_utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return pd.Series(in_utc.to_numpy(), name=name).dt.tz_localize("UTC").dt.tz_convert(zone)
    if series.dtype in (nw.Categorical, nw.Enum):
        return pd.Series(series.to_list(), name=name, dtype="category")
    return pd.Series(series.to_numpy(), name=name)


def _foreign_series(series: pd.Series, backend: Any) -> Any:
    name = str(series.name)
    if zone := getattr(series.dtype, "tz", None):
        in_utc = _foreign_series(series.dt.tz_convert(None), backend)
        return in_utc.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
    if isinstance(series.dtype, pd.PeriodDtype) or series.dtype.kind == "M":
        dates = local_dates(pd.Index(series))
        assert dates is not None
        return nw.new_series(name, dates.as_unit("ns" if dates.unit == "ns" else "us").to_numpy(), backend=backend)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return nw.new_series(name, series.to_numpy(), backend=backend)
    values = series.astype(object).where(series.notna(), None).tolist()
    return nw.new_series(name, values, nw.String if series.dtype == "string" else None, backend=backend)


def dated_by_ds(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with its column `ds` as its index, if it has one."""
    return frame.set_index("ds") if "ds" in frame.columns else frame


def as_pandas_target(y: Any) -> Any:
    """`y` as a pandas frame or Series, unless it is an array."""
    if isinstance(y, dict):
        return pd.DataFrame(y) if "y" in y else pd.Series(y)
    return as_pandas(y)


def filled_rows(y: pd.Series | pd.DataFrame) -> np.ndarray | slice:
    """The rows with a time or a value. Spreadsheets leave rows that have neither."""
    series = _target_of(y) if isinstance(y, pd.DataFrame) else y
    if isinstance(series.index, pd.MultiIndex) or not series.index.hasnans:
        return slice(None)
    return series.index.notna() | series.notna().to_numpy()


def as_series(y: Any) -> pd.Series:
    """Floats on an index of times, in the order given. They share no memory with `y`."""
    y = as_pandas_target(y)
    if isinstance(y, pd.DataFrame):
        y = _target_of(y)
    if isinstance(y, pd.Series):
        y = y.iloc[filled_rows(y)]
    values = as_floats(y, "y")
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.ndim != 1:
        raise ValueError(f"y must be one series, but has shape {values.shape}. For several, use forecast_many.")
    if np.isinf(values).any():
        raise ValueError("y has infinite values. Use NaN to mark a value as missing.")
    if np.isnan(values).all():
        raise ValueError("y is empty or has only missing values (NaN). Give at least one observation.")
    if isinstance(y, pd.Series):
        return pd.Series(values, as_index(y.index, "The index of y"), name=y.name, copy=False)
    return pd.Series(values, copy=False)


def _target_of(frame: pd.DataFrame) -> pd.Series:
    """The column to forecast, on its times."""
    if "unique_id" in frame.columns:
        if frame["unique_id"].nunique() > 1:
            raise ValueError("y holds several series, with different values of unique_id. Use forecast_many.")
        frame = frame.drop(columns="unique_id")
    if "ds" in frame.columns:
        frame = dated_by_ds(frame)
    elif frame.shape[1] == 2 and frame.index.dtype.kind == "i":
        is_numeric = frame.dtypes.map(pd.api.types.is_numeric_dtype).to_numpy(bool)
        if is_numeric.sum() == 1:  # so the other holds the dates
            frame = frame.set_index(frame.columns[~is_numeric][0])
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    if list(frame.columns).count("y") == 1 and (frame.index.name == "ds" or frame.index.dtype.kind != "i"):
        return frame["y"]
    raise ValueError(
        f"y has the columns {list(frame.columns)}, so it is not clear what to forecast. Name the times ds and the "
        "values y, or give one column with the times as its index. For several series, use forecast_many."
    )
