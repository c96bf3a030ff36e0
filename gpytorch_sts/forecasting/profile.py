"""The weekly profile: how each time of day differs from one day of the week to the next, at full resolution.

A week of half hours would take 336 states in one model. Instead, each time of day is a daily series of its own, with a
level, a passing disturbance and a weekly season. These small models share their parameters, and run as one batch. The
family then models what the profile leaves.

The profile at a row never rests on that row's own week. So what it leaves in the history is as large as what it will
leave in the horizon, and the intervals allow for its error.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from ..processes.process import Process
from .components import Autoregression, TaperedSeason
from .estimates import Estimate
from .family import Family, dimension_of, ratios_at
from .sampling import explore, normalised
from .seasons import SMOOTH_HARMONICS

Ratios = dict[str, np.ndarray]

_PRIOR = {
    "walk": (-2.0, 2.5),
    "weekly variance": (-0.5, 2.5),
    "weekly walk": (-7.0, 2.5),
    "disturbance": (-1.0, 1.5),
}
"""Variances, relative to the noise."""
_LEVEL_DECAY = 1e-6
"""The level is an autoregression this slow, which is a walk from a wide start."""
_DISTURBANCE_DECAY = 0.5
"""A spell of weather lasts about two days."""
_ROLL_OFF = 0.5
_SEARCHED_WEEKS = 8
_SEARCHED_SLOTS = 12
"""Neighbouring times of day say much the same, so this many of them choose the parameters."""
_TRUST = 0.2
"""The power of their likelihood, which is low because even these are far from independent."""
_ROUNDS = 2
_FOLDS = 8
"""Every eighth week is left out at a time."""
_USUAL_ERRORS = 2.0
"""A day that is further off than this many robust deviations, such as a holiday, counts for less."""
_REWEIGHTINGS = 2
_MEDIAN_OF_NORMAL_SIZES = 0.6745
_SMOOTHING_WIDTHS = (1 / 96, 1 / 48, 1 / 24, 1 / 12, 1 / 6)
"""In days: the deviations of the Gaussian filters that are tried."""
_DAYS_FOR_DETAIL = 28
_SWEEPS = 4
"""Of fitting a level to each day and a value to each slot in turn. Only days with gaps need more than one."""
_WEEK = "week"


class Profile(NamedTuple):
    """Both are given at every row of the history and the horizon."""

    daily: np.ndarray
    """The detail of the usual day that is too sharp for the harmonics of the daily season."""
    weekly: Estimate
    """It adds up to zero over the days of a week, so it shares no frequency with the daily season."""

    @property
    def total(self) -> np.ndarray:
        return self.daily + self.weekly.mean


class _Table(NamedTuple):
    """A series with a row for each time of day and a column for each day that has an observation."""

    values: np.ndarray
    """`(slots, days)`, in standard deviations from the mean."""
    days: np.ndarray
    spread: float

    @classmethod
    def of(cls, times: np.ndarray, z: np.ndarray, slots: int) -> "_Table":
        is_observed = ~np.isnan(z)
        day, slot = np.divmod(np.rint(times[is_observed]).astype(np.int64), slots)
        days, column = np.unique(day, return_inverse=True)
        spread = float(np.nanstd(z)) or 1.0
        values = np.full((slots, len(days)), np.nan)
        values[slot, column] = (z[is_observed] - np.nanmean(z)) / spread
        return cls(values, days, spread)


def _observe(ratios: Ratios, week: int, days: np.ndarray, values: np.ndarray) -> ObservedProcess:
    def tensor(value: np.ndarray | float) -> torch.Tensor:
        return torch.from_numpy(np.asarray(value, float)[..., None])

    level = {"variance": tensor(ratios["walk"] / (2 * _LEVEL_DECAY)), "decay": tensor(_LEVEL_DECAY)}
    disturbance = {"variance": tensor(ratios["disturbance"]), "decay": tensor(_DISTURBANCE_DECAY)}
    season = {
        "initial_variance": tensor(ratios["weekly variance"]),
        "seasonal_variance": tensor(ratios["weekly walk"]),
        "roll_off": tensor(_ROLL_OFF),
    }
    process = Process.of(TaperedSeason(week, tuple(range(1, week // 2 + 1))), (0,), season, _WEEK)
    process = process.plus(Process.of(Autoregression(), (0,), level, "level"))
    process = process.plus(Process.of(Autoregression(), (0,), disturbance, "disturbance"))
    x = torch.from_numpy(days[:, None].astype(float))
    return ObservedProcess(process, Observations(x, torch.from_numpy(values), tensor(0.0), tensor(1.0)))


def profile_ratios(family: Family, times: np.ndarray, z: np.ndarray) -> Ratios | None:
    """The posterior centre of the shared parameters, given `z (N,)` at `times (N,)`. Each slot has its own scale."""
    week = family.days_in_week
    if family.day is None or week is None:
        return None
    table = _Table.of(times, z, round(family.day))
    recent = slice(-_SEARCHED_WEEKS * week, None)
    values = table.values[:, recent]
    values = values[(~np.isnan(values)).sum(1) > 1]
    values = np.ascontiguousarray(values[:: max(1, len(values) // _SEARCHED_SLOTS), None, :])
    days = table.days[recent] - table.days[recent][0]
    if not len(values):
        return ratios_at(_PRIOR, np.zeros(dimension_of(_PRIOR)))

    def log_likelihood(_: list[int], points: np.ndarray) -> np.ndarray:
        density = _observe(ratios_at(_PRIOR, points[0]), week, days, values).density()
        freedom = density.observations - 1
        scale = density.squares[..., 0] / freedom + 1e-12  # a slot may be constant
        return -0.5 * _TRUST * (density.logdet + freedom * scale.log()).sum(0).numpy()[None, :, None]

    (sample,) = explore(log_likelihood, 1, dimension_of(_PRIOR), _ROUNDS)
    return ratios_at(_PRIOR, normalised(sample.log_weights[:, 0]) @ sample.points)


def _robust(observed: ObservedProcess) -> tuple[ObservedProcess, np.ndarray]:
    """The same with more noise on unusual days, and the scale of each slot's variances, `(slots, 1)`."""
    usual_variance = None
    for _ in range(_REWEIGHTINGS):
        left_out = observed.leave_one_out()
        errors = left_out.error.abs()
        usual_variance = usual_variance or float(left_out.variance.nanmedian().nan_to_num(1.0))
        deviation = errors.nanmedian(1, keepdim=True).values.nan_to_num().numpy() / _MEDIAN_OF_NORMAL_SIZES
        excess = np.nan_to_num(errors.numpy() / (_USUAL_ERRORS * deviation + 1e-6)) ** 2 - 1
        observed = observed.with_observations(noise=torch.from_numpy(1 + usual_variance * np.maximum(excess, 0)))
    return observed, deviation**2 / usual_variance


