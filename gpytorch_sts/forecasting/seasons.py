"""Which seasons a series gets, and which waves each of them has."""

import math
from typing import NamedTuple

import numpy as np

from .problem import Problem

_SHORTEST = 1.999
"""Steps in a season: two, with room for rounding."""
_CYCLES_FOR_FULL_CREDIT = 1.5
"""One cycle cannot be told from a trend. From there to this many, the prior of a season grows to its full size."""
_HARMONICS = (18, 10)
"""The most for the shortest season, and for each other one. The cost of the search grows with their square."""
_HARMONICS_WITH_PROFILE = (12, 1, 2)
"""For the day, the week and each other season, where a weekly profile holds the detail."""
SMOOTH_HARMONICS = 6
"""The profile holds the usual day's harmonics above these, so the search can do without them."""
_MOST_DAYS_IN_A_WEEK = 7
_FEWEST_STEPS_IN_A_DAY = 4
_HOURS = 24
_NEAR_A_DAY = 0.1
"""A cycle within this share of a day is modelled like a day."""
_FAR_BETTER = 0.25
"""It replaces the day if repeating it gives under this share of the error, which noise alone does not bring about."""
_DAYS_COMPARED = 7
_MOST_STEPS_COMPARED = 1440
"""In a day. The comparison costs the square of this."""


class Season(NamedTuple):
    name: str
    """Of its component."""
    period: float
    """In steps."""
    harmonics: tuple[int, ...]
    credit: float = 1.0
    """The share of the usual prior variance that it has."""


def _cycle_near_a_day(problem: Problem) -> float | None:
    """The length of a cycle that repeats far better than the day does: a tide, or a day that lacks one of its rows."""
    day = problem.steps_per_day
    if day is None or not _FEWEST_STEPS_IN_A_DAY <= day <= _MOST_STEPS_COMPARED or not _is_whole(day):
        return None
    count = _DAYS_COMPARED * round(day)
    y = problem.history.to_numpy()[-count:]
    times = problem.x[: len(problem.history), 0][-count:]
    if len(y) < count or (np.diff(times) != 1).any() or np.isnan(y).any():
        return None
    lags = range(math.ceil(day * (1 - _NEAR_A_DAY)), math.floor(day * (1 + _NEAR_A_DAY)) + 1)
    errors = {lag: np.abs(y[lag:] - y[:-lag]).mean() for lag in lags}
    best = min(errors, key=errors.__getitem__)
    return float(best) if errors[best] < _FAR_BETTER * errors[round(day)] else None


def _credits(problem: Problem, asked: list[float] | None) -> dict[float, float]:
    """The credit of each season, by its length as the user counts it."""
    if asked is None:
        cycle = _cycle_near_a_day(problem)
        if cycle is not None:
            return {cycle: 1.0}
        span = problem.x[len(problem.history) - 1, 0] + 1
        repeated = {length: (span / length - 1) / (_CYCLES_FOR_FULL_CREDIT - 1) for length in problem.seasons}
        return {length: min(share, 1.0) ** 2 for length, share in repeated.items() if share > 0}
    for length in asked:
        if length != 1 and _in_steps(problem, length) < _SHORTEST:
            raise ValueError(f"season_length={length:g} is under two steps of the index. For no season, pass 1.")
    return {length: 1.0 for length in asked if _in_steps(problem, length) >= _SHORTEST}


def _in_steps(problem: Problem, length: float) -> float:
    return length * (problem.season_unit / problem.length)


def _is_whole(number: float) -> bool:
    return math.isclose(number, round(number), rel_tol=1e-9)


def day_of(problem: Problem, periods: list[float]) -> float | None:
    """The shortest season, if it is a day. Without dates, a multiple of 24 steps is taken for one."""
    if not periods or periods[0] < _FEWEST_STEPS_IN_A_DAY:
        return None
    if problem.steps_per_day is not None:
        is_day = abs(periods[0] / problem.steps_per_day - 1) <= _NEAR_A_DAY
    else:
        is_day = not problem.seasons and _is_whole(periods[0] / _HOURS)
    return periods[0] if is_day else None


def days_in_week(day: float | None, periods: list[float]) -> int | None:
    """If the two shortest seasons are a day of whole steps and a week of whole days, the number of those days."""
    if day is None or len(periods) < 2:
        return None
    days = periods[1] / day
    if _is_whole(day) and _is_whole(days) and round(days) <= _MOST_DAYS_IN_A_WEEK:
        return round(days)
    return None


def _harmonics(period: float, most: int, shorter: list[Season]) -> tuple[int, ...]:
    """The first harmonics that whole steps can show, less those whose frequency a shorter season has."""
    taken = [harmonic / season.period for season in shorter for harmonic in season.harmonics]
    harmonics = range(1, max(1, min(int(period / 2 + 1e-9), most)) + 1)
    return tuple(j for j in harmonics if not any(math.isclose(j / period, frequency) for frequency in taken))


def choose_seasons(problem: Problem, asked: list[float] | None) -> tuple[Season, ...]:
    """Those asked for, or those of the calendar that the series covers more than once. The shortest comes first."""
    credits = _credits(problem, asked)
    periods = [_in_steps(problem, length) for length in credits]
    has_profile = days_in_week(day_of(problem, periods), periods) is not None
    limits = _HARMONICS_WITH_PROFILE if has_profile else _HARMONICS
    seasons: list[Season] = []
    for rank, (length, period) in enumerate(zip(credits, periods, strict=True)):
        name = "seasonal" if len(periods) == 1 else f"seasonal_{length:.6g}"
        harmonics = _harmonics(period, limits[min(rank, len(limits) - 1)], seasons)
        if harmonics:
            seasons.append(Season(name, period, harmonics, credits[length]))
    return tuple(seasons)
