"""Weighing the members of a family, for many series at once."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .batches import in_batches, observe, padded_inputs, padded_targets
from .family import Family, Parameters, dimension_of, ratios_at, scaled
from .profile import Ratios, profile_of, profile_ratios
from .sampling import FIRST_POINTS, IMPOSSIBLE, Sample, explore, normalised, thinned
from .seasons import SMOOTH_HARMONICS
from .transforms import Candidates, Transform

# These three were chosen on M3, like the prior.
_TRUST = 0.6
"""The power of the likelihood. It is below 1, because no member is the true model."""
_TRUST_IN_TRANSFORM = 0.5
"""A further power, for a series without seasons. A season that grows with the level is far better evidence."""
_WIDENING = 1.0
"""The forecast variance grows by this share over the root of the number of observations."""

_TRUST_WITHIN_DAYS = 0.3
"""Errors one short step ahead say even less about those a day ahead."""

_CYCLES_IN_WINDOW = 3.0
_WINDOW = (1000, 5000)
"""The least and the most of the latest observations that weigh the members of a long series."""
_WINDOW_WITHIN_DAYS = (500, 2500)
_DAYS_IN_WINDOW = 21
_WEEKS_FOR_PROFILE = 16
_ROUNDS = (6, 12)
_MEMBERS = (8, 32)
"""The least and the most that are kept."""
_WORK = 1e7
"""Rows × states² × rounds, or × members. A larger model gets fewer of both."""
_NOISE_OF_ONE_VALUE = 0.1
"""With nothing to measure the noise by, it is taken as this share of the values."""
_LEAST_SQUARES = 1e-30
"""So that a series without noise has a finite likelihood."""


class Task(NamedTuple):
    """One series to weigh a family on."""

    family: Family
    x: np.ndarray
    """`(N, D)`"""
    y: np.ndarray
    """`(N,)`, NaN where a value is missing or set aside."""
    transforms: Candidates
    distribution: str = "normal"


class Average(NamedTuple):
    """The outcome of a search: weighted members, the heaviest first, which model `(transform(y) − offset) / unit`."""

    family: Family
    parameters: Parameters
    weights: np.ndarray
    transform: Transform
    offset: float
    unit: float
    freedom: float
    """Of Student's t, since the common scale is estimated."""
    widening: float
    """Of the forecast's standard deviation."""
    profile: Ratios | None = None
    distribution: str = "normal"


class _Window(NamedTuple):
    """The latest rows of a task, padded, under each of its transforms."""

    task: Task
    family: Family
    x: np.ndarray
    columns: np.ndarray
    """`(rows, transforms)`"""
    units: np.ndarray
    freedom: int
    profile: Ratios | None


def latest_rows(family: Family, y: np.ndarray) -> slice:
    """The rows on which the members are weighed."""
    if family.day:
        count = np.clip(_DAYS_IN_WINDOW * family.day, *_WINDOW_WITHIN_DAYS)
    else:
        count = np.clip(_CYCLES_IN_WINDOW * max((season.period for season in family.seasons), default=0), *_WINDOW)
    rows = np.flatnonzero(~np.isnan(y))[-int(count) :]
    return slice(rows[0], rows[-1] + 1)


def window_inputs(family: Family, x: np.ndarray) -> tuple[Family, np.ndarray]:
    """Padded inputs whose time starts at zero, and the family without the states that the search does not need."""
    first_holiday = 1 + len(family.regressors)
    is_read = np.append(np.ones(first_holiday, bool), x[:, first_holiday:].any(0))
    kinds = tuple(kind for kind, read in zip(family.holiday_kinds, is_read[first_holiday:], strict=True) if read)
    x = padded_inputs(x[:, is_read])
    x[:, 0] -= x[0, 0]
    if family.days_in_week is not None:
        day, *longer = family.seasons
        family = family._replace(seasons=(day._replace(harmonics=day.harmonics[:SMOOTH_HARMONICS]), *longer))
    return family._replace(holiday_kinds=kinds, is_unseen=(False,) * len(family.regressors)), x


def trust_in(family: Family) -> float:
    return _TRUST_WITHIN_DAYS if family.day else _TRUST


def rounds_for(family: Family, rows: int) -> int:
    return int(np.clip(_WORK / (rows * family.states**2), *_ROUNDS))


def members_for(family: Family, rows: int) -> int:
    return int(np.clip(3 * _WORK / (rows * family.states**2), *_MEMBERS))


