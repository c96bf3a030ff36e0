"""The approximate log-likelihood at converged sites, with its exact gradient.

With G the Gaussian log-likelihood of the sites, the value of either method is

    G + Σ E[log p(y | f) − log N(z; f, 1 / W)],

where f has the marginals (m, v), and v = 0 for Laplace's method. The gradient must allow for the sites moving with the
parameters. How much work that takes depends on the method.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from ...processes.density import LOG_2PI
from ...processes.smoother import Marginals
from .extrapolation import fixed_point
from .sweeps import Problem, Sites, Sweep

_ADJOINT_TOLERANCE = 1e-8
"""Of the sensitivity to each marginal, in nats for a deviation of the mean or a share of the variance."""
_MOST_ADJOINT_STEPS = 300


class Evidence(NamedTuple):
    """Each is ``(*batch,)``."""

    log_likelihood: Tensor
    rank: Tensor
    """The number of flat directions that the observations determine."""
    converged: Tensor
    """False where the value or its gradient is not to be trusted."""


def evidence(problem: Problem, sweep: Sweep, converged: Tensor) -> Evidence:
    """No work is spent on the exact gradient of a series that has not ``converged (*batch, 1)``, as it has none."""
    # The sum above is stationary in the marginals at the sites that they ask for, so a last step needs no sweep.
    sites = Sites.at(sweep.mean, sweep.slope, sweep.wanted)
    is_floored = not problem.family.log_concave and any_true(converged & (sweep.curvature < -sweep.wanted))
    if torch.is_grad_enabled() and is_floored:
        result = _by_implicit_differentiation(problem, sweep, converged)
    elif torch.is_grad_enabled() and problem.method == "laplace":
        result = _with_the_mode_moving(problem, sweep._replace(values=sites.values, precisions=sites.precisions))
    else:
        result = _with_sites_held(problem, sites, sweep.marginals)
    return result._replace(log_likelihood=_OnceDifferentiable.apply(result.log_likelihood))


def _site_terms(problem: Problem, sites: Sites, marginals: Marginals) -> Tensor:
    """The sum in the formula above."""
    squares = (sites.values - marginals.mean).square()
    if problem.method == "variational":
        squares = squares + marginals.variance
    of_sites = sites.precisions * squares - sites.precisions.log() + LOG_2PI
    return problem.total(problem.log_densities(marginals).add(of_sites, alpha=0.5))[..., 0]


def _with_sites_held(problem: Problem, sites: Sites, marginals: Marginals) -> Evidence:
    """The variational bound is at its maximum over the sites, so their moving changes nothing to first order."""
    density = problem.gaussian(sites).density()
    value = density.log_likelihood + _site_terms(problem, sites, marginals)
    return Evidence(value, density.rank, torch.ones_like(value, dtype=torch.bool))


def _with_the_mode_moving(problem: Problem, sweep: Sweep) -> Evidence:
    """Laplace's value is not at a maximum: its term −½ log |I + W K| follows the curvature C(m) at the mode.

    With b = −½ v ∂C/∂m, that adds −½ Σ v dC at the present mode, and bᵀ dm. The mode moves by the change in the
    Gaussian mean m = z − W⁻¹ Σ⁻¹ r, for the residuals r of the sites, and by S dg for the posterior covariance S.
    With a = b / W, the first part is the change in −aᵀ Σ⁻¹ r, which comes from the filter's sums of squares.
    """
    of_curvature = -0.5 * sweep.variance * (sweep.wanted == sweep.curvature)
    mode = sweep.mean.clone().requires_grad_()
    b = _gradient(problem.derivatives(Marginals(mode, sweep.variance)).curvature, [mode], of_curvature)[0]
    a = problem.where_observed(b / sweep.precisions)

    gaussian = problem.gaussian(sweep.sites)
    residuals = gaussian.observations.residuals
    density = gaussian.density(torch.stack([residuals, residuals + a, a], -1))
    plain, shifted, shift = density.squares.unbind(-1)
    moving = -0.5 * (shifted - shift - plain)

    slope, curvature = problem.derivatives(sweep.marginals)
    if slope.requires_grad:  # the likelihood has parameters
        with torch.no_grad():
            centred = gaussian.with_observations(mean=a.new_zeros(1))
            response = centred.smoother().marginals(a, gaussian.observations.noise).mean  # S b
        moving = moving + problem.total(response * slope + of_curvature * curvature)[..., 0]
    value = density.log_likelihood + _site_terms(problem, sweep.sites, sweep.marginals)
    return Evidence(value + (moving - moving.detach()), density.rank, torch.ones_like(value, dtype=torch.bool))


def _by_implicit_differentiation(problem: Problem, sweep: Sweep, wanted: Tensor) -> Evidence:
    """Where a floor holds sites up, neither argument applies, and the whole sweep is differentiated.

    A sweep takes marginals s to T(s), and gives the value V(s). At the fixed point, the derivative in a parameter is
    that of V + uᵀT with s held, where u = ∂V/∂s + uᵀ ∂T/∂s.
    """
    deviation = sweep.yardstick.sqrt()
    units = torch.cat([deviation, sweep.yardstick], -1)
    before = (torch.cat(sweep.marginals, -1) / units).requires_grad_()
    marginals = Marginals(*(before * units).chunk(2, -1))
    sites = problem.wishes(marginals).sites(marginals.mean)
    smoothed = problem.gaussian(sites).smoother().marginals(sites.values, sites.precisions.reciprocal())
    after = torch.cat(smoothed, -1) / units
    value, rank, _ = _with_sites_held(problem, sites, smoothed)

    direct = _gradient(value, [before], torch.ones_like(value))[0].masked_fill(~wanted, 0.0)

    def carried_back(adjoint: Tensor) -> Tensor:
        return direct + _gradient(after, [before], adjoint)[0]

    adjoint, converged = fixed_point(carried_back, direct, _MOST_ADJOINT_STEPS, _ADJOINT_TOLERANCE)
    return Evidence(value + (adjoint * (after - after.detach())).sum(-1), rank, converged[..., 0])


def _gradient(outputs: Tensor, inputs: list[Tensor], weights: Tensor) -> tuple[Tensor, ...]:
    if not outputs.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(outputs, inputs, weights, retain_graph=True, materialize_grads=True)


class _OnceDifferentiable(torch.autograd.Function):
    """The value itself. The arguments above hold for first derivatives, and second ones would be wrong."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "The log-likelihood of a LatentGP has first derivatives only. Leave out create_graph=True, and take "
                "differences of gradients for second derivatives."
            )
        return gradient
