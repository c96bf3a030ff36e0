"""The family as the hidden signal behind counts, positive amounts, or events that happen or do not.

The signal is the log of the mean, or the logit of the chance. A member's noise becomes the dispersion of the
distribution. The common scale can no longer be integrated out, so it is estimated roughly from the data, and the
dispersion gets a coordinate of its own.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch

from ..likelihoods.binomial import Binomial
from ..likelihoods.family import Family as Likelihood
from ..likelihoods.gamma import Gamma
from ..likelihoods.negative_binomial import NegativeBinomial
from ..likelihoods.poisson import Poisson
from ..models.latent.approximation import Approximation, approximate
from ..models.latent.sweeps import Method
from . import priors
from .batches import in_batches, observe, padded_targets
from .family import Family, Parameters, dimension_of, ratios_at, scaled
from .profile import Ratios, profile_of, profile_ratios
from .sampling import FIRST_POINTS, IMPOSSIBLE, LogLikelihood, Sample, explore, thinned
from .search import Average, Task, latest_rows, members_for, rounds_for, trust_in, window_inputs
from .transforms import LOG, LOGIT

_LEVEL_VARIANCE = 4.0
_COEFFICIENT_VARIANCE = 1.0
"""A wider prior would let a stretch of zeros send the signal towards minus infinity."""
_SWEEPS = 12
"""About how many passes of the filter one likelihood costs."""
_MOST_WORK_FOR_LAPLACE = 15_000
"""Rows × states². Beyond this, sweeps for every member would take seconds."""
_EVENTS_A_HARMONIC = 12
"""With fewer, the error of a harmonic's amplitude would be over 40% of the mean."""
_SCALE_OF_LOGITS = 1.0
_SCALE_OF_A_CONSTANT = 0.01
_LEAST_EXCESS = 0.2
"""The share of the variance that the scale keeps where Poisson's noise seems to explain it all."""
_LARGEST_SCALE = 0.5
"""Of the signal. Lumpy demand belongs in the dispersion: the exponential of a rough signal has far too large a mean."""


def rough_signal(y: np.ndarray, distribution: str) -> np.ndarray:
    """A finite stand-in for the signal at each value, from which the weekly profile is made."""
    if distribution == "binomial":
        return 4 * y - 2  # the tangent of the logit at one half
    return np.log(y if distribution == "gamma" else y + 0.5)


