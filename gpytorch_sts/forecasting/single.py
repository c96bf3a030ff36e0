"""`forecast` and `backtest`."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..foundation.arguments import whole_number
from .date_codes import warn_if_coded
from .frames import in_kind
from .holidays import checked_holidays
from .options import Options
from .problem import Problem, pose
from .regressors import aligned, series_and_regressors
from .result import Forecast
from .solving import solve
from .warning import warn

_WINDOWS_AT_ONCE = 16
"""Each holds a copy of its history until it is solved."""


def forecast(
    y: Any,
    horizon: Any,
    *,
    season_length: Any = None,
    kernel: Any = None,
    regressors: Any = None,
    future_regressors: Any = None,
    holidays: Any = None,
    level: float | Sequence[float] = 95,
    transform: str = "auto",
    bounds: tuple[float | None, float | None] | None = None,
    distribution: str = "auto",
) -> Forecast:
    r"""Forecast one series, with intervals and its parts.

    The series is modelled on the scale of a transform $g$, as a sum of parts:

    $$
    g(y_t) = \text{trend}_t + \text{seasons}_t + \text{holidays}_t + \beta^\top x_t + \text{autoregression}_t
    + \varepsilon_t.
    $$

    Time $t$ counts from the first observation: in steps of the calendar for dates, and as it is for a numeric index.

    Args:
        y: `N` values. A pandas Series on dates, periods, text dates or numbers; a pandas or polars frame with the
            columns `ds` and `y`; or an array. Rows may be in any order, and NaN marks a missing value.
        horizon: the number of steps ahead, or the `H` future times themselves. A date stands for the step that
            contains it.
        season_length: in steps: one length or several, and 1 for no season. By default, those of the calendar.
        kernel: a kernel of your own, which is copied and fitted by maximum likelihood. By default, a family of models
            is averaged.
        regressors: a frame, a Series or an array shaped `(N, R)`, or names of columns of the frame `y`. Rows are
            matched by time if they have times. A column of text or of categories becomes dummies. A kernel sees the
            regressors as the columns after the time.
        future_regressors: their values over the horizon, shaped `(H, R)`.
        holidays: a country code such as `"ES"`, a subdivision such as `"ES-MD"`, or a frame with the columns `ds` and
            `holiday` (a name), and optionally `before` and `after` (how many days each holiday reaches).
        level: of the intervals, in percent. Of a list, the first fills `lower` and `upper`.
        transform: `"none"`, `"power 2/3"`, `"cube root"` or `"log"`. With `"auto"` the data choose; with a kernel,
            `"auto"` means none.
        bounds: the least and the most that `y` can be, with None for no limit. By default, a series that was never
            negative has the lower bound 0, unless a kernel is given.
        distribution: of the observations: `"normal"`, `"poisson"`, `"negative binomial"` or `"gamma"`. With `"auto"`,
            small counts are negative binomial, and everything else is normal after the transform.

    Returns:
        The forecast, with its intervals, components and diagnostics.

    Example:
        ```python
        import pandas as pd
        import gpytorch_sts as sts

        years = pd.period_range("1871", "1970", freq="Y")
        flow = pd.Series(sts.datasets.nile()[1].numpy(), years)
        result = sts.forecast(flow, 5, level=80)
        print(result.to_frame())
        ```
    """
    options = Options.checked(season_length, kernel, level, transform, bounds, distribution)
    problem = pose(y, horizon, regressors, future_regressors, holidays, between_steps=kernel is not None)
    warn_if_coded(problem.history.index, "The index of y")
    (result,) = _solved([problem], options)
    for message in result.warnings:
        warn(message)
    return result


def _solved(problems: list[Problem], options: Options) -> list[Forecast]:
    results = []
    for result in solve(problems, options):
        if isinstance(result, Exception):
            raise result
        results.append(result)
    return results


def backtest(
    y: Any,
    horizon: int,
    *,
    windows: int = 5,
    step: int | None = None,
    regressors: Any = None,
    holidays: Any = None,
    **options: Any,
) -> Any:
    r"""Forecast from earlier and earlier origins, each time from the data up to that origin alone.

    With $N$ times, window $k$ of $W$ sees the first $N - \text{horizon} - (W - k) \cdot \text{step}$ of them, so the
    last window ends with `y`.

    Args:
        y: as for `forecast`.
        horizon: how many of the following times of `y` each origin forecasts.
        windows: the number of origins.
        step: the number of times between them. By default it is `horizon`, so that the windows do not overlap.
        regressors: as for `forecast`. Their actual values serve as the future ones. One that has not varied before an
            origin has no known effect in that window.
        holidays: as for `forecast`.
        **options: `season_length`, `kernel`, `level`, `transform`, `bounds` and `distribution`, as for `forecast`.

    Returns:
        A frame with a row for each forecast time of each window. Its columns are `cutoff` (the last time that was
            seen), `ds`, `y`, and those of `Forecast.to_frame()`. It is a polars frame if `y` is one.

    Example:
        ```python
        import gpytorch_sts as sts

        table = sts.backtest(sts.datasets.nile()[1], 3, windows=4)
        print("mean absolute error:", (table["mean"] - table["y"]).abs().mean())
        ```
    """
    checked = _checked_options(options, has_regressors=regressors is not None)
    holidays = checked_holidays(holidays)
    series, table = _in_time_order(y, regressors)
    warn_if_coded(series.index, "The index of y")
    spans = _windows(series.index, horizon, windows, step)
    frames = []
    for first in range(0, len(spans), _WINDOWS_AT_ONCE):
        batch = spans[first : first + _WINDOWS_AT_ONCE]
        problems = [_window_problem(series, table, holidays, checked, *span) for span in batch]
        for (origin, end), result in zip(batch, _solved(problems, checked), strict=True):
            frame = result.to_frame().rename_axis("ds").reset_index()
            frame.insert(1, "y", series.to_numpy()[origin:end])
            frame.insert(0, "cutoff", series.index[origin - 1])
            frames.append(frame)
    return in_kind(pd.concat(frames, ignore_index=True), y)


def _checked_options(options: dict[str, Any], has_regressors: bool) -> Options:
    if options.pop("future_regressors", None) is not None and not has_regressors:
        raise ValueError("backtest takes the future values from regressors. Give those, and no future_regressors.")
    known = list(inspect.signature(Options.checked).parameters)
    if unknown := options.keys() - known:
        raise TypeError(f"backtest has no option {unknown.pop()!r}. Those that it shares with forecast are {known}.")
    return Options.checked(**options)


def _in_time_order(y: Any, regressors: Any) -> tuple[pd.Series, pd.DataFrame | None]:
    """The series, and the regressors at its rows."""
    series, regressors = series_and_regressors(y, regressors)
    order = slice(None) if series.index.is_monotonic_increasing else series.index.argsort(kind="stable")
    if regressors is None:
        return series.iloc[order], None
    table = aligned(regressors, "regressors", series.index, series.index)
    return series.iloc[order], table.set_axis(series.index).iloc[order]


def _windows(index: pd.Index, horizon: Any, windows: Any, step: Any) -> list[tuple[int, int]]:
    """For each window, the first row that it forecasts and the row after its last. Rows may share a time."""
    count = whole_number(horizon, "horizon", 1)
    windows = whole_number(windows, "windows", 1)
    stride = count if step is None else whole_number(step, "step", 1)
    first_rows = np.flatnonzero(~index.duplicated())
    last_origin = len(first_rows) - count
    first_origin = last_origin - (windows - 1) * stride
    if first_origin < 2:
        raise ValueError(
            f"y has {len(first_rows)} times, which are too few for {windows} windows. Lower windows, step or horizon."
        )
    edges = [*first_rows, len(index)]
    return [(edges[origin], edges[origin + count]) for origin in range(first_origin, last_origin + 1, stride)]


def _window_problem(
    series: pd.Series, table: pd.DataFrame | None, holidays: Any, options: Options, origin: int, end: int
) -> Problem:
    past = None if table is None else table.iloc[:origin]
    ahead = None if table is None else table.iloc[origin:end]
    future = series.index[origin:end]
    problem = pose(series.iloc[:origin], future, past, ahead, holidays, between_steps=options.kernel is not None)
    return _with_constants_held(problem)


def _with_constants_held(problem: Problem) -> Problem:
    """A regressor that has never varied keeps its value over the horizon. The model allows for a new event itself."""
    count = len(problem.history)
    observed = problem.x[:count][problem.history.notna().to_numpy()]
    is_constant = np.ptp(observed[:, 1:], axis=0) == 0
    held = 1 + np.flatnonzero(is_constant & ~problem.new_events)
    x = problem.x.copy()
    x[count:, held] = observed[0, held]
    return problem._replace(x=x)
