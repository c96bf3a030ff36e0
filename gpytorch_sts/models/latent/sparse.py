"""Variational Poisson sites by Newton's method, for long runs of zeros under large variances.

There v can be in the thousands. The expected rate exp(m + v / 2) then swings wildly with the precisions, and plain
sweeps must creep. So iterate on the log precisions ω alone: they give v, and with the offset v / 2 the usual working
values of a Poisson regression give m. What is left is the residual R = m + v / 2 + log exposure − ω.

Let S be the posterior covariance, and A = S W the smoother, which takes values to their means. A change in ω moves
v / 2, and the mean makes up for the smooth part of that. So Newton's step δ solves

    δ + (I − A) ½ (S ∘ S) W δ = R.

That is done by iteration. ½ (S ∘ S) W is roughly c A, with c in proportion to v. The matrix is then roughly the product
(I − A c / (1 + c)) (I + c A), and a pass of the smoother with other precisions inverts each of these factors.
"""

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from ...likelihoods.poisson import Poisson
from ...processes.smoother import Smoother
from .extrapolation import fixed_point
from .sweeps import Problem, Sites

_MOST_STEPS = 80
"""Variances of a million take about 40."""
_INNER_STEPS = 4
"""With fewer, Newton's method takes more steps, and more do not help."""
_TOLERANCE = 1e-10
"""Of the relative change in a precision that matters."""
_ROUNDING = 1e-7
"""Changes this small that no longer shrink are rounding."""
_RESPONSE = 0.5
"""c / v, at its largest. Raising all precisions alike gives 1/4 for a random walk, and 3/8 for a smooth trend."""
_NEGLIGIBLE = 0.01
"""A site may move freely while its share W v of the posterior precision, times the number of rows, is below this."""
_LEAST_LOG_PRECISION = -300.0
"""The square of its variance is still finite."""


@torch.no_grad()
def sparse_poisson_sites(problem: Problem, family: Poisson, sites: Sites, wanted: Tensor) -> Sites:
    """Better sites for the series that are ``wanted (*batch, 1)``. A search must still confirm them."""
    prior_mean = problem.observed.observations.mean
    smoother = problem.gaussian(sites).with_observations(mean=prior_mean.new_zeros(1)).smoother()
    log_precisions = sites.precisions.log()
    length = torch.full_like(log_precisions[..., :1], torch.inf)
    for _ in range(_MOST_STEPS):
        linear = _Linearisation(smoother, log_precisions)
        expansion_point = log_precisions - family.log_exposure - linear.variance / 2
        values = problem.where_observed(expansion_point + problem.y * linear.noise - 1)
        sites = Sites(values, linear.precisions)
        mean = prior_mean + smoother.marginals(values - prior_mean, linear.noise).mean
        step = linear.solve(problem.where_observed(mean - expansion_point))

        negligible = (_NEGLIGIBLE / problem.count / linear.variance).log()
        moved = _within_reach(log_precisions, step, negligible)
        change = (moved.exp() - linear.precisions) / torch.maximum(linear.precisions, negligible.exp())
        earlier_length = length
        length = change.abs().amax(-1, keepdim=True)
        is_rounding = (length < _ROUNDING) & (length >= earlier_length)
        wanted = wanted & (length > _TOLERANCE) & ~is_rounding
        if not any_true(wanted):
            break
        log_precisions = torch.where(wanted, moved, log_precisions)
    return sites


def _within_reach(log_precisions: Tensor, step: Tensor, negligible: Tensor) -> Tensor:
    """Where a step leads. The problem is convex in W itself, so a precision that matters moves by a factor 1 + |δ|."""
    reach = step.abs().log1p()
    lowest = torch.where(log_precisions < negligible, -torch.inf, log_precisions - reach)
    highest = torch.maximum(log_precisions + reach, negligible)
    return (log_precisions + step).clamp(lowest, highest).clamp_min(_LEAST_LOG_PRECISION)


class _Linearisation:
    """Newton's equation at some log precisions, for a smoother without a mean function."""

    def __init__(self, smoother: Smoother, log_precisions: Tensor) -> None:
        self._smoother = smoother
        self.precisions = log_precisions.exp()
        self.noise = self.precisions.reciprocal()
        with torch.enable_grad():
            self._varied = self.precisions.clone().requires_grad_()
            self._following = smoother.marginals(torch.zeros_like(self.noise), self._varied.reciprocal()).variance
        self.variance = self._following.detach()

    def solve(self, residual: Tensor) -> Tensor:
        importance = (self.precisions * self.variance).sqrt()

        def improved(step: Tensor) -> Tensor:
            return step + self._roughly_solved(residual - self._product(step))

        return fixed_point(improved, self._roughly_solved(residual), _INNER_STEPS, 0.0, importance)[0]

    def _product(self, step: Tensor) -> Tensor:
        """The derivative of v in W is −S ∘ S. It is symmetric, so a backward pass multiplies by it."""
        (of_variance,) = torch.autograd.grad(self._following, self._varied, self.precisions * step, retain_graph=True)
        return step - (of_variance - self._smoothed(of_variance, self.noise)) / 2

    def _roughly_solved(self, residual: Tensor) -> Tensor:
        c = _RESPONSE * self.variance
        halfway = residual + self._smoothed(c * residual, self.noise * (1 + c))
        return halfway - c * self._smoothed(halfway / (1 + c), self.noise / (1 + c))

    def _smoothed(self, values: Tensor, noise: Tensor) -> Tensor:
        return self._smoother.marginals(values, noise).mean
