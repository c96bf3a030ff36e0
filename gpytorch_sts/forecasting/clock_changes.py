"""Whether the day of a series keeps to the sun, as temperature does, or to the local clock, as traffic does."""

import numpy as np
import pandas as pd

from .problem import Problem

_LAGS_IN_DAYS = (1, 7)
_BETTER = 0.9
"""The clock wins if repeating by it gives under this share of the error. Where they are close, it hardly matters."""


def _error_of_repeating(y: np.ndarray, times: np.ndarray, shifts: np.ndarray, day: float) -> float:
    """The mean absolute change from a day and a week earlier, across a change of the clock. NaN if too few."""
    changes = []
    for lag in _LAGS_IN_DAYS:
        earlier = np.searchsorted(times, times - lag * day)
        is_pair = (times[earlier] == times - lag * day) & (shifts[earlier] != shifts)
        changes.append(np.abs(y - y[earlier])[is_pair])
    pooled = np.concatenate(changes)
    return float(pooled.mean()) if len(pooled) >= day / 2 else np.nan


def on_its_own_clock(problem: Problem) -> Problem:
    """Steps of absolute time, counted on the local clock instead if the history has followed that through a change.

    A lost hour is then a gap, and time stands still in a repeated one.
    """
    day = problem.steps_per_day
    if getattr(problem.history.index, "tz", None) is None or day is None or day <= 1:
        return problem
    labels = problem.labels
    absolute = problem.x[:, 0]
    local = np.asarray((labels.tz_localize(None) - labels[0].tz_localize(None)) / (pd.Timedelta(days=1) / day))
    elapsed = np.asarray((labels - labels[0]) / (pd.Timedelta(days=1) / day))
    shifts = np.round(local - elapsed, 6)
    count = len(problem.history)
    is_absolute = np.allclose(absolute[:count], elapsed[:count], rtol=0, atol=1e-3)
    if not is_absolute or not shifts[:count].any() or (shifts % 1).any():
        return problem

    on_the_clock = absolute + shifts
    on_the_clock[:count] = np.maximum.accumulate(on_the_clock[:count])
    on_the_clock[count:] = np.maximum(on_the_clock[count:], on_the_clock[count - 1])
    rows = np.flatnonzero(problem.history.notna())
    y = problem.history.to_numpy()[rows]
    by_the_sun = _error_of_repeating(y, absolute[rows], shifts[rows], day)
    by_the_clock = _error_of_repeating(y, on_the_clock[rows], shifts[rows], day)
    if not by_the_clock < _BETTER * by_the_sun:
        return problem
    x = np.column_stack([on_the_clock, problem.x[:, 1:]])
    return problem._replace(x=x, step=f"{problem.step}, on the local clock")
