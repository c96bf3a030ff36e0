"""What `forecast` does without a kernel: it averages over a family of models, for many series at once.

1. `zeros.kind_of` finds the bounds, the closed times and the distribution.
2. `search` weighs the members of the family and picks the transform. `search_latent` does so for counts.
3. `outliers.review` looks for gross errors. If there are any, they are set aside, and the search is made again.
   A doubtful last value is judged by a search without it.
4. `ahead_of` forecasts with the members that were kept.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .automatic_model import AutomaticModel
from .clock_changes import on_its_own_clock
from .family import Family
from .inputs import inputs_of, require_known_effects
from .latent import search_latent, simplified
from .members import Mixture, ahead_of
from .options import Options
from .outliers import review
from .problem import Problem
from .search import Average, Task, search
from .transforms import Candidates, candidates, named
from .zeros import Kind, kind_of

_REVIEWS = 3
"""A gross outlier hides smaller ones, which show once it is gone."""
_LONGEST_CHECKED_CYCLE = 60


@dataclass
class Job:
    """One series on its way through these steps."""

    problem: Problem
    options: Options
    family: Family
    kind: Kind
    y: np.ndarray
    """`(N,)`: the values whose sizes are modelled. Closed times, outliers and zeros that stand apart are NaN."""
    sizes: Average | None = None
    occurrence: Average | None = None
    """For an intermittent series, the model of whether a value is above zero."""
    is_last_far: bool = False
    is_last_doubtful: bool = False
    needs_log: bool = False

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Job":
        """Raises whatever is wrong with this series under these options."""
        require_known_effects(problem)
        problem = on_its_own_clock(problem)
        family = Family.of(problem, options.season_length)
        kind = kind_of(problem, family, options)
        y = problem.history.to_numpy()
        if kind.distribution == "normal":
            named(options.transform, y)
        is_set_aside = kind.is_closed[: len(y)] | (kind.is_intermittent & (y == 0))
        return cls(problem, options, family, kind, np.where(is_set_aside, np.nan, y))

    @property
    def is_normal(self) -> bool:
        return self.kind.distribution == "normal"

    @property
    def occurrences(self) -> np.ndarray:
        """`(N,)`: one where a value is above zero, zero where it is not, and NaN where it is missing or closed."""
        y = self.problem.history.to_numpy()
        return np.where(self.kind.is_closed[: len(y)], np.nan, np.sign(y))

    @property
    def last_row(self) -> int:
        return int(np.flatnonzero(~np.isnan(self.y))[-1])

    def set_aside(self, rows: np.ndarray | int) -> None:
        self.y = self.y.copy()
        self.y[rows] = np.nan

    def mixture(self) -> Mixture:
        assert self.sizes is not None
        return Mixture(self.sizes, self.problem, self.y)

    def task(self, y: np.ndarray, distribution: str) -> Task:
        inputs = inputs_of(self.problem, y)
        family = self.family.reading(self.problem.regressors, inputs)
        if distribution == "normal":
            return Task(family, inputs.x[: len(y)], y, self._transforms())
        return Task(simplified(family, y, distribution), inputs.x[: len(y)], y, {}, distribution)

    def _transforms(self) -> Candidates:
        asked = named(self.options.transform, self.y)
        if asked is not None:
            return {asked: 0.0}
        suitable = candidates(self.y[~np.isnan(self.y)], self.kind.bounds, bool(self.problem.regressors))
        return {transform: prior for transform, prior in suitable.items() if transform.power == 0 or not self.needs_log}


def _search_sizes(jobs: list[Job]) -> None:
    for weigh, some in (
        (search, [job for job in jobs if job.is_normal]),
        (search_latent, [job for job in jobs if not job.is_normal]),
    ):
        for job, average in zip(some, weigh([job.task(job.y, job.kind.distribution) for job in some]), strict=True):
            job.sizes = average


def _search_occurrence(jobs: list[Job]) -> None:
    jobs = [job for job in jobs if job.kind.is_intermittent]
    for job, average in zip(jobs, search_latent([job.task(job.occurrences, "binomial") for job in jobs]), strict=True):
        job.occurrence = average


def _set_outliers_aside(jobs: list[Job]) -> list[Job]:
    """Returns the jobs that had any."""
    changed = []
    for job, outcome in zip(jobs, review([job.mixture() for job in jobs]), strict=True):
        if not job.is_last_far:
            job.is_last_far = outcome.is_last_far
            job.is_last_doubtful = outcome.is_last_doubtful
        if len(outcome.outliers):
            job.is_last_doubtful &= job.last_row not in outcome.outliers
            job.set_aside(outcome.outliers)
            changed.append(job)
    return changed


def _judge_doubtful_last_values(jobs: list[Job]) -> None:
    """Each is reviewed under the members and the transform that the earlier values alone choose."""
    jobs = [job for job in jobs if job.is_last_doubtful]
    trials = [dataclasses.replace(job) for job in jobs]
    for trial in trials:
        trial.set_aside(trial.last_row)
    _search_sizes(trials)
    for job, trial in zip(jobs, trials, strict=True):
        assert trial.sizes is not None
        judge = dataclasses.replace(trial)
        if not trial.sizes.transform.accepts(job.y):  # such as a zero under the log
            judge.options = job.options._replace(transform="none")
            _search_sizes([judge])
        (outcome,) = review([dataclasses.replace(judge, y=job.y).mixture()])
        job.is_last_far |= outcome.is_last_far
        if job.last_row in outcome.outliers:
            job.y = trial.y
            job.sizes = trial.sizes


def _may_have_collapsed(job: Job) -> bool:
    """Whether a positive series now lies below its own seasonal swing, and could be logged instead."""
    assert job.sizes is not None
    seasons = job.family.seasons
    if not (job.is_normal and seasons) or job.family.day or seasons[0].period > _LONGEST_CHECKED_CYCLE:
        return False
    recent = job.y[~np.isnan(job.y)][-2 * round(seasons[0].period) :]
    is_low = recent[-1] < 0.5 * np.ptp(recent) and np.nanmin(job.y) > 0
    return is_low and job.sizes.transform.power > 0 and len(job.task(job.y, "normal").transforms) > 1


def _log_what_collapsed(jobs: list[Job]) -> list[Job]:
    """After a fall, a season of the old size would take the next cycle below zero. Under the log it shrinks too.

    Returns the jobs that now need the log.
    """
    jobs = list(filter(_may_have_collapsed, jobs))
    mixtures = []
    for job in jobs:
        assert job.sizes is not None
        problem = job.problem
        past = problem.x[: len(job.y)]
        cycle = np.repeat(past[~np.isnan(job.y)][-1:], round(job.family.seasons[0].period), axis=0)
        cycle[:, 0] += problem.length * np.arange(1, len(cycle) + 1)
        next_cycle = problem._replace(x=np.concatenate([past, cycle]), holiday_arrays=None)
        mixtures.append(Mixture(job.sizes, next_cycle, job.y))
    for job, mixture, signal in zip(jobs, mixtures, ahead_of(mixtures), strict=True):
        job.needs_log = mixture.average.transform.inverse(signal.mean).min() <= job.kind.bounds[0]
    return [job for job in jobs if job.needs_log]


def _models(jobs: list[Job]) -> list[AutomaticModel]:
    sizes = [job.mixture() for job in jobs]
    occurrences = {
        place: Mixture(job.occurrence, job.problem, job.occurrences)
        for place, job in enumerate(jobs)
        if job.occurrence is not None
    }
    signals = ahead_of(sizes)
    logits = dict(zip(occurrences, ahead_of(list(occurrences.values())), strict=True))
    return [
        AutomaticModel(
            job.options,
            job.kind,
            sizes[place],
            signals[place],
            occurrences.get(place),
            logits.get(place),
            job.is_last_far,
        )
        for place, job in enumerate(jobs)
    ]


def average(jobs: list[Job]) -> list[AutomaticModel]:
    """The model of each job. None depends on the others."""
    jobs = [dataclasses.replace(job) for job in jobs]
    _search_sizes(jobs)
    unsettled = jobs
    for _ in range(_REVIEWS):
        unsettled = _set_outliers_aside(unsettled)
        _search_sizes(unsettled)
    _judge_doubtful_last_values(jobs)
    _search_sizes(_log_what_collapsed(jobs))
    _search_occurrence(jobs)
    return _models(jobs)


def _still_suits(model: AutomaticModel, job: Job) -> bool:
    """Whether the members that were kept can model the longer series."""
    earlier = model.problem
    problem = job.problem
    return (
        (earlier.step, earlier.seasons, earlier.length) == (problem.step, problem.seasons, problem.length)
        and (earlier.holidays is not None or problem.holidays is None)
        and model.kind.distribution == job.kind.distribution
        and model.kind.is_intermittent == job.kind.is_intermittent
        and (not job.is_normal or model.sizes.average.transform.accepts(job.y))
    )


def updated(model: AutomaticModel, problem: Problem) -> AutomaticModel:
    """The same members on a longer series, or a new search if they no longer suit it."""
    job = Job.of(problem, model.options)
    earlier = model.problem.history
    # The last value is judged again, since later ones may bear it out.
    outliers = earlier.iloc[model.outliers[model.outliers != model.last_row]]
    for label, value in outliers.items():
        job.y[(problem.history.index == label) & (job.y == value)] = np.nan
    if not _still_suits(model, job):
        return average([Job.of(problem, model.options)])[0]

    job.sizes = model.sizes.average
    job.occurrence = None if model.occurrence is None else model.occurrence.average
    transform = job.sizes.transform
    if transform.ceiling < np.inf:
        ceiling = max(transform.ceiling, transform.tamed(np.nanmax(job.y)).ceiling)
        job.sizes = job.sizes._replace(transform=transform._replace(ceiling=ceiling))
    unsettled = [job]
    for _ in range(_REVIEWS):
        unsettled = _set_outliers_aside(unsettled)
    return _models([job])[0]
