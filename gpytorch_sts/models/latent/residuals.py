"""Residuals and weights of observations that are not Gaussian."""

import torch
from torch import Tensor

from ...likelihoods.additive import StudentT
from ...likelihoods.predictive import quantile_residuals
from ...processes.smoother import Marginals
from .approximation import Approximation


@torch.no_grad()
def quantile_scores(approximation: Approximation, seed: int) -> tuple[Tensor, Tensor]:
    """The quantile residual ``(*batch, N)`` of each observation: given the earlier sites, and given all the others."""
    gaussian = approximation.gaussian
    y = approximation.problem.y
    generator = torch.Generator("cpu").manual_seed(seed)
    uniform = torch.rand(y.shape, generator=generator, dtype=torch.float64, device="cpu").to(y.device)

    def scores(marginals: Marginals, undefined: Tensor) -> Tensor:
        mean, variance = _without_own_site(approximation, marginals)
        mean = mean.masked_fill(undefined, 0.0)
        variance = variance.masked_fill(undefined, 1.0)
        residuals = quantile_residuals(approximation.problem.family, y, mean, variance, uniform)
        return residuals.masked_fill(undefined, torch.nan)

    filtered = gaussian.smoother().filtered(approximation.sites.values)
    given_earlier = scores(filtered, gaussian.standardized_errors().isnan())
    given_others = scores(approximation.sweep.marginals, gaussian.leave_one_out().variance.isnan())
    return given_earlier, given_others


def student_weights(approximation: Approximation) -> Tensor:
    """``(*batch, N)``: the posterior mean of each error's relative precision, and NaN where it is missing."""
    problem = approximation.problem
    if not isinstance(problem.family, StudentT):
        raise ValueError("Only StudentTLikelihood weighs observations. For this one, use diagnostics().outlier_scores.")
    weights = problem.family.expected_weight(problem.y, *approximation.sweep.marginals)
    return problem.where_observed(weights, torch.nan)


def _without_own_site(approximation: Approximation, marginals: Marginals) -> Marginals:
    """Each marginal divided by its row's site: the precision is 1 / v − W, and the site's pull is undone."""
    values, precisions = approximation.sites
    share_of_others = (1 - precisions * marginals.variance).clamp_min(torch.finfo(values.dtype).eps)
    variance = marginals.variance / share_of_others
    return Marginals(marginals.mean - variance * precisions * (values - marginals.mean), variance)
