"""The family of models that `forecast` averages over.

A member is a damped trend with drift, seasons, an autoregression, regressors, holidays and noise, on times counted in
steps. All its variances are multiples of one scale, so a member is a short vector of log ratios. A component that the
data do not need gets a small ratio: simpler structures are members too.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..processes.component import Component
from ..processes.process import Process
from . import components, priors
from .inputs import Inputs
from .priors import Prior
from .problem import Problem
from .seasons import Season, choose_seasons, day_of, days_in_week

Parameters = dict[str, np.ndarray]
"""Values by names such as `"trend.level_variance"`, each shaped `(series, members)` or `(members,)`."""

TREND = "trend"
HOLIDAYS = "holidays"
_AUTOREGRESSION = "autoregressive"
_WIDE = 1e7
"""The variance of the first level and of the coefficients, which the data alone should settle."""
_HEAVY_TAILS = 0.04
"""The share of z³ in a coordinate. It leaves room for very clean series, whose ratios are extreme."""
_LARGEST_LOG = 25.0
"""Beyond this, the filter would lose too many digits."""
_PASSING_HARMONICS = 3


class Family(NamedTuple):
    """The structure that all members share. Series with equal families can be searched in one batch."""

    seasons: tuple[Season, ...]
    cycle: float = 1.0
    """The steps in the calendar's shortest season, whether or not it is modelled. It sets the pace of the trend."""
    is_daily: bool = False
    day: float | None = None
    """The steps in a day, if the shortest season is one."""
    regressors: tuple[str, ...] = ()
    is_unseen: tuple[bool, ...] = ()
    holiday_kinds: tuple[str, ...] = ()
    """These two are as in `Inputs`."""

    @classmethod
    def of(cls, problem: Problem, season_length: list[float] | None) -> "Family":
        """The family of a problem, as yet without regressors and holidays."""
        seasons = choose_seasons(problem, season_length)
        periods = [season.period for season in seasons]
        cycles = periods or (list(problem.seasons) if season_length is None else [])
        is_weekly_cycle = periods[:1] == [7] and not problem.seasons
        is_daily = problem.steps_per_day == 1 or is_weekly_cycle
        return cls(seasons, min(cycles, default=1.0), is_daily, day_of(problem, periods))

    def reading(self, names: list[str], inputs: Inputs) -> "Family":
        """The same on these inputs, whose regressors have these names."""
        return self._replace(regressors=tuple(names), is_unseen=inputs.is_unseen, holiday_kinds=inputs.holiday_kinds)

    @property
    def days_in_week(self) -> int | None:
        """None unless the series has a weekly profile."""
        return days_in_week(self.day, [season.period for season in self.seasons])

    @property
    def states(self) -> int:
        """About how many a member has."""
        harmonics = sum(len(season.harmonics) for season in self.seasons) + bool(self.day) * _PASSING_HARMONICS
        return 4 + 2 * harmonics + len(self.regressors) + len(self.holiday_kinds)

    def describe(self) -> str:
        parts = ["damped trend with drift"]
        parts += [f"season of {season.period:.6g} ({len(season.harmonics)} harmonics)" for season in self.seasons]
        parts += ["weekly profile"] * (self.days_in_week is not None)
        parts += ["two AR(1) terms" if self.day else "AR(1)"]
        parts += [f"regression on {name}" for name in self.regressors]
        parts += [HOLIDAYS] * bool(self.holiday_kinds)
        return " + ".join([*parts, "noise"])

    # From coordinates to parameters

    def prior(self) -> Prior:
        if self.day:
            prior = priors.within_days(self.day)
        else:
            prior = dict(priors.daily() if self.is_daily else priors.slow(self.cycle))
        for rank, season in enumerate(self.seasons):
            prior |= {f"season {rank} {name}": entry for name, entry in self._prior_of(season).items()}
        return prior | (priors.HOLIDAYS if self.holiday_kinds else {})

    def _prior_of(self, season: Season) -> Prior:
        if self.day:
            return priors.season_within_days(self.day, season.period)
        return priors.daily_season(season.period) if self.is_daily else priors.slow_season(self.cycle, season.period)

    def parameters(self, ratios: dict[str, np.ndarray]) -> Parameters:
        """The members with these values of the prior's quantities, at a common scale of one."""
        one = np.ones_like(ratios["slope variance"])
        parameters = {
            "trend.initial_level_variance": _WIDE * one,
            "trend.initial_slope_variance": ratios["slope variance"],  # the slope starts stationary
            "trend.slope_variance": 2 * ratios["slope variance"] / ratios["slope memory"],
            "trend.decay": 1 / ratios["slope memory"],
            "trend.drift_variance": ratios["drift variance"],
            "autoregression.decay": 1 / ratios["autoregressive memory"],
            "regression.variance": _WIDE * one,
        }
        parameters |= _within_days(ratios) if self.day else _over_days(ratios)
        for rank, season in enumerate(self.seasons):
            parameters[f"season {rank}.roll_off"] = ratios[f"season {rank} roll-off"]
            parameters[f"season {rank}.initial_variance"] = season.credit * ratios[f"season {rank} variance"]
            parameters[f"season {rank}.seasonal_variance"] = season.credit * ratios[f"season {rank} walk"]
        for name in priors.HOLIDAYS.keys() & ratios.keys():
            parameters[name.replace(" variance", ".variance")] = ratios[name]
        return parameters

    # From parameters to a process

    def process(self, parameters: Parameters) -> Process:
        """The members as a batch of processes on the columns of `Inputs`. Noise is no part of them."""

        def part(name: str, component: Component, role: str, columns: tuple[int, ...] = (0,)) -> Process:
            return Process.of(component, columns, values_of(role, parameters), name)

        parts = [part(TREND, components.DriftingTrend(), "trend")]
        for rank, season in enumerate(self.seasons):
            parts.append(part(season.name, components.TaperedSeason(season.period, season.harmonics), f"season {rank}"))
            if self.day and rank == 0:
                passing = components.PassingShape(self.day, season.harmonics[:_PASSING_HARMONICS])
                parts.append(part(season.name, passing, "passing"))
        parts.append(part(_AUTOREGRESSION, components.Autoregression(), "autoregression"))
        if self.day:
            parts.append(part(_AUTOREGRESSION, components.Autoregression("lasting"), "lasting"))
        for kind in dict.fromkeys(self.holiday_kinds):
            first = 1 + len(self.regressors)
            columns = tuple(column for column, other in enumerate(self.holiday_kinds, first) if other == kind)
            parts.append(part(HOLIDAYS, components.Effects(kind), f"{kind} holiday", columns))

        process = Process(tuple(term for one in parts for term in one.terms))
        for column, (name, is_unseen) in enumerate(zip(self.regressors, self.is_unseen, strict=True), 1):
            process = process.plus(part(name, components.Effects(), "unseen" if is_unseen else "regression", (column,)))
        return process


