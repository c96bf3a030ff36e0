"""`forecast_many`: the series of a long frame, in batches, spread over processes or a Dask cluster."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import joblib
import numpy as np
import pandas as pd
import torch

from ..foundation.progress import progress_bar
from .dask_frames import forecast_partitions, is_dask
from .date_codes import warn_if_coded
from .frames import as_pandas, in_kind
from .holidays import checked_holidays
from .horizon import checked_horizon
from .long_frames import Request, Results, forecast_frame, joined, rows_by_series
from .options import Options
from .regressors import require_columns
from .warning import warn_of_series

_SHORT_SERIES = 200
"""Rows. Work is counted in short series, and a longer one counts for as many as it has rows for."""
_SERIES_A_TASK = 128
"""Enough for full tensor batches, and few enough for a task to take seconds."""
_WORTH_PROCESSES = 500
"""Less work is done in the seconds that it takes to start a process and import torch."""

_Task = tuple[pd.DataFrame, pd.DataFrame | None]
"""The rows of some series, and those of `future` that they need."""


def forecast_many(
    frame: Any,
    horizon: int,
    *,
    season_length: Any = None,
    kernel: Any = None,
    regressors: Sequence[str] | None = None,
    future: Any = None,
    holidays: Any = None,
    level: float | Sequence[float] = 95,
    transform: str = "auto",
    bounds: tuple[float | None, float | None] | None = None,
    distribution: str = "auto",
    client: Any = None,
    progress: bool | None = None,
) -> Any:
    r"""Forecast each series of a long frame.

    Series are worked on in batches, but each gets the result of `forecast`, whichever others come with it. One that
    fails does not stop the rest.

    Args:
        frame: a pandas, polars or Dask frame with the columns `unique_id`, `ds` and `y`, and its rows in any order.
            Series may differ in length and in calendar. A frame of one series needs no `unique_id`, except in Dask.
        horizon: the number of steps after the last row of each series.
        season_length: as for `forecast`.
        kernel: as for `forecast`. Each series fits a copy of its own.
        regressors: the names of columns of `frame`. Other columns are ignored.
        future: the regressors over the horizon: a frame with `unique_id`, `ds` and those columns. Without
            `unique_id`, its rows serve every series.
        holidays: as for `forecast`.
        level: as for `forecast`.
        transform: as for `forecast`.
        bounds: as for `forecast`.
        distribution: as for `forecast`.
        client: a `dask.distributed.Client` to run on. Without one, large frames are spread over
            `torch.get_num_threads()` processes.
        progress: whether to show a progress bar. By default one appears after three seconds, but not in a log file.

    Returns:
        A frame of the same library, with `horizon` rows for each series. Its columns are `unique_id`, `ds`, those of
            `Forecast.to_frame()`, and `error`, which is missing unless the series could not be forecast.

    Example:
        ```python
        import numpy as np
        import pandas as pd
        import gpytorch_sts as sts

        months = pd.date_range("2020-01-01", periods=48, freq="MS")
        sales = 100 + np.random.default_rng(0).normal(size=(2, 48)).cumsum(axis=1)
        frame = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 48), "ds": np.tile(months, 2), "y": sales.ravel()})
        print(sts.forecast_many(frame, 3))
        ```
    """
    options = Options.checked(season_length, kernel, level, transform, bounds, distribution)
    request = Request(checked_horizon(horizon), options, _checked_names(regressors), checked_holidays(holidays))
    future = _checked_future(future, request.regressors)
    table = frame if is_dask(frame) else as_pandas(frame)
    if is_dask(table):
        result = forecast_partitions(_checked_frame(table, request.regressors), future, request)
        return result if client is None else client.persist(result)

    if is_dask(future):
        future = future.compute()
    if _is_one_series(table):
        table = _checked_frame(table.assign(unique_id=0), request.regressors)
        future = None if future is None else future.drop(columns="unique_id", errors="ignore")
        result = _forecast_in_tasks(table, future, request, client, progress).drop(columns="unique_id")
    else:
        result = _forecast_in_tasks(_checked_frame(table, request.regressors), future, request, client, progress)
    return in_kind(result, frame)


def _is_one_series(frame: Any) -> bool:
    if not isinstance(frame, pd.DataFrame) or "unique_id" in frame.columns:
        return False
    return list(frame.columns).count("ds") == 1 and frame["ds"].is_unique


def _checked_names(regressors: Any) -> list[str]:
    if regressors is None:
        return []
    names = [regressors] if isinstance(regressors, str) else regressors
    if not isinstance(names, list | tuple | pd.Index) or not all(isinstance(name, str) for name in names):
        raise TypeError("regressors must be a list of names of columns of frame. Put their values in frame and future.")
    if reserved := {"unique_id", "ds", "y"} & set(names):
        raise ValueError(f"The column {reserved.pop()} cannot be a regressor. Take it out of regressors.")
    return list(dict.fromkeys(names))


def _checked_frame(frame: Any, regressors: list[str]) -> Any:
    """Just the columns that are needed."""
    if not (is_dask(frame) or isinstance(frame, pd.DataFrame)):
        raise TypeError(f"frame must be a pandas, polars or Dask DataFrame, not {type(frame).__name__}.")
    columns = ["ds", "y", "unique_id", *regressors]
    require_columns(frame, columns, "frame")
    values = frame._meta["y"] if is_dask(frame) else frame["y"]
    if pd.api.types.infer_dtype(values) == "string":
        raise TypeError("The column y of frame holds text. Convert it to numbers, as pandas.to_numeric does.")
    return frame[columns]


def _checked_future(future: Any, regressors: list[str]) -> Any:
    """Just the columns that are needed."""
    if future is None:
        if regressors:
            raise ValueError("future is missing. Give a frame of unique_id, ds and the regressors over the horizon.")
        return None
    if not regressors:
        raise ValueError("future needs regressors. Give the names of the columns that are to be used.")
    if not is_dask(future):
        future = as_pandas(future)
    if not (is_dask(future) or isinstance(future, pd.DataFrame)):
        raise TypeError(f"future must be a pandas, polars or Dask DataFrame, not {type(future).__name__}.")
    columns = ["ds", *regressors]
    if "unique_id" in future.columns:
        columns.append("unique_id")
    require_columns(future, columns, "future")
    return future[columns]


def _forecast_in_tasks(
    frame: pd.DataFrame, future: pd.DataFrame | None, request: Request, client: Any, progress: bool | None
) -> pd.DataFrame:
    warn_if_coded(pd.Index(frame["ds"]), "The column ds")
    groups = rows_by_series(frame["unique_id"])
    if not groups:
        return forecast_frame(frame, future, request).table
    lengths = np.array([len(rows) for rows in groups])
    order = np.argsort(lengths, kind="stable")  # series of one length can share a batch
    work = np.maximum(lengths[order] / _SHORT_SERIES, 1)
    task_numbers = (np.cumsum(work) - work) // _SERIES_A_TASK
    members = np.split(order, 1 + np.flatnonzero(np.diff(task_numbers)))
    tasks = _tasks(frame, future, [np.concatenate([groups[k] for k in series]) for series in members])

    processes = torch.get_num_threads() if work.sum() > _WORTH_PROCESSES else 1
    parts = []
    with progress_bar(progress, "forecast", "series", total=len(groups)) as bar:
        for part in _spread(functools.partial(_run, request=request), tasks, client, processes):
            parts.append(part)
            bar.update(len(part.lengths))
    warn_of_series([warning for part in parts for warning in part.warnings])
    return _in_first_order(parts, order)


def _tasks(frame: pd.DataFrame, future: pd.DataFrame | None, rows_of_tasks: list[np.ndarray]) -> list[_Task]:
    pieces = [frame.iloc[rows] for rows in rows_of_tasks]
    if future is None or "unique_id" not in future.columns:
        return [(piece, future) for piece in pieces]
    future_rows = future.groupby("unique_id", observed=True, sort=False).indices
    tasks: list[_Task] = []
    for piece in pieces:
        rows = [row for name in piece["unique_id"].unique() for row in future_rows.get(name, ())]
        tasks.append((piece, future.iloc[rows]))
    return tasks


def _run(task: _Task, request: Request) -> Results:
    return forecast_frame(*task, request)


def _spread(run: Callable[[_Task], Results], tasks: list[_Task], client: Any, processes: int) -> Iterable[Results]:
    """The results in order. Tasks carry their data, so a cluster can run again what a lost worker held."""
    if client is not None:
        return (promise.result() for promise in client.map(run, tasks, pure=False))
    return joblib.Parallel(min(processes, len(tasks)), return_as="generator")(map(joblib.delayed(run), tasks))


def _in_first_order(parts: list[Results], order: np.ndarray) -> pd.DataFrame:
    """One table, with the series as they first appear in the frame. They were worked on in `order`."""
    table = pd.concat([part.table.drop(columns="ds") for part in parts], ignore_index=True)
    table.insert(1, "ds", joined([pd.Index(part.table["ds"]) for part in parts]))
    series_of_rows = np.repeat(order, np.concatenate([part.lengths for part in parts]))
    return table.iloc[np.argsort(series_of_rows, kind="stable")].reset_index(drop=True)
