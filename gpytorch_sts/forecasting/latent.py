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
from .sampling import FIRST_POINTS, IMPOSSIBLE, Sample, explore, thinned
from .search import Average, Task, latest_rows, members_for, rounds_for, trust_in, window_inputs
from .transforms import LOG, LOGIT

_LEVEL_VARIANCE = 4.0
_COEFFICIENT_VARIANCE = 1.0
"""A wider prior would let a stretch of zeros send the signal towards minus infinity."""
_STRONG_SEASON = {"season 0 variance": 2.0, "dispersion": -1.0}
_MOVING_LEVEL = {"noise over walk": -2.0, "dispersion": -1.0}
_PILOTS: tuple[dict[str, float], ...] = ({}, _STRONG_SEASON, _MOVING_LEVEL, _STRONG_SEASON | _MOVING_LEVEL)
"""Members, by their coordinates other than zero."""
_SWEEPS = 12
"""About how many passes of the filter the sites of one member cost."""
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


def _pilot_points(prior: priors.Prior) -> np.ndarray:
    names = [name for name, (_, spread) in prior.items() if spread > 0]
    return np.array([[pilot.get(name, 0.0) for name in names] for pilot in _PILOTS])


def _working_values(windows: list[_Window]) -> tuple[np.ndarray, np.ndarray]:
    """Stand-ins for the values that are nearly normal, and their variances before any dispersion: `(series, 1, rows)`.

    The likeliest of a few pilot members gives a signal f with the mean m. About it, f + (y − m) / (dm / df) is the
    signal plus a noise, whose variance is the distribution's over (dm / df)² (Breslow and Clayton, 1993).
    """
    first = windows[0]
    distribution = first.task.distribution
    y = np.stack([window.y for window in windows])[:, None]
    known = np.stack([window.known for window in windows])[:, None]
    scales = np.array([window.scale for window in windows])[:, None]
    points = np.stack([_pilot_points(_prior(first.task.family))] * len(windows))
    pilots = _parameters(first.task.family, points, scales)
    approximation = approximated(first.family, pilots, first.x, y, known, distribution, "laplace")
    best = np.nan_to_num(approximation.evidence().log_likelihood.numpy(), nan=IMPOSSIBLE).argmax(1)
    signal = np.take_along_axis(approximation.sweep.mean.numpy(), best[:, None, None], 1)

    mean = scipy.special.expit(signal) if distribution == "binomial" else np.exp(signal)
    slope = mean * (1 - mean) if distribution == "binomial" else mean
    variance = np.zeros_like(slope) if distribution == "gamma" else 1 / slope
    return signal + (y - mean) / slope - known, variance


def _search_batch(windows: list[_Window]) -> list[Average]:
    """Working values cost each member one pass of the filter. Only those that are kept get sweeps of their own."""
    first = windows[0]
    family = first.task.family
    working, variances = _working_values(windows)
    scales = np.array([window.scale for window in windows])[:, None]
    has_dispersion = first.task.distribution in ("gamma", "negative binomial")

    def log_likelihood(series: list[int], points: np.ndarray) -> np.ndarray:
        parameters = _parameters(family, points, scales[series])
        noise = variances[series] + has_dispersion * parameters["noise.variance"][..., None]
        observed = observe(first.family, parameters, first.x, working[series])
        density = observed.with_observations(noise=torch.from_numpy(noise)).density()
        return np.nan_to_num(trust_in(family) * density.log_likelihood.numpy(), nan=IMPOSSIBLE)[..., None]

    rounds = rounds_for(first.family, len(first.x))
    return list(map(_average, windows, explore(log_likelihood, len(windows), dimension_of(_prior(family)), rounds)))


def search_latent(tasks: list[Task]) -> list[Average]:
    """The average of the family for each task."""
    return in_batches(
        _search_batch,
        [_window(task) for task in tasks],
        key=lambda window: (window.task.family, window.family, window.task.distribution, window.x.tobytes()),
        rows=lambda window: FIRST_POINTS * len(window.x),
    )
