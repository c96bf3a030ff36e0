"""From a process and observations under a family to the Gaussian approximation of their posterior."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from ...foundation.transforms import active_transform
from ...likelihoods.family import Family
from ...likelihoods.poisson import Poisson
from ...processes.observations import NotDefiniteError
from ...processes.observed import ObservedProcess
from .evidence import Evidence, evidence
from .existence import NO_FINITE_MODE, runs_off
from .search import Outcome, chosen, search
from .sparse import sparse_poisson_sites
from .sweeps import TOLERANCE, Method, Problem, Sites, Sweep

MOST_SWEEPS = 500
"""Ordinary series take 5 to 30. Long runs of zeros under large variances, and heavy tails, can take a few hundred."""
_MOST_WARM_SWEEPS = 40
"""Earlier sites that need more are no better than none."""
_TOLERANCE_A_ROW = 5e-11
_LOOSEST = 5e-6
"""The bound is at its maximum, so its error is the square of the distance, and its gradient is taken one step further
on. That gradient is a sum over the rows, while the distance is that of the worst of them."""
_SWEEPS_BEFORE_NEWTON = 40
"""Newton's method costs as much as 100 to 500 sweeps, so it is for series that are far from right after these."""
_FAR = 1e-4
"""A series that has come closer than this will soon be there."""


class Approximation(NamedTuple):
    """The sites of each series. Nothing here raises or warns of a series that failed, except ``require_finite``."""

    problem: Problem
    sweep: Sweep
    converged: Tensor
    """``(*batch,)``"""
    unbounded: Tensor
    """``(*batch,)``: the series that have no finite mode. They have not converged either."""

    @property
    def sites(self) -> Sites:
        return self.sweep.sites

    @property
    def gaussian(self) -> ObservedProcess:
        """The process given the sites, which answers all questions about the signal."""
        return self.problem.gaussian(self.sites)

    def evidence(self) -> Evidence:
        """The method's log-likelihood, differentiable once in the process, its mean and inputs, and the family."""
        result = evidence(self.problem, self.sweep, self.converged[..., None])
        return result._replace(converged=self.converged & result.converged & result.log_likelihood.isfinite())

    def require_finite(self) -> None:
        """Raise if a series has no answer at all."""
        require_finite_mode(self.unbounded)
        failed = ~self.sweep.distance[..., 0].isfinite()
        if any_true(failed):
            self.gaussian.observations.require_finite()
            raise NotDefiniteError(
                f"{_named(failed)} has no finite density under these parameters. If they are being learned, the "
                "optimiser has diverged: lower its step size, or use gpytorch_sts.fit. If the times are far from the "
                "kernel's origin, use diffuse=True."
            )


def approximate(
    observed: ObservedProcess,
    family: Family,
    method: Method = "variational",
    start: Sites | None = None,
    only_evidence: bool = False,
) -> Approximation:
    """Find the sites. It must not be called in inference mode.

    Args:
        observed: the process, with the observations themselves as ``y``. Its noise is ignored.
        start: earlier sites, which may save sweeps and change no result.
        only_evidence: whether nothing but the log-likelihood and its gradient will be asked for.
    """
    transform = active_transform()
    if transform is not None:
        raise RuntimeError(
            f"LatentGP cannot run under {transform}, because it iterates until its approximation settles. Use "
            "backward() or torch.autograd.grad, and a batch of series in the place of vmap."
        )
    tolerance = TOLERANCE
    if only_evidence and method == "variational" and family.log_concave:
        tolerance = min(max(TOLERANCE, _TOLERANCE_A_ROW * observed.observations.rows), _LOOSEST)
    problem = Problem(observed, family, method, tolerance)
    warm = _from_earlier_sites(problem, start)
    if warm is not None and not any_true(~warm.converged):
        converged = warm.converged[..., 0]
        return Approximation(problem, warm.sweep, converged, torch.zeros_like(converged))

    unbounded = runs_off(problem)
    wanted = ~unbounded if warm is None else ~(unbounded | warm.converged)
    with torch.no_grad():
        sweep, converged = _solve(problem, problem.first_sites(), MOST_SWEEPS, wanted)
    if warm is not None:
        sweep = chosen(warm.converged, warm.sweep, sweep)
        converged = converged | warm.converged
    return Approximation(problem, sweep, (converged & ~unbounded)[..., 0], unbounded[..., 0])


def _from_earlier_sites(problem: Problem, sites: Sites | None) -> Outcome | None:
    """A posterior that may have several modes must always be approached from the same side.

    For such a family, earlier sites therefore count only if they are right as they stand.
    """
    if sites is None or (sites.values.shape, sites.values.device) != (problem.y.shape, problem.y.device):
        return None
    sites = Sites(problem.where_observed(sites.values), problem.where_observed(sites.precisions, 1.0))
    return _solve(problem, sites, _MOST_WARM_SWEEPS if problem.family.log_concave else 1)


def _solve(problem: Problem, sites: Sites, most_sweeps: int, wanted: Tensor | None = None) -> Outcome:
    """A search, which hands a Poisson series over to Newton's method if it is slow."""
    if problem.method == "laplace" or not isinstance(problem.family, Poisson):
        return search(problem, sites, most_sweeps, wanted)
    outcome = search(problem, sites, _SWEEPS_BEFORE_NEWTON, wanted)
    unfinished = ~outcome.converged & outcome.sweep.distance.isfinite()
    if wanted is not None:
        unfinished = unfinished & wanted
    if not any_true(unfinished):
        return outcome
    sites = outcome.sweep.sites
    slow = unfinished & (outcome.sweep.distance > _FAR)
    if any_true(slow):
        sites = chosen(slow, sparse_poisson_sites(problem, problem.family, sites, slow), sites)
    sweep, converged = search(problem, sites, most_sweeps, unfinished)
    return Outcome(sweep, converged | outcome.converged)


def require_finite_mode(unbounded: Tensor) -> None:
    if any_true(unbounded):
        raise ValueError(f"{_named(unbounded)} {NO_FINITE_MODE}")


def warn_unless_converged(converged: Tensor) -> None:
    if any_true(~converged):
        warnings.warn(
            f"{_named(~converged)} has sites that have not converged, so its results are not reliable. The variances "
            "may be far too large for the scale of the signal: start them lower, or let gpytorch_sts.fit choose them.",
            stacklevel=2,
        )


def _named(marked: Tensor) -> str:
    """The subject of a sentence about the series that are ``marked (*batch,)``."""
    if not marked.dim():
        return "The series"
    first, *others = marked.nonzero().tolist()
    return f"Series {first}, like {len(others)} more," if others else f"Series {first}"
