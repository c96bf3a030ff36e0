"""The loop of sweeps. Each series of a batch takes its own steps, and stops on its own."""

from collections import deque
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from .extrapolation import MEMORY, mixed, mixing_weights
from .sweeps import Problem, Sites, Sweep, Sweeper

_ROUNDING = 1e-6
"""Sites that come no closer than this have met the rounding of an ill-conditioned model."""
_PATIENCE = 6
"""Sweeps without a new least distance, after which sites count as coming no closer."""
_NEAR = 0.25
"""From this distance on, a step that lessens it is taken without a look at the objective."""
_SLOW = 0.1
"""Extrapolation is worth its cost where a sweep leaves more than this share of the distance."""
_SHORTEST_STEP = 1e-10
_GROWTH = 1.5
"""Of the step, after one that was taken. It is less than 2, or it would undo each halving at once."""

Fields = TypeVar("Fields", Sites, Sweep)


class Outcome(NamedTuple):
    sweep: Sweep
    converged: Tensor
    """``(*batch, 1)``"""


def chosen(condition: Tensor, these: Fields, others: Fields) -> Fields:
    """``these`` for the series that meet the ``condition (*batch, 1)``."""
    if not any_true(~condition):
        return these
    if not any_true(condition):
        return others
    return type(these)(*(torch.where(condition, *pair) for pair in zip(these, others, strict=True)))


@torch.no_grad()
def search(problem: Problem, sites: Sites, most_sweeps: int, wanted: Tensor | None = None) -> Outcome:
    """Sweep until the sites are right, for the series that are ``wanted (*batch, 1)``; by default for all."""
    sweeper = Sweeper(problem, sites)
    path = _Path(sweeper.sweep(sites), problem.tolerance)
    for _ in range(most_sweeps - 1):
        active = path.goes_on if wanted is None else path.goes_on & wanted
        if not any_true(active):
            break
        candidate = sweeper.sweep(path.proposal(active))
        path.advance(candidate, active, active & _is_better(problem, candidate, path.current, active))
    return Outcome(path.current, path.converged)


class _Path:
    """Where each series is, and how it takes its next step. The attributes that are tensors are ``(*batch, 1)``."""

    def __init__(self, first: Sweep, tolerance: float) -> None:
        self.current = first
        self._tolerance = tolerance
        self._history = deque([first], MEMORY)
        self._step = torch.ones_like(first.distance)
        self._usable = torch.ones_like(self._step)  # how much of the history led here without a refusal
        self._slow = torch.zeros_like(self._step, dtype=torch.bool)
        self._least = first.distance
        self._waited = torch.zeros_like(self._step)  # sweeps since the least distance

    @property
    def converged(self) -> Tensor:
        distance = self.current.distance
        return (distance < self._tolerance) | ((distance < _ROUNDING) & (self._waited >= _PATIENCE))

    @property
    def goes_on(self) -> Tensor:
        return ~self.converged & self.current.distance.isfinite() & (self._step > _SHORTEST_STEP)

    @property
    def _extrapolates(self) -> Tensor:
        return self._slow & (self._usable > 1)

    def proposal(self, active: Tensor) -> Sites:
        sites = _stepped(self.current, self._step)
        if any_true(active & self._extrapolates):
            extrapolated = _extrapolated(list(self._history), self._usable, self._step)
            sites = chosen(self._extrapolates, extrapolated, sites)
        return chosen(active, sites, self.current.sites)

    def advance(self, candidate: Sweep, active: Tensor, taken: Tensor) -> None:
        """After a refusal, an extrapolating series tries a plain step, and any other a step of half the length."""
        after_refusal = torch.where(self._extrapolates, self._step, self._step / 2)
        self._step = torch.where(taken, (self._step * _GROWTH).clamp_max(1), after_refusal)
        distance = self.current.distance
        is_under_way = (distance < 1) & (self._usable > 1)
        self._slow = self._slow | (active & is_under_way & ~(candidate.distance < _SLOW * distance))

        self.current = chosen(taken, candidate, self.current)
        self._remember(taken)
        self._waited = torch.where(self.current.distance < self._least, 0, self._waited + active)
        self._least = torch.minimum(self._least, self.current.distance)

    def _remember(self, taken: Tensor) -> None:
        """A series that is quick needs only its last two sweeps, which saves most of a search's memory."""
        usable = torch.where(taken, self._usable + 1, 1)
        self._usable = torch.where(self._slow, usable, usable.clamp_max(2))
        if not any_true(self._slow):
            self._history = deque([self._history[-1]], MEMORY)
        self._history.append(self.current)


