"""What kind of values a series has: its bounds, its closed times, and the distribution of the rest."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .family import Family
from .options import Options
from .problem import Problem

_COINCIDENCE = 0.02
"""Times that are always zero count as closed if luck would give that with less than this probability."""
_COINCIDENCE_OF_A_SPELL = 1e-4
"""Likewise for a run of zeros. It is far lower, since slow stretches make long runs more common than luck does."""
_SHORTEST_SPELL = 4
_MOST_ZEROS_BETWEEN_SPELLS = 0.2
"""With a larger share, the series is intermittent, and long runs are a part of that."""
_FEWEST_ABOVE_ZERO = 8
"""Fewer values than this show neither a habit of being above zero, nor how large they are by themselves."""
_SMALL_COUNT = 10.0
"""Up to this mean, counts are too coarse for a normal distribution under any transform."""
_FEWEST_COUNTS = 6
"""Fewer whole numbers than this do not show whether they are counts."""
_LEAST_DISPERSION = 0.4
"""Counts have a variance of at least their mean. Whole numbers far steadier than that are something else."""
_FEWEST_ONES = 20
"""Counts would seldom have this many ones without a two."""
_FREQUENT_ZEROS = 0.05
_FEWEST_ZEROS = 3
"""Zeros are modelled apart if they are both this share and this many. Rarer ones are values, or outliers."""
_NEXT_TO_ZERO = 2
_GAP_ABOVE_ZERO = 0.15
"""Zeros stand apart from other whole numbers if ones and twos are under this share of the zeros, and of the rest."""


class Kind(NamedTuple):
    bounds: tuple[float, float]
    is_closed: np.ndarray
    """`(N + H,)`: where the value is zero for certain."""
    distribution: str
    """Of the other values."""
    is_intermittent: bool
    """Whether one model says if a value is zero, and another how large it is if not."""
    reopening: float = 1.0
    """The chance that the series comes back, if it ends in a spell of n zeros: 1 / (n + 2), by Laplace's rule."""


def bounds_of(y: np.ndarray, asked: tuple[float, float] | None, implied: bool = True) -> tuple[float, float]:
    """The user's bounds. If there are none, a series that was never negative is `implied` to stay so."""
    least = np.nanmin(y)
    most = np.nanmax(y)
    if asked is None:
        return (0.0 if implied and least >= 0 else -np.inf), np.inf
    low, high = asked
    if least < low or most > high:
        outside = least if least < low else most
        raise ValueError(f"y has the value {outside:g}, outside bounds={asked}. Widen the bounds, or correct y.")
    if implied and low == -np.inf and high < np.inf and least >= 0:
        return 0.0, high
    return low, high


def _groupings(problem: Problem, family: Family) -> Iterator[tuple[np.ndarray, int]]:
    """Ways to group the rows, as a number for each, or −1 for none; and how many zeros it takes to close a group."""
    steps = np.rint(problem.x[:, 0] / problem.length).astype(np.int64)
    for season in family.seasons:
        if math.isclose(season.period, round(season.period)):
            yield steps % round(season.period), 2
    for column in problem.x[:, 1:].T:
        if np.isin(column[~np.isnan(column)], (0, 1)).all():
            yield np.nan_to_num(column, nan=-1).astype(np.int64), 2
    holidays = problem.holidays
    if holidays is not None and holidays.days_off.any():
        yield np.where(holidays.days_off, 0, -1), 2
        yield np.where(holidays.days_off, holidays.columns[:, holidays.offsets == 0].argmax(1), -1), 1


def closed_rows(problem: Problem, family: Family, y: np.ndarray) -> np.ndarray:
    """The rows of each group, such as Sundays or a holiday, that has been zero too regularly for luck."""
    is_closed = np.zeros(len(problem.x), bool)
    if not (y == 0).any() or not (y > 0).any():
        return is_closed
    for groups, fewest in _groupings(problem, family):
        is_open = ~np.isnan(y) & ~is_closed[: len(y)]
        group = groups[: len(y)][is_open] + 1
        counts = np.bincount(group, minlength=groups.max() + 2)
        zeros = np.bincount(group, y[is_open] == 0, len(counts))
        is_always_zero = (zeros == counts) & (counts >= fewest)
        is_always_zero[0] = False
        usual_rate = (zeros[~is_always_zero].sum() + 0.5) / (counts[~is_always_zero].sum() + 1)
        coincidence = usual_rate**counts * np.count_nonzero(counts[1:])
        is_closed |= (is_always_zero & (coincidence < _COINCIDENCE))[groups + 1]
    return is_closed


