"""What kind of values a series has: its bounds, its closed times, and the distribution of the rest."""

from typing import NamedTuple

import numpy as np

from .closures import FEWEST_ABOVE_ZERO, SMALL_COUNT, closures_of
from .family import Family
from .options import Options
from .problem import Problem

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
    can_stand_alone = others >= FEWEST_ABOVE_ZERO or values[values > 0].mean() > SMALL_COUNT
    return bool(can_stand_alone and next_to_zero < _GAP_ABOVE_ZERO * min(zeros, others))


def _are_small_counts(y: np.ndarray, family: Family) -> bool:
    """Half the mean square of a difference is the variance, at whichever lag leaves out most of the signal."""
    values = y[~np.isnan(y)]
    if len(values) < _FEWEST_COUNTS or not 0 < values.mean() <= SMALL_COUNT or not _are_whole(values):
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

    is_closed, stopped_for = closures_of(problem, [season.period for season in family.seasons])
    distribution, is_intermittent = _distribution(np.where(is_closed[: len(y)], np.nan, y), family, options)
    return Kind(bounds, is_closed, distribution, is_intermittent, 1 / (stopped_for + 2) if stopped_for else 1.0)