def _over_days(ratios: dict[str, np.ndarray]) -> Parameters:
    walk = 1 / (1 + ratios["noise over walk"])
    return {
        "noise.variance": walk * ratios["noise over walk"],
        "trend.level_variance": walk,
        "autoregression.variance": ratios["autoregressive variance"],
    }


def _within_days(ratios: dict[str, np.ndarray]) -> Parameters:
    autoregressive = 1 / (1 + ratios["noise over autoregression"])
    return {
        "noise.variance": autoregressive * ratios["noise over autoregression"],
        "trend.level_variance": ratios["walk"],
        "autoregression.variance": autoregressive,
        "lasting.variance": ratios["lasting variance"],
        "lasting.decay": 1 / ratios["lasting memory"],
        "passing.variance": ratios["passing variance"],
        "passing.decay": 1 / ratios["passing memory"],
        "passing.roll_off": ratios["passing roll-off"],
    }


def dimension_of(prior: Prior) -> int:
    """The number of quantities that are not fixed."""
    return sum(spread > 0 for _, spread in prior.values())


def ratios_at(prior: Prior, coordinates: np.ndarray) -> dict[str, np.ndarray]:
    """The prior's quantities at standard normal `coordinates (..., dimension)`."""
    stretched = iter(np.moveaxis(coordinates * (1 + _HEAVY_TAILS * coordinates * coordinates), -1, 0))
    ratios = {}
    for name, (centre, spread) in prior.items():
        if spread > 0:
            ratios[name] = np.exp(np.clip(centre + spread * next(stretched), -_LARGEST_LOG, _LARGEST_LOG))
        else:
            ratios[name] = np.full(coordinates.shape[:-1], math.exp(centre))
    return ratios


def scaled(parameters: Parameters, scale: np.ndarray) -> Parameters:
    """The members with all their variances multiplied by `scale`."""
    return {name: value * scale if name.endswith("variance") else value for name, value in parameters.items()}


def values_of(role: str, parameters: Parameters) -> dict[str, torch.Tensor]:
    """The parameters of one component, by their short names, as tensors `(*batch, 1)`."""
    prefix = f"{role}."
    names = [name for name in parameters if name.startswith(prefix)]
    return {name.removeprefix(prefix): torch.from_numpy(parameters[name][..., None]) for name in names}
