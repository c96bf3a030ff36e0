"""``forecast`` and ``backtest``."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ..foundation.arguments import as_float64, number, whole_number
from .automatic import average
from .given import fitted
from .problem import as_series, as_table, pose
from .result import Forecast
from .transforms import NONE, TRANSFORMS


def checked_level(level: Any) -> float:
    percent = number(level, "level")
    if not 1 < percent < 100:
        raise ValueError(f"level is a percentage above 1 and below 100, such as 95, not {level!r}.")
    return percent


def checked_seasons(season_length: Any) -> list[float] | None:
    """Increasing periods."""
    if season_length is None:
        return None
    lengths = as_float64(season_length, "season_length").flatten().tolist()
    if not all(0 < length < np.inf for length in lengths):
        raise ValueError(f"season_length must be positive and finite, not {season_length!r}. For no season, pass 1.")
    return sorted(set(lengths))


def forecast(
    y: Any,
    horizon: Any,
    *,
    season_length: Any = None,
    kernel: Any = None,
    regressors: Any = None,
    future_regressors: Any = None,
    level: float = 95,
    transform: str = "auto",
) -> Forecast:
    """Forecast one series, with intervals and its parts.

    Time counts from the first observation: in steps of the frequency for dates, and as it is for a numeric index.

    Args:
        y: a pandas Series on dates, periods or numbers, or an array. Rows may be in any order, and NaN is missing.
        horizon: the number of steps ahead, or the future times themselves.
        season_length: in steps: one length or several, and 1 for none. By default, those of the index's frequency.
        kernel: is copied and fitted by maximum likelihood. By default, a family of models is averaged.
        regressors: one row for each row of ``y``. The kernel sees them as the columns after the time.
        future_regressors: their values over the horizon.
        level: of the intervals, in percent.
        transform: ``"none"``, ``"power 2/3"``, ``"cube root"`` or ``"log"``. With ``"auto"`` the data choose, or, given
            a kernel, there is none.
    """
    percent, seasons = checked_level(level), checked_seasons(season_length)
    if transform not in ("auto", *TRANSFORMS):
        raise ValueError(f"transform={transform!r} is not known; use one of {['auto', *TRANSFORMS]}.")
    problem, chosen = pose(y, horizon, regressors, future_regressors), TRANSFORMS.get(transform)
    if chosen not in (None, NONE) and problem.history.min() <= 0:
        raise ValueError(
            f"transform={transform!r} needs y above zero, but it has {problem.history.min():g}. Use 'none'."
        )
    if kernel is None:
        return Forecast(problem, average(problem, seasons, chosen), percent)
    if seasons is not None:
        warnings.warn("season_length is not used when a kernel is given. Add a SeasonalKernel to it.", stacklevel=2)
    return Forecast(problem, fitted(problem, kernel, chosen or NONE), percent)


def backtest(
    y: Any, horizon: int, *, windows: int = 5, step: int | None = None, regressors: Any = None, **options: Any
) -> pd.DataFrame:
    """Forecast from earlier and earlier origins, each time from the data up to that origin alone.

    Args:
        horizon: how many of the following times of ``y`` each origin forecasts. The last window ends with ``y``.
        windows: the number of origins.
        step: the number of times between them; ``horizon`` by default.
        regressors: their actual values serve as the future ones.
        **options: as for ``forecast``.

    Returns:
        The columns ``cutoff``, ``ds``, ``y``, ``mean``, ``lower`` and ``upper``.
    """
    series, count, windows = as_series(y), whole_number(horizon, "horizon", 1), whole_number(windows, "windows", 1)
    stride, times = count if step is None else whole_number(step, "step", 1), series.index.unique().sort_values()
    ends = range(len(times) - count - (windows - 1) * stride, len(times) - count + 1, stride)
    if ends[0] < 2:
        raise ValueError(f"y has {len(times)} times, too few for {windows} windows. Lower windows, step or horizon.")
    table, frames = None if regressors is None else as_table(regressors, "regressors", series.index, series.index), []
    for end in ends:
        past = series.index <= times[end - 1]
        ahead = ~past & (series.index <= times[end + count - 1])
        if table is not None:
            options["regressors"] = table[past].set_axis(series.index[past])
            options["future_regressors"] = table[ahead].set_axis(series.index[ahead])
        frame = forecast(series[past], series.index[ahead], **options).to_frame().rename_axis("ds").reset_index()
        frame.insert(1, "y", series[ahead].to_numpy())
        frame.insert(0, "cutoff", times[end - 1])
        frames.append(frame.sort_values("ds", kind="stable"))
    return pd.concat(frames, ignore_index=True)
