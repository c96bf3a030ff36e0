"""``forecast_many``: each series on its own, spread over processes or a Dask cluster."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import joblib
import numpy as np
import pandas as pd
import torch
from tqdm.auto import tqdm

from .dates import as_index
from .problem import checked_horizon, pose
from .single import checked_level, checked_seasons, forecast

_INPUTS = ["unique_id", "ds", "y"]
_SERIES_A_TASK = 32
_WORTH_PROCESSES = 200  # series; starting a process and importing torch takes seconds


def forecast_many(
    frame: Any,
    horizon: int,
    *,
    season_length: Any = None,
    level: float = 95,
    client: Any = None,
    progress: bool | None = None,
) -> Any:
    """``forecast`` for each series of a long frame. No series' result depends on the others.

    Args:
        frame: a pandas or Dask frame with the columns ``unique_id``, ``ds`` and ``y``, its rows in any order.
        client: a ``dask.distributed.Client`` to run on. Without one, ``torch.get_num_threads()`` processes are used.
        progress: whether to show a progress bar. By default one appears after three seconds.

    Returns:
        The columns ``unique_id``, ``ds``, ``mean``, ``lower``, ``upper`` and ``error``, which is missing except for a
        series that could not be forecast. A Dask frame gives a Dask frame, which stays on the cluster.
    """
    on_dask = hasattr(frame, "map_partitions")
    _check(frame, on_dask)
    count = checked_horizon(horizon)
    run = functools.partial(
        _forecast_all, horizon=count, season_length=checked_seasons(season_length), level=checked_level(level)
    )
    frame = frame[_INPUTS]
    if on_dask:
        meta = run(frame._meta)
        if pd.api.types.is_string_dtype(meta["ds"].dtype):  # only a value can tell what the dates will be
            meta = run(frame.dropna(subset="ds").head(3))[:0]
        result = frame.shuffle(on="unique_id").map_partitions(run, meta=meta, enforce_metadata=False)
        return result if client is None else client.persist(result)

    codes, names = pd.factorize(frame["unique_id"], use_na_sentinel=False)
    order = np.argsort(codes, kind="stable")
    cuts = np.searchsorted(codes[order], np.arange(_SERIES_A_TASK, len(names), _SERIES_A_TASK))
    tasks = [frame.iloc[rows] for rows in np.split(order, cuts)]
    options: Any = {"disable": progress is False, "delay": 0 if progress else 3, "leave": bool(progress)}
    results = []
    with tqdm(total=len(names), desc="forecast", unit="series", **options) as bar:
        for result in _spread(run, tasks, client):
            results.append(result)
            bar.update(min(_SERIES_A_TASK, len(names) - bar.n))
    return pd.concat(results, ignore_index=True)


def _check(frame: Any, on_dask: bool) -> None:
    if not (on_dask or isinstance(frame, pd.DataFrame)):
        raise TypeError(f"frame must be a pandas or Dask DataFrame, not {type(frame).__name__}.")
    if wrong := [name for name in _INPUTS if list(frame.columns).count(name) != 1]:
        raise ValueError(
            f"frame needs one column each named unique_id, ds and y; check {wrong} in {list(frame.columns)}."
        )
    if pd.api.types.infer_dtype(frame._meta["y"] if on_dask else frame["y"]) == "string":
        raise TypeError("The column y of frame holds text. Convert it to numbers, as pandas.to_numeric does.")


def _spread(
    run: Callable[[pd.DataFrame], pd.DataFrame], tasks: list[pd.DataFrame], client: Any
) -> Iterable[pd.DataFrame]:
    """The results in order. Tasks carry their data, so a cluster can run again what a lost worker held."""
    if client is not None:
        return (future.result() for future in client.map(run, tasks, pure=False))
    jobs = torch.get_num_threads() if len(tasks) * _SERIES_A_TASK > _WORTH_PROCESSES else 1
    return joblib.Parallel(min(jobs, len(tasks)), return_as="generator")(map(joblib.delayed(run), tasks))


def _dates_of_failure(ds: pd.Series, horizon: int) -> pd.Index:
    """The future dates if they can be had, and otherwise one that is missing, of the dates' type."""
    with contextlib.suppress(ValueError, TypeError):
        return pose(pd.Series(0.0, ds.array), horizon, None, None).future
    with contextlib.suppress(ValueError, TypeError):
        ds = as_index(ds.dropna()[:1], "ds").to_series()
    return pd.Index(ds.reset_index(drop=True)[:0].reindex([0]))


def _forecast_all(frame: pd.DataFrame, horizon: int, **options: Any) -> pd.DataFrame:
    firsts, times, numbers, errors = [], [], [np.empty((0, 3))], []
    for rows in frame.groupby(pd.factorize(frame["unique_id"], use_na_sentinel=False)[0]).indices.values():
        own, error = frame.iloc[rows], None
        try:
            if own["unique_id"].hasnans:
                raise ValueError("unique_id is missing in these rows. Give every row the name of its series.")
            result = forecast(pd.Series(own["y"].array, own["ds"].array), horizon, **options).to_frame()
            future, values = result.index, result.to_numpy()
        except Exception as reason:  # whatever it is, the other series go on
            error = f"{type(reason).__name__}: {reason}"
            future = _dates_of_failure(own["ds"], horizon)
            values = np.full((len(future), 3), np.nan)
        firsts += [rows[0]] * len(future)
        errors += [error] * len(future)
        times.append(future)
        numbers.append(values)
    dated = [own for own in times if not own.hasnans]
    times = [own if not (own.hasnans and dated) else dated[0][:0].insert(0, np.nan) for own in times]
    table = pd.DataFrame(np.concatenate(numbers), columns=["mean", "lower", "upper"])
    table.insert(0, "ds", times[0].append(times[1:]) if times else frame["ds"].array)
    table.insert(0, "unique_id", frame["unique_id"].array[firsts])
    return table.assign(error=pd.array(errors, "string"))
