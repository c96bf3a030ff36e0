"""Matplotlib axes for labels of any kind: dates, periods, durations or numbers."""

import datetime
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .calendars import local_dates


def axes_of(given: Any, rows: int, columns: int = 1, **options: Any) -> np.ndarray:
    """The given axes as a flat array, or else those of a new figure."""
    if given is None:
        given = plt.subplots(rows, columns, layout="constrained", **options)[1]
    if np.size(given) != rows * columns:
        raise ValueError(f"axes must hold {rows * columns} matplotlib axes, not {np.size(given)}.")
    return np.ravel(given)


def positions(ax: Any, index: pd.Index) -> np.ndarray:
    """Where labels lie along the axis. Dates are shown as their own clock reads, and durations in days.

    Axes on which pandas has drawn have units of their own, and the labels are put in those.
    """
    if isinstance(index, pd.TimedeltaIndex):
        if _is_of_pandas(ax):
            return index.as_unit("ns").asi8 * _duration_scale(ax)
        return (index / pd.Timedelta(days=1)).to_numpy()
    dates = local_dates(index)
    if dates is None:
        return index.to_numpy()
    if isinstance(ax.xaxis.get_units(), datetime.tzinfo) and getattr(index, "tz", None):
        dates = index.tz_convert(None)  # such an axis counts in UTC, and shows its zone
    if ax.xaxis.have_units():
        return np.asarray(ax.xaxis.convert_units(dates if _is_of_pandas(ax) else dates.to_numpy()))
    return dates.to_numpy()


def _is_of_pandas(ax: Any) -> bool:
    return type(ax.xaxis.get_major_formatter()).__module__.startswith("pandas")


def _duration_scale(ax: Any) -> float:
    """Of the ticks of pandas' axis of durations, in a nanosecond."""
    unit = getattr(ax.xaxis.get_major_formatter(), "unit", "ns")
    return 1 / pd.Timedelta(1, unit).value


def label_time(ax: Any, index: pd.Index) -> None:
    """Short labels for the ticks, unless pandas has set up its own."""
    if _is_of_pandas(ax):
        return
    locator = ax.xaxis.get_major_locator()
    if type(locator) is matplotlib.dates.AutoDateLocator:
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz=locator.tz))
    elif isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("days")


def label_values(ax: Any, name: Any) -> None:
    """A name is shown as it is, even with dollar signs."""
    ax.set_ylabel("" if name is None else str(name), parse_math=False, usetex=False)


def show_until(ax: Any, position: Any) -> None:
    """Widen an axis whose limits pandas has fixed."""
    if not ax.get_autoscalex_on() and _is_of_pandas(ax):
        ax.set_xlim(right=max(ax.get_xlim()[1], ax.xaxis.convert_units(position)))