def spells_of_zeros(y: np.ndarray) -> np.ndarray:
    """`(N,)`: the rows of each run of zeros that is too long for luck, as before a launch or after a withdrawal.

    The longest runs are set aside first, and are judged by the share of zeros among all the values that are left.
    """
    rows = np.flatnonzero(~np.isnan(y))
    is_zero = y[rows] == 0
    edges = np.flatnonzero(np.diff(is_zero, prepend=False, append=False))
    runs = sorted(zip(edges[::2], edges[1::2], strict=True), key=lambda run: run[0] - run[1])
    lengths = np.array([stop - start for start, stop in runs], int)
    set_aside = lengths.cumsum()
    usual_rate = (is_zero.sum() - set_aside + 1) / (len(rows) - set_aside + 2)
    is_too_long = (usual_rate**lengths * len(rows) < _COINCIDENCE_OF_A_SPELL) & (lengths >= _SHORTEST_SPELL)
    is_too_long &= usual_rate < _MOST_ZEROS_BETWEEN_SPELLS
    in_spell = np.zeros(len(y), bool)
    if is_too_long.any() and np.count_nonzero(~is_zero) >= _FEWEST_ABOVE_ZERO:
        for start, stop in runs[: np.flatnonzero(is_too_long)[-1] + 1]:
            in_spell[rows[start:stop]] = True
    return in_spell


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.rint(values)).all())


def _zeros_stand_apart(values: np.ndarray) -> bool:
    zeros = np.count_nonzero(values == 0)
    others = len(values) - zeros
    if not others or zeros < max(_FEWEST_ZEROS, _FREQUENT_ZEROS * len(values)):
        return False
    if not _are_whole(values):
        return True
    next_to_zero = np.count_nonzero(values <= _NEXT_TO_ZERO) - zeros
    can_stand_alone = others >= _FEWEST_ABOVE_ZERO or values.mean() > _SMALL_COUNT
    return bool(can_stand_alone and next_to_zero < _GAP_ABOVE_ZERO * min(zeros, others))


def _are_small_counts(y: np.ndarray, family: Family) -> bool:
    """Half the mean square of a difference is the variance, at whichever lag leaves out most of the signal."""
    values = y[~np.isnan(y)]
    if len(values) < _FEWEST_COUNTS or not 0 < values.mean() <= _SMALL_COUNT or not _are_whole(values):
        return False
    differences = [np.diff(values)]
    for lag in (round(season.period) for season in family.seasons):
        seasonal = y[lag:] - y[:-lag]
        differences.append(seasonal[~np.isnan(seasonal)])
    variance = min(np.mean(one**2) / 2 for one in differences if len(one) >= _FEWEST_COUNTS - 1)
    is_mostly_zero = np.count_nonzero(values) < len(values) / 2
    return bool(variance >= _LEAST_DISPERSION * values.mean() or (is_mostly_zero and variance > 0))


def require_support(y: np.ndarray, options: Options) -> None:
    """Refuse values, or a transform, that the distribution which was asked for cannot have."""
    name = options.distribution
    if name in ("auto", "normal"):
        return
    if options.transform not in ("auto", "log"):
        raise ValueError(
            f"distribution={name!r} models the log of the mean. Leave out transform={options.transform!r}."
        )
    values = y[~np.isnan(y)]
    if values.min() < 0:
        raise ValueError(f"distribution={name!r} has no negative values, but y has {values.min():g}. Use 'normal'.")
    if name == "gamma" and values.max() == 0:
        raise ValueError("distribution='gamma' needs a value above zero, but y has none. Use 'auto'.")
    if name != "gamma" and not _are_whole(values):
        fraction = values[values != np.rint(values)][0]
        raise ValueError(f"distribution={name!r} is for counts, but y has {fraction:g}. Use 'gamma' or 'auto'.")


def _distribution(y: np.ndarray, family: Family, options: Options) -> tuple[str, bool]:
    """Of the values at open times, and whether they are intermittent."""
    values = y[~np.isnan(y)]
    if options.distribution != "auto":
        return options.distribution, options.distribution == "gamma" and bool(values.min() == 0)
    if options.transform != "auto":
        return "normal", False
    if _zeros_stand_apart(values):
        return "normal", True
    if np.isin(values, (0, 1)).all() and values.sum() >= _FEWEST_ONES and values.min() == 0:
        return "binomial", False
    if _are_small_counts(y, family):
        return "negative binomial", False
    return "normal", False


def kind_of(problem: Problem, family: Family, options: Options) -> Kind:
    y = problem.history.to_numpy()
    bounds = bounds_of(y, options.bounds)
    require_support(y, options)
    if np.nanmin(y) < 0 or options.distribution == "normal":
        return Kind(bounds, np.zeros(len(problem.x), bool), "normal", False)

    is_closed = closed_rows(problem, family, y)
    y = np.where(is_closed[: len(y)], np.nan, y)
    in_spell = spells_of_zeros(y)
    latest_zeros = np.argmin(in_spell[~np.isnan(y)][::-1])
    is_closed[: len(y)] |= in_spell
    distribution, is_intermittent = _distribution(np.where(in_spell, np.nan, y), family, options)
    return Kind(bounds, is_closed, distribution, is_intermittent, 1 / (latest_zeros + 2) if latest_zeros else 1.0)
