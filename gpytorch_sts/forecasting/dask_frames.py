"""`forecast_many` on a Dask frame, which is never gathered on one machine."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from .date_codes import warn_if_coded
from .dates import as_index
from .long_frames import Request, forecast_frame, rows_by_series
from .warning import warn_of_series

_SAMPLED_ROWS = 1000
"""Of a partition, to see what kind of time its text holds."""


def is_dask(frame: Any) -> bool:
    return hasattr(frame, "map_partitions")


def forecast_partitions(frame: Any, future: Any, request: Request) -> Any:
    """A lazy frame of forecasts, whose partitions all have the dtypes that it declares."""
    request = request._replace(dtype=_dtype_of_future(frame))
    meta = _forecast_partition(frame._meta, None, request)
    shuffled = frame.shuffle(on="unique_id")
    if future is not None and "unique_id" in future.columns:
        partitions = zip(shuffled.to_delayed(), _shuffled_like(frame, future).to_delayed(), strict=True)
        return _from_pairs(list(partitions), request, meta)
    shared = future.compute() if is_dask(future) else future
    return shuffled.map_partitions(_Forecaster(shared, request), meta=meta, enforce_metadata=False)


class _Forecaster:
    """Carries its arguments whole. Dask would look inside a tuple, and align a frame with the partitions."""

    def __init__(self, shared_future: pd.DataFrame | None, request: Request) -> None:
        self.shared_future = shared_future
        self.request = request

    def __call__(self, frame: pd.DataFrame, future: pd.DataFrame | None = None) -> pd.DataFrame:
        return _forecast_partition(frame, self.shared_future if future is None else future, self.request)


def _shuffled_like(frame: Any, future: Any) -> Any:
    """`future`, with each series in the partition that it has when `frame` is shuffled."""
    import dask.dataframe  # it belongs to another extra

    if not is_dask(future):
        future = dask.dataframe.from_pandas(future.reset_index(drop=True), npartitions=frame.npartitions)
    return future.repartition(npartitions=frame.npartitions).shuffle(on="unique_id", npartitions=frame.npartitions)


def _from_pairs(partitions: list[tuple[Any, Any]], request: Request, meta: pd.DataFrame) -> Any:
    import dask.dataframe

    run = dask.delayed(_Forecaster(None, request))
    return dask.dataframe.from_delayed([run(*pair) for pair in partitions], meta=meta)


def _forecast_partition(frame: pd.DataFrame, future: pd.DataFrame | None, request: Request) -> pd.DataFrame:
    warn_if_coded(pd.Index(frame["ds"]), "The column ds")
    results = forecast_frame(frame, future, request)
    warn_of_series(results.warnings)
    if results.table.empty:
        return results.table.assign(ds=pd.Series(dtype=request.dtype))
    return results.table


def _dtype_of_future(frame: Any) -> Any:
    """The dtype of `ds` in the result. If `ds` holds text or objects, only a value can tell."""
    dtype = frame.dtypes["ds"]
    if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype) or (isinstance(dtype, np.dtype) and dtype.kind in "Mm"):
        return dtype
    if dtype.kind == "f":
        return np.dtype(float)
    if dtype.kind in "iu":
        return np.dtype(np.int64) if isinstance(dtype, np.dtype) else pd.Int64Dtype()
    for partition in frame[["unique_id", "ds"]].dropna(subset="ds").partitions:
        sample = partition.map_partitions(pd.DataFrame.head, _SAMPLED_ROWS, meta=partition._meta).compute()
        for rows in rows_by_series(sample["unique_id"]):
            with contextlib.suppress(ValueError, TypeError):
                times = as_index(sample["ds"].array[rows], "ds")
                return times.as_unit("us").dtype if hasattr(times, "unit") else times.dtype
    return np.dtype("datetime64[us]")
