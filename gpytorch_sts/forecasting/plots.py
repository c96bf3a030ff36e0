"""Plots of a forecast, its components and its diagnostics."""

from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
import pandas as pd
import scipy.stats

from ..foundation.arguments import whole_number
from ..models.diagnostics import NOTABLE, autocorrelations
from .axes import axes_of, label_time, label_values, positions, show_until
from .calendars import Calendar, calendar_of, local_dates
from .calendars.base import DAYS_A_YEAR
from .checks import DatedDiagnostics

_GUIDE: Any = {"color": "0.5", "linewidth": 0.8, "linestyle": ":"}
_LEAST_HISTORY = 150
"""Rows. At this many, each still has a few pixels of its own."""
_HORIZONS_OF_HISTORY = 3
"""A long forecast gets a quarter of the plot."""
_FEW_ROWS = 30
"""Up to this many are marked one by one."""
_MANY_ROWS = 1000
"""More than this get a thinner line."""
_MOST_ROWS = 20_000
"""Of a curve. More cannot be told apart, and are slow to draw."""
_LAGS = 30
_EVEN = 1.2
"""Steps are even if their median is under this many times the shortest, as with months."""
_LONG_GAP = 4
"""Steps. A weekend among business days is shorter."""
_ROUGHLY = 0.02
_CYCLES = {
    "D": (matplotlib.dates.AutoDateLocator, "%H:%M"),
    "W": (matplotlib.dates.DayLocator, "%a"),
    "Y": (matplotlib.dates.MonthLocator, "%b"),
}
"""The ticks and their labels, for each period of pandas that a season may fill."""


def forecast(
    history: pd.Series, table: pd.DataFrame, levels: float | Sequence[float], ax: Any, history_length: Any = None
) -> Any:
    """The recent history, the forecast, and a band for each level.

    Args:
        table: as `Forecast.to_frame()` gives it.
        history_length: a number of rows, `"all"`, or None for as many as can be read beside the forecast.
    """
    table = _drawable(table)
    history = history.iloc[len(history) - _rows_shown(history, table.index, history_length) :]
    (ax,) = axes_of(ax, 1, figsize=(8, 3.6))
    marker = "." if len(history) < _FEW_ROWS or history.hasnans else None
    history = _with_breaks(history)
    table = _with_breaks(table)
    times = positions(ax, history.index)
    ax.plot(times, history.to_numpy(), color="0.2", lw=_line_width(history, 1), marker=marker, ms=2, label="observed")
    _line(ax, table["mean"], label="forecast")
    widest_first = sorted(np.atleast_1d(levels), reverse=True)
    for rank, level in enumerate(widest_first):
        suffix = f"_{level:g}" if len(widest_first) > 1 else ""
        shade = 0.25 if len(widest_first) == 1 else 0.15 + 0.2 * rank / (len(widest_first) - 1)
        _band(ax, table[f"lower{suffix}"], table[f"upper{suffix}"], alpha=shade, label=f"{level:g}% interval")
    label_time(ax, table.index)
    label_values(ax, history.name)
    show_until(ax, positions(ax, table.index)[-1])
    if ax.get_title():
        ax.legend(loc="upper left")
    else:  # above the axes, where it hides nothing
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderaxespad=0, fontsize="small")
    return ax


def _rows_shown(history: pd.Series, future: pd.Index, asked: Any) -> int:
    if isinstance(asked, str):
        if asked != "all":
            raise ValueError(f"history must be a number of rows or 'all', not {asked!r}.")
        return len(history)
    if asked is not None:
        return min(whole_number(asked, "history", 0), len(history))
    times = _as_floats(history.index)
    reach = _as_floats(future[-1:])[0] - times[-1]
    within_reach = np.sum(times >= times[-1] - _HORIZONS_OF_HISTORY * reach)
    observed = np.flatnonzero(history.notna())
    with_enough_observations = len(history) - observed[-_LEAST_HISTORY:][0]
    return max(within_reach, with_enough_observations)


def _as_floats(index: pd.Index) -> np.ndarray:
    """Dates and durations in days, and numbers as they are."""
    dates = local_dates(index)
    if dates is not None:
        return matplotlib.dates.date2num(dates.to_numpy())
    if isinstance(index, pd.TimedeltaIndex):
        return (index / pd.Timedelta(days=1)).to_numpy()
    return index.to_numpy(float)