def _cross_fitted(observed: ObservedProcess, table: _Table, week: int) -> tuple[np.ndarray, np.ndarray]:
    """The weekly season's mean and variance, `(slots, days + 2 weeks)`. Each day's own week is left out."""
    end = table.days[-1] + 1
    days = np.append(table.days, end + np.arange(2 * week))
    folds = np.where(days < end, (days - end) // week % _FOLDS, _FOLDS)
    mean = np.empty((len(table.values), len(days)))
    variance = np.empty_like(mean)
    for fold in np.unique(folds):
        is_left_out = folds == fold
        others = torch.from_numpy(np.where(is_left_out[: len(table.days)], np.nan, table.values))
        x = torch.from_numpy(days[is_left_out, None].astype(float))
        moments = observed.with_observations(y=others).at(x, _WEEK).moments()
        mean[:, is_left_out] = moments.mean.numpy()[..., 0]
        variance[:, is_left_out] = moments.variance.numpy()[..., 0]
    return mean, variance


def _best_smoothed(weekly: np.ndarray, table: _Table) -> np.ndarray:
    """Neighbouring times lend each other strength, as far as that brings the profile nearer to the weeks left out."""
    slots, days = table.values.shape

    def smoothed(width: float) -> np.ndarray:
        in_time_order = scipy.ndimage.gaussian_filter1d(weekly.T.ravel(), width * slots, mode="nearest")
        return in_time_order.reshape(-1, slots).T

    def error(profile: np.ndarray) -> float:
        left = table.values - profile[:, :days]
        left = left - _mean_of_known(left, 0)
        return np.nansum(np.abs(left - _mean_of_known(left, 1)))

    return min([weekly, *map(smoothed, _SMOOTHING_WIDTHS)], key=error)


def _weekly(ratios: Ratios, week: int, slots: int, times: np.ndarray, z: np.ndarray) -> Estimate:
    table = _Table.of(times[: len(z)], z, slots)
    observed, scale = _robust(_observe(ratios, week, table.days, table.values))
    mean, variance = _cross_fitted(observed, table, week)
    estimate = Estimate(_best_smoothed(mean, table), np.sqrt(scale * variance))

    # After the last day the season only repeats. So a day without a column takes its weekday's from the weeks ahead,
    # starting with their second day, which has neighbours on both sides.
    day, slot = np.divmod(np.rint(times).astype(np.int64), slots)
    is_past = np.isin(day, table.days) & (np.arange(len(times)) < len(z))
    ahead = len(table.days) + 1 + (day - table.days[-1] - 2) % week
    return estimate.at((slot, np.where(is_past, table.days.searchsorted(day), ahead))).times(table.spread)


def _mean_of_known(values: np.ndarray, axis: int) -> np.ndarray:
    """Zero where nothing is known. The axis is kept."""
    return np.nansum(values, axis, keepdims=True) / np.maximum((~np.isnan(values)).sum(axis, keepdims=True), 1)


def _sharp_detail(slots: int, times: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The mean of the latest days, less its first harmonics. A harmonic that noise could explain is shrunk away."""
    table = _Table.of(times[: len(z)], z, slots)
    days = table.values[:, -_DAYS_FOR_DETAIL:]
    usual = np.zeros((slots, 1))
    for _ in range(_SWEEPS):
        levels = _mean_of_known(days - usual, 0)
        usual = _mean_of_known(days - levels, 1)
    departures = np.nan_to_num(days - usual - levels)
    known = np.flatnonzero(~np.isnan(days).all(1))
    usual = np.interp(np.arange(slots), known, usual[known, 0], period=slots)

    # A trend would look like a saw tooth, which jumps back at the end of each day.
    rise = (levels[0, -1] - levels[0, 0]) / max(np.ptp(table.days[-_DAYS_FOR_DETAIL:]), 1)
    waves = np.fft.rfft(usual - rise * np.arange(slots) / slots)
    observations_a_slot = (~np.isnan(days)).sum() / slots
    noise = np.square(np.abs(np.fft.rfft(departures, axis=0))).sum(1) / observations_a_slot**2
    waves *= np.maximum(1 - noise / np.maximum(np.square(np.abs(waves)), math.ulp(1.0)), 0)
    waves[: SMOOTH_HARMONICS + 1] = 0
    return table.spread * np.fft.irfft(waves, slots)[np.rint(times).astype(np.int64) % slots]


def profile_of(family: Family, ratios: Ratios | None, times: np.ndarray, z: np.ndarray) -> Profile | None:
    """At `times (N + H,)`, given the first `N` values `z`."""
    week = family.days_in_week
    if family.day is None or week is None or ratios is None:
        return None
    slots = round(family.day)
    weekly = _weekly(ratios, week, slots, times, z)
    daily = _sharp_detail(slots, times, z - weekly.mean[: len(z)])
    return Profile(daily, weekly)