def _stepped(sweep: Sweep, step: Tensor) -> Sites:
    """A share ``step`` of the way to the sites that the observations ask for, in natural parameters."""
    precisions = sweep.wanted
    pull = sweep.slope
    if any_true(step < 1):
        precisions = torch.lerp(sweep.precisions, precisions, step)
        pull = torch.lerp(sweep.pull, pull, step)
    return Sites.at(sweep.mean, pull, precisions)


def _extrapolated(history: list[Sweep], usable: Tensor, step: Tensor) -> Sites:
    """The step from the combination of recent sweeps that is nearest to right.

    The mean is linear in the pull, so each combination of them belongs together, whatever the precisions.
    """
    current = history[-1]
    deviation = current.yardstick.sqrt()
    errors = [
        torch.cat([(sweep.slope - sweep.pull) * deviation, (sweep.wanted - sweep.precisions) * current.yardstick], -1)
        for sweep in history
    ]
    weights = mixing_weights(errors, usable)
    mean = mixed(weights, [sweep.mean for sweep in history])
    pull = mixed(weights, [torch.lerp(sweep.pull, sweep.slope, step) for sweep in history])
    precisions = mixed(weights, [torch.lerp(sweep.precisions, sweep.wanted, step) for sweep in history])
    precisions = torch.maximum(precisions, torch.minimum(current.precisions, current.wanted) / 2)
    return Sites.at(mean, pull, precisions)


def _is_better(problem: Problem, new: Sweep, old: Sweep, active: Tensor) -> Tensor:
    is_closer = new.distance < old.distance.clamp_max(_NEAR)
    if not any_true(active & ~is_closer):
        return is_closer
    return is_closer | (new.distance.isfinite() & (_gain(problem, new, old) > 0))


def _gain(problem: Problem, new: Sweep, old: Sweep) -> Tensor:
    """How much the objective has risen, ``(*batch, 1)``: the log posterior at the mean, or the variational bound.

    The bound is that of the likelihood which the floored sites stand for, since that is what their steps climb.
    """
    change_of_mean = new.mean - old.mean
    change_of_variance = new.variance - old.variance
    # Between near sweeps a difference of totals would be rounding, and the trapezoid rule is all but exact.
    by_trapezoid = problem.total((new.slope - new.pull + old.slope - old.pull) * change_of_mean) / 2
    if problem.method == "variational":
        lack = new.wanted - new.precisions + old.wanted - old.precisions
        by_trapezoid = by_trapezoid - problem.total(lack * change_of_variance) / 4
    are_near = torch.maximum(new.distance, old.distance) < _NEAR
    if not any_true(~are_near):
        return by_trapezoid

    of_data = problem.log_densities(new.marginals) - problem.log_densities(old.marginals)
    of_prior = -(new.pull + old.pull) * change_of_mean / 2
    exact = problem.total(of_data + of_prior)
    if problem.method == "variational":
        of_floor = problem.total((old.wanted - old.curvature) * change_of_variance)
        exact = exact - (_narrowing(problem, new) - _narrowing(problem, old) + of_floor) / 2
    return torch.where(are_near, by_trapezoid, exact)


def _narrowing(problem: Problem, sweep: Sweep) -> Tensor:
    """log |I + W K| − Σ W v: twice the part of the divergence from the prior that the covariance accounts for."""
    logdet = problem.gaussian(sweep.sites).density().logdet[..., None]
    return logdet + problem.total(sweep.precisions.log() - sweep.precisions * sweep.variance)
