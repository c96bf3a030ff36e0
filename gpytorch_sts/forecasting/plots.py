"""Plots of a forecast, its components and its diagnostics."""

from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats

from ..models.diagnostics import NOTABLE, autocorrelations
from .checks import DatedDiagnostics

_GUIDE: Any = {"color": "0.5", "linewidth": 0.8, "linestyle": ":"}


def _along(index: pd.Index) -> np.ndarray:
    """Positions on the time axis. Dates are shown as their own clock reads."""
    if isinstance(index, pd.TimedeltaIndex):
        return (index / pd.Timedelta(days=1)).to_numpy()
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def _time_axis(ax: Any, index: pd.Index) -> None:
    if type(ax.xaxis.get_major_locator()) is matplotlib.dates.AutoDateLocator:  # not on axes that pandas has set up
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("days")


def _label(ax: Any, name: Any) -> None:
    ax.set_ylabel("" if name is None else str(name), parse_math=False, usetex=False)


def _axes(given: Any, rows: int, columns: int = 1, **options: Any) -> np.ndarray:
    if given is None:
        given = plt.subplots(rows, columns, layout="constrained", **options)[1]
    if np.size(given) != rows * columns:
        raise ValueError(f"axes must hold {rows * columns} matplotlib axes, not {np.size(given)}.")
    return np.ravel(given)


def _band(ax: Any, table: pd.DataFrame, labels: tuple[str | None, str | None] = (None, None)) -> None:
    table = table.sort_index(kind="stable").replace([np.inf, -np.inf], np.nan)
    times = _along(table.index)
    ax.plot(times, table["mean"].to_numpy(), color="C0", label=labels[0], marker="o" if len(times) == 1 else None)
    band = ax.vlines if len(times) == 1 else ax.fill_between
    band(times, table["lower"].to_numpy(), table["upper"].to_numpy(), color="C0", alpha=0.25, label=labels[1])
    _time_axis(ax, table.index)


def forecast(history: pd.Series, table: pd.DataFrame, level: float, ax: Any) -> Any:
    (ax,) = _axes(ax, 1, figsize=(8, 3.6))
    marker = "." if len(history) < 30 or history.hasnans else None
    ax.plot(_along(history.index), history.to_numpy(), color="0.2", lw=1, marker=marker, ms=2, label="observed")
    _band(ax, table, ("forecast", f"{level:g}% interval"))
    _label(ax, history.name)
    ax.legend(loc="best" if len(history) < 10_000 else "upper left")
    return ax


def components(panels: dict[str, pd.DataFrame], last: pd.Index, transform: str, axes: Any) -> np.ndarray:
    axes = _axes(axes, len(panels), figsize=(8, 0.6 + 1.6 * len(panels)), sharex=True)
    for ax, (name, table) in zip(axes, panels.items(), strict=True):
        _band(ax, table)
        ax.axvline(_along(last)[0], **_GUIDE)
        _label(ax, name)
    axes[0].set_title("Components" + f" ({transform} scale)" * (transform != "none"))
    return axes


def diagnostics(checks: DatedDiagnostics, axes: Any) -> np.ndarray:
    over_time, scores, correlations, quantiles = axes = _axes(axes, 2, 2, figsize=(9, 5.5))
    times, residuals = _along(checks.residuals.index), checks.residuals.dropna().to_numpy()
    over_time.plot(times, checks.residuals.to_numpy(), lw=1)
    scores.plot(times, checks.outlier_scores.to_numpy(), ".", ms=4, label="outlier")
    scores.plot(times, checks.break_scores.to_numpy(), lw=1, label="level break")
    scores.legend(loc="upper right", ncols=2)
    for ax, title in ((over_time, "Standardised one-step errors"), (scores, "Auxiliary residuals")):
        ax.axhline(NOTABLE, **_GUIDE)
        ax.axhline(-NOTABLE, **_GUIDE)
        ax.set_title(title)
        _time_axis(ax, checks.residuals.index)
    if len(residuals) >= 5 and np.ptp(residuals) > 0:
        lags = min(30, len(residuals) // 4)
        correlations.bar(np.arange(1, lags + 1), autocorrelations(residuals, lags), width=0.4)
        correlations.axhspan(-2 / len(residuals) ** 0.5, 2 / len(residuals) ** 0.5, color="0.9", zorder=0)
        quantiles.plot(*scipy.stats.probplot(residuals, fit=False), ".")
        quantiles.axline((0, 0), slope=1, **_GUIDE)
    correlations.set(title=f"Autocorrelation (Ljung-Box p = {checks.ljung_box.p_value:.2f})", xlabel="lag")
    quantiles.set(title=f"Quantiles (Jarque-Bera p = {checks.normality.p_value:.2f})", xlabel="standard normal")
    return axes
