"""The columns that the automatic model reads: the time in steps, the regressors, and the holidays."""

from typing import NamedTuple

import numpy as np

from .problem import Problem
from .transforms import Transform

_SATURDAY = 5
_SUNDAY = 6
_UNSEEN_EFFECT = 0.25
"""A share of the level. A promotion or a strike commonly moves a series by about this much."""


class Inputs(NamedTuple):
    x: np.ndarray
    """`(N + H, columns)`."""
    spreads: np.ndarray
    """What the time and each regressor were divided by."""
    is_unseen: tuple[bool, ...]
    """For each regressor, whether it varies, but never among the observations."""
    holiday_kinds: tuple[str, ...]
    """For each column after the regressors, `"shared"`, `"own"` or `"nearby"`. Those of a kind are shrunk alike."""


def inputs_of(problem: Problem, y: np.ndarray) -> Inputs:
    """Regressors are measured from their means at the observations `y`, in standard deviations."""
    regressors = problem.x[:, 1:]
    seen = regressors[: len(y)][~np.isnan(y)]
    departures = np.nan_to_num(regressors - seen.mean(0))
    is_constant = np.ptp(seen, axis=0) == 0
    largest = np.abs(np.nan_to_num(regressors - seen[0])).max(0)
    is_unseen = is_constant & (largest > 0)
    spreads = np.where(is_constant, np.where(is_unseen, largest, 1.0), seen.std(0))
    holidays, kinds = holiday_columns(problem)
    x = np.column_stack([problem.x[:, 0] / problem.length, departures / spreads, holidays])
    return Inputs(x, np.append(problem.length, spreads), tuple(is_unseen.tolist()), kinds)


def require_known_effects(problem: Problem) -> None:
    """Refuse a regressor that first changes in the horizon, unless it is an event: zero until then."""
    count = len(problem.history)
    seen = problem.x[:count][problem.history.notna().to_numpy(), 1:]
    first_changes = (np.ptp(seen, axis=0) == 0) & (problem.x[count:, 1:] != seen[0]).any(0)
    for column in np.flatnonzero(first_changes & ~problem.new_events):
        name = problem.regressors[column]
        raise ValueError(f"The regressor {name!r} never varies with y, so its effect is unknown. Drop it.")


def unseen_deviation(y: np.ndarray, transform: Transform) -> float:
    """The prior deviation of an effect that has never been seen, on the scale of the transform."""
    level = np.nanmedian(y)
    return float(max(_UNSEEN_EFFECT * abs(level) * transform.slope(level), np.nanstd(transform(y))))


def holiday_columns(problem: Problem) -> tuple[np.ndarray, tuple[str, ...]]:
    """A holiday's effect is what all holidays share, plus a part of its own. So a rare one borrows from the others."""
    holidays = problem.holidays
    if holidays is None:
        return np.empty((len(problem.x), 0)), ()
    on_the_day = holidays.columns[:, holidays.offsets == 0].sum(1)
    shared = [on_the_day]
    weekdays = problem.weekdays
    if problem.steps_per_day is not None and problem.steps_per_day >= 1 and weekdays is not None:
        is_off = holidays.days_off
        is_working = weekdays < _SATURDAY
        is_before = holidays.columns[:, holidays.offsets == -1].any(1) & ~is_off
        is_after = holidays.columns[:, holidays.offsets == 1].any(1) & ~is_off
        shared = [is_off & is_working, is_off & (weekdays == _SATURDAY), is_off & (weekdays == _SUNDAY)]
        shared += [is_before & is_working, is_after & is_working]
        if problem.steps_per_day > 1:
            shared.append(is_off * is_working * _shape_of_a_day_off(problem, weekdays))
    kinds = ["shared"] * len(shared) + ["own" if offset == 0 else "nearby" for offset in holidays.offsets]
    return np.column_stack([*shared, holidays.columns]).astype(float), tuple(kinds)


def _shape_of_a_day_off(problem: Problem, weekdays: np.ndarray) -> np.ndarray:
    """At each row's time of day, how a Sunday differs from a working day, with a root mean square of one."""
    count = len(problem.history)
    slots = np.unique(np.asarray(problem.times_of_day), return_inverse=True)[1]
    ranks = problem.history.rank(pct=True).to_numpy()  # which are the same under every transform

    def usual(is_day: np.ndarray) -> np.ndarray:
        rows = is_day[:count] & ~np.isnan(ranks)
        totals = np.bincount(slots[:count][rows], ranks[rows], slots.max() + 1)
        counts = np.bincount(slots[:count][rows], minlength=slots.max() + 1)
        return np.divide(totals, counts, out=np.full(len(totals), np.nan), where=counts > 0)

    difference = np.nan_to_num(usual(weekdays == _SUNDAY) - usual(weekdays < _SATURDAY))
    return difference[slots] / (np.sqrt(np.mean(difference**2)) or 1.0)