def simplified(family: Family, y: np.ndarray, distribution: str) -> Family:
    """The family with no more harmonics than the events can show, which makes rare counts several times as fast."""
    events = np.nansum(y) if distribution != "gamma" else np.inf
    if events >= _EVENTS_A_HARMONIC * family.states:
        return family
    most = 1 + int(events // _EVENTS_A_HARMONIC)
    return family._replace(seasons=tuple(one._replace(harmonics=one.harmonics[:most]) for one in family.seasons))


def _likelihood(distribution: str, dispersion: torch.Tensor) -> Likelihood:
    zero = dispersion.new_zeros(1)
    if distribution == "binomial":
        return Binomial(zero + 1)
    if distribution == "poisson":
        return Poisson(zero)
    return (Gamma if distribution == "gamma" else NegativeBinomial)(zero, 1 / dispersion)


def approximated(
    family: Family,
    parameters: Parameters,
    x: np.ndarray,
    y: np.ndarray,
    known: np.ndarray,
    distribution: str,
    method: Method = "variational",
) -> Approximation:
    """The members given `y (*batch, N)`, where `known (*batch, N)` adds to their signal."""
    observed = observe(family, parameters, x, y).with_observations(mean=torch.from_numpy(known))
    return approximate(observed, _likelihood(distribution, observed.observations.noise), method)


class _Window(NamedTuple):
    """The latest rows of a task, padded."""

    task: Task
    family: Family
    x: np.ndarray
    y: np.ndarray
    known: np.ndarray
    offset: float
    scale: float
    """The common scale of the variances."""
    profile: Ratios | None


def _offset(values: np.ndarray, distribution: str) -> float:
    """The signal of a constant series. Half an event is added, so that it is finite."""
    if distribution == "binomial":
        return math.log((values.sum() + 0.5) / (len(values) - values.sum() + 0.5))
    return math.log(values.mean() if distribution == "gamma" else (values.sum() + 0.5) / len(values))


def _typical_scale(values: np.ndarray, distribution: str) -> float:
    """Roughly the relative variance from one step to the next, less some of what Poisson's own noise accounts for."""
    if distribution == "binomial":
        return _SCALE_OF_LOGITS
    if len(values) < 2 or np.ptp(values) == 0:
        return _SCALE_OF_A_CONSTANT
    relative_variance = np.mean(np.diff(values) ** 2) / (2 * values.mean() ** 2)
    of_poisson = 0.0 if distribution == "gamma" else 1 / values.mean()
    return max(relative_variance - of_poisson, _LEAST_EXCESS * relative_variance)


def _window(task: Task) -> _Window:
    rows = latest_rows(task.family, task.y)
    values = task.y[rows][~np.isnan(task.y[rows])]
    offset = _offset(values, task.distribution)
    rough = rough_signal(task.y, task.distribution)
    ratios = profile_ratios(task.family, task.x[:, 0], rough)
    profile = profile_of(task.family, ratios, task.x[:, 0], rough)
    known = offset + (np.zeros(len(task.y)) if profile is None else profile.total)
    family, x = window_inputs(task.family, task.x[rows])
    y = padded_targets(task.y[rows])
    scale = _typical_scale(values, task.distribution)
    return _Window(task, family, x, y, np.nan_to_num(padded_targets(known[rows])), offset, scale, ratios)


def _prior(family: Family) -> priors.Prior:
    return priors.behind_counts(family.prior(), is_slow=not (family.day or family.is_daily))


def _parameters(family: Family, points: np.ndarray, scale: np.ndarray | float) -> Parameters:
    ratios = ratios_at(_prior(family), points)
    relative = family.parameters(ratios)
    parameters = scaled(relative, np.minimum(scale, _LARGEST_SCALE))
    parameters["noise.variance"] = relative["noise.variance"] * ratios["dispersion"] * scale
    parameters["trend.initial_level_variance"] = np.full(points.shape[:-1], _LEVEL_VARIANCE)
    parameters["regression.variance"] = np.full(points.shape[:-1], _COEFFICIENT_VARIANCE)
    return parameters


def _average(window: _Window, sample: Sample) -> Average:
    task = window.task
    kept, weights = thinned(sample.log_weights[:, 0], members_for(task.family, _SWEEPS * len(task.y)))
    is_event = task.distribution == "binomial"
    return Average(
        task.family,
        _parameters(task.family, sample.points[kept], window.scale),
        weights,
        LOGIT if is_event else LOG.tamed(max(np.nanmax(task.y), math.exp(window.offset))),
        offset=window.offset,
        unit=1.0,
        freedom=np.inf,
        widening=1.0,
        profile=window.profile,
        distribution=task.distribution,
    )


class _Batch(NamedTuple):
    """Windows that share all but their values, which are `(series, 1, rows)`."""

    first: _Window
    y: np.ndarray
    known: np.ndarray
    scales: np.ndarray
    """`(series, 1)`"""

    def laplace(self, series: list[int], points: np.ndarray) -> Approximation:
        first = self.first
        parameters = _parameters(first.task.family, points, self.scales[series])
        y = self.y[series]
        known = self.known[series]
        return approximated(first.family, parameters, first.x, y, known, first.task.distribution, "laplace")


def _by_laplace(batch: _Batch) -> LogLikelihood:
    """Laplace's method takes half the sweeps of the variational one, which the members that are kept then get."""

    def log_likelihood(series: list[int], points: np.ndarray) -> np.ndarray:
        evidence = batch.laplace(series, points).evidence()
        return np.where(evidence.converged.numpy(), evidence.log_likelihood.numpy(), np.nan)

    return log_likelihood


def _by_working_values(batch: _Batch) -> LogLikelihood:
    """One pass of the filter for each member, in the place of a dozen sweeps (Breslow and Clayton, 1993).

    The prior's central member gives a signal f with the mean m. About it, f + (y − m) / (dm / df) is nearly the signal
    plus a noise, whose variance is the distribution's over (dm / df)². Those working values are taken as normal.
    """
    first = batch.first
    distribution = first.task.distribution
    everyone = list(range(len(batch.y)))
    centre = np.zeros((len(everyone), 1, dimension_of(_prior(first.task.family))))
    signal = batch.laplace(everyone, centre).sweep.mean.numpy()
    mean = scipy.special.expit(signal) if distribution == "binomial" else np.exp(signal)
    slope = mean * (1 - mean) if distribution == "binomial" else mean
    working = signal + (batch.y - mean) / slope - batch.known
    of_counting = np.zeros_like(slope) if distribution == "gamma" else 1 / slope
    has_dispersion = distribution in ("gamma", "negative binomial")

    def log_likelihood(series: list[int], points: np.ndarray) -> np.ndarray:
        parameters = _parameters(first.task.family, points, batch.scales[series])
        noise = of_counting[series] + has_dispersion * parameters["noise.variance"][..., None]
        observed = observe(first.family, parameters, first.x, working[series])
        return observed.with_observations(noise=torch.from_numpy(noise)).density().log_likelihood.numpy()

    return log_likelihood


def _search_batch(windows: list[_Window]) -> list[Average]:
    first = windows[0]
    family = first.task.family
    batch = _Batch(
        first,
        y=np.stack([window.y for window in windows])[:, None],
        known=np.stack([window.known for window in windows])[:, None],
        scales=np.array([window.scale for window in windows])[:, None],
    )
    is_small = len(first.x) * first.family.states**2 <= _MOST_WORK_FOR_LAPLACE
    log_likelihood = _by_laplace(batch) if is_small else _by_working_values(batch)

    def tempered(series: list[int], points: np.ndarray) -> np.ndarray:
        values = trust_in(family) * log_likelihood(series, points)
        return np.where(np.isfinite(values), values, IMPOSSIBLE)[..., None]

    samples = explore(tempered, len(windows), dimension_of(_prior(family)), rounds_for(first.family, len(first.x)))
    return list(map(_average, windows, samples))


def search_latent(tasks: list[Task]) -> list[Average]:
    """The average of the family for each task."""
    return in_batches(
        _search_batch,
        [_window(task) for task in tasks],
        key=lambda window: (window.task.family, window.family, window.task.distribution, window.x.tobytes()),
        rows=lambda window: _SWEEPS * FIRST_POINTS * len(window.x),
    )