def _window(task: Task) -> _Window:
    family = task.family
    rows = latest_rows(family, task.y)
    earlier = slice(max(0, rows.stop - round(_WEEKS_FOR_PROFILE * 7 * (family.day or 0))), rows.stop)
    read = slice(min(rows.start, earlier.start), rows.stop)
    times = task.x[read, 0]
    likeliest = max(task.transforms, key=task.transforms.__getitem__)
    ratios = profile_ratios(family, times, likeliest(task.y[read]))

    # In these units every transform has the same Jacobian, so that their likelihoods compare.
    values = task.y[rows][~np.isnan(task.y[rows])]
    size = np.nanmax(np.abs(task.y)) or 1.0
    units = np.array([size * math.exp(np.log(transform.slope(values)).mean()) for transform in task.transforms])
    columns = []
    for transform, unit in zip(task.transforms, units, strict=True):
        z = transform(task.y[read])
        profile = profile_of(family, ratios, times, z)
        z = (z if profile is None else z - profile.total)[rows.start - read.start :]
        columns.append((z - z[0]) / unit)
    freedom = len(values) - 1 - len(family.regressors) + sum(family.is_unseen)
    return _Window(
        task, *window_inputs(family, task.x[rows]), padded_targets(np.array(columns).T), units, freedom, ratios
    )


def _chosen_transform(task: Task, sample: Sample) -> int:
    """The place of the one whose power is nearest to the posterior mean of the power."""
    trust = 1.0 if task.family.seasons else _TRUST_IN_TRANSFORM
    evidence = np.logaddexp.reduce(sample.log_weights)
    belief = normalised(trust * evidence + np.array(list(task.transforms.values())))
    powers = np.array([transform.power for transform in task.transforms])
    return int(np.abs(powers - belief @ powers).argmin())


def _average(window: _Window, sample: Sample, scales: np.ndarray) -> Average:
    """`scales (K, transforms)` holds the best common scale for each of the sample's points."""
    task = window.task
    choice = _chosen_transform(task, sample)
    transform = list(task.transforms)[choice]
    kept, weights = thinned(sample.log_weights[:, choice], members_for(task.family, len(task.y)))
    parameters = task.family.parameters(ratios_at(task.family.prior(), sample.points[kept]))
    values = task.y[~np.isnan(task.y)]
    return Average(
        task.family,
        scaled(parameters, scales[kept, choice]),
        weights,
        transform,
        offset=float(transform(values[:1])[0]),
        unit=float(window.units[choice]),
        freedom=max(window.freedom, 1),
        widening=math.sqrt(1 + _WIDENING / math.sqrt(len(values))),
        profile=window.profile,
    )


def _search_batch(windows: list[_Window]) -> list[Average]:
    """With the common scale integrated out, −2 log p(y) = log |Σ| + freedom × log(yᵀ Σ⁻¹ y) + a constant."""
    first = windows[0]
    prior = first.task.family.prior()
    columns = np.stack([window.columns for window in windows])[:, None]
    freedom = np.array([max(window.freedom, 1) for window in windows])[:, None, None]
    floor = np.array([_LEAST_SQUARES if window.freedom > 0 else _NOISE_OF_ONE_VALUE**2 for window in windows])
    scales: list[list[np.ndarray]] = [[] for _ in windows]

    def log_likelihood(series: list[int], points: np.ndarray) -> np.ndarray:
        parameters = first.family.parameters(ratios_at(prior, points))
        observed = observe(first.family, parameters, first.x, columns[series, ..., 0])
        density = observed.density(torch.from_numpy(np.nan_to_num(columns[series])))
        scale = (density.squares.numpy() + floor[series, None, None]) / freedom[series]
        for number, values in zip(series, scale, strict=True):
            scales[number].append(values)
        deviance = density.logdet.numpy()[..., None] + freedom[series] * np.log(scale)
        return np.nan_to_num(-0.5 * trust_in(first.family) * deviance, nan=IMPOSSIBLE)

    samples = explore(log_likelihood, len(windows), dimension_of(prior), rounds_for(first.family, len(first.x)))
    return list(map(_average, windows, samples, map(np.concatenate, scales)))


def search(tasks: list[Task]) -> list[Average]:
    """The average of the family for each task, under the transform that suits it best."""
    return in_batches(
        _search_batch,
        [_window(task) for task in tasks],
        key=lambda window: (window.task.family, window.family, window.columns.shape, window.x.tobytes()),
        rows=lambda window: FIRST_POINTS * len(window.x),
    )