def _drawable(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_index(kind="stable").replace([np.inf, -np.inf], np.nan)


def _with_breaks(rows: Any) -> Any:
    """A row of NaN in each long gap between even steps, so that no line is drawn through a closed night."""
    gaps = np.diff(_as_floats(rows.index))
    if len(gaps) == 0 or not 0 < np.median(gaps) < _EVEN * gaps.min():
        return rows
    before_gaps = rows.iloc[np.flatnonzero(gaps > _LONG_GAP * gaps.min())]
    return pd.concat([rows, before_gaps * np.nan]).sort_index(kind="stable") if len(before_gaps) else rows


def _line_width(values: pd.Series, usual: float) -> float:
    return usual / 2 if len(values) > _MANY_ROWS else usual


def _line(ax: Any, values: pd.Series, **style: Any) -> None:
    marker = "o" if len(values) == 1 else None
    times = positions(ax, values.index)
    ax.plot(times, values.to_numpy(), color="C0", lw=_line_width(values, 1.5), marker=marker, **style)


def _band(ax: Any, lower: pd.Series, upper: pd.Series, **style: Any) -> None:
    """Of very many rows, each run of neighbours is drawn as its envelope."""
    firsts = np.arange(0, len(lower), 1 + len(lower) // _MOST_ROWS)
    times = positions(ax, lower.index[firsts])
    lowest = np.fmin.reduceat(lower.to_numpy(), firsts)
    highest = np.fmax.reduceat(upper.to_numpy(), firsts)
    if len(times) == 1:
        ax.vlines(times, lowest, highest, color="C0", lw=6, **style)
    else:
        ax.fill_between(times, lowest, highest, color="C0", lw=0, **style)


def components(
    panels: dict[str, pd.DataFrame], last: pd.Index, transform: str, axes: Any, periods: dict[str, float] | None = None
) -> np.ndarray:
    """A panel for each table of `mean`, `lower` and `upper`.

    Args:
        last: an index of just the last label of the history.
        periods: in steps, for the panels that are seasons. These show one cycle, and the others show every row.
    """
    periods = periods or {}
    is_new = axes is None
    axes = axes_of(axes, len(panels), figsize=(8, 0.6 + 1.6 * len(panels)))
    over_time = [ax for ax, name in zip(axes, panels, strict=True) if name not in periods]
    for ax, (name, table) in zip(axes, panels.items(), strict=True):
        table = _drawable(table)
        if name in periods:
            _draw_cycle(ax, table, last, periods[name])
        else:
            if is_new and ax is not over_time[0]:
                ax.sharex(over_time[0])
            _draw_estimate(ax, table)
            ax.axvline(positions(ax, last)[0], **_GUIDE)
        label_values(ax, name)
    axes[0].set_title("Components" if transform == "none" else f"Components ({transform} scale)")
    return axes


def _draw_estimate(ax: Any, table: pd.DataFrame) -> None:
    _line(ax, table["mean"])
    _band(ax, table["lower"], table["upper"], alpha=0.25)
    label_time(ax, table.index)


def _draw_cycle(ax: Any, table: pd.DataFrame, last: pd.Index, period: float) -> None:
    """The latest cycle of the history. If that is a day, a week or a year, it is a whole one of the calendar's."""
    history = table[table.index <= last[0]]
    if history.index.nunique() <= period:
        _draw_estimate(ax, table)
        return
    calendar = calendar_of(history.index)
    steps = calendar.times(history.index) / calendar.length
    dates = local_dates(history.index)
    kind = _kind_of_cycle(period, calendar, np.ptp(_as_floats(history.index)) / np.ptp(steps))
    if dates is None or kind is None:
        _draw_estimate(ax, history[steps > steps[-1] - period])
        return
    _draw_estimate(ax, _with_breaks(history[_latest_full(dates.to_period(kind).asi8)]))
    locator, pattern = _CYCLES[kind]
    ax.xaxis.set_major_locator(locator())
    ax.xaxis.set_major_formatter(matplotlib.dates.DateFormatter(pattern))


def _kind_of_cycle(period: float, calendar: Calendar, days_a_step: float) -> str | None:
    """The key of `_CYCLES` for a season of so many steps, if it has one."""
    lengths = {"D": calendar.steps_per_day, "W": calendar.steps_per_week, "Y": DAYS_A_YEAR / days_a_step}
    return next((kind for kind, steps in lengths.items() if steps and abs(period / steps - 1) < _ROUGHLY), None)


def _latest_full(cycles: np.ndarray) -> np.ndarray:
    """Given the cycle of each row, which rows are in the latest one that has as many as most cycles have."""
    distinct, counts = np.unique(cycles, return_counts=True)
    return cycles == distinct[counts >= np.median(counts)][-1]


def diagnostics(checks: DatedDiagnostics, axes: Any) -> np.ndarray:
    """The residuals and the scores over time, above the residuals' correlations and quantiles."""
    axes = axes_of(axes, 2, 2, figsize=(9, 5.5))
    errors, scores, correlations, quantiles = axes
    _draw_errors(errors, scores, checks)
    residuals = checks.residuals.dropna().to_numpy()
    if len(residuals) >= 5 and np.ptp(residuals) > 0:
        _draw_correlations(correlations, residuals)
        quantiles.plot(*scipy.stats.probplot(residuals, fit=False), ".")
        quantiles.axline((0, 0), slope=1, **_GUIDE)
    correlations.set(title=f"Autocorrelation (Ljung-Box p = {checks.ljung_box.p_value:.2f})", xlabel="lag")
    quantiles.set(title=f"Quantiles (Jarque-Bera p = {checks.normality.p_value:.2f})", xlabel="standard normal")
    return axes


def _draw_errors(errors: Any, scores: Any, checks: DatedDiagnostics) -> None:
    index = checks.residuals.index
    width = _line_width(checks.residuals, 1)
    errors.plot(positions(errors, index), checks.residuals.to_numpy(), lw=width)
    errors.set_title("Standardised one-step errors")
    scores.plot(positions(scores, index), checks.outlier_scores.to_numpy(), ".", ms=4 * width, label="outlier")
    scores.plot(positions(scores, index), checks.break_scores.to_numpy(), lw=width, label="level break")
    scores.set_title("Auxiliary residuals")
    scores.legend(loc="upper right", ncols=2)
    for ax in (errors, scores):
        ax.axhline(NOTABLE, **_GUIDE)
        ax.axhline(-NOTABLE, **_GUIDE)
        label_time(ax, index)


def _draw_correlations(ax: Any, residuals: np.ndarray) -> None:
    lags = min(_LAGS, len(residuals) // 4)
    by_chance = 2 / np.sqrt(len(residuals))  # two standard errors of a correlation of white noise
    ax.bar(np.arange(1, lags + 1), autocorrelations(residuals, lags), width=0.4)
    ax.axhspan(-by_chance, by_chance, color="0.9", zorder=0)
