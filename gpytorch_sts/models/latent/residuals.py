"""Diagnostics for observations that are not Gaussian."""

import torch
from torch import Tensor

from ...likelihoods.predictive import quantile_residuals
from ...processes.smoother import Marginals
from ..diagnostics import Diagnostics, residual_tests
from .approximation import Approximation


@torch.no_grad()
def diagnose_sites(approximation: Approximation, lags: int | None, seed: int, dtype: torch.dtype) -> Diagnostics:
    gaussian = approximation.gaussian
    residuals, outlier_scores = quantile_scores(approximation, seed)
    return Diagnostics(
        gaussian.times.expand_as(residuals).clone(),
        residuals.to(dtype),
        outlier_scores.to(dtype),
        gaussian.break_scores().expand_as(residuals).to(dtype),
        *residual_tests(gaussian.timeline.sort(residuals), lags),
    )


def quantile_scores(approximation: Approximation, seed: int) -> tuple[Tensor, Tensor]:
    """The quantile residual ``(*batch, N)`` of each observation: given the earlier sites, and given all the others."""
    gaussian = approximation.gaussian
    y = approximation.problem.y
    generator = torch.Generator("cpu").manual_seed(seed)
    uniform = torch.rand(y.shape, generator=generator, dtype=torch.float64, device="cpu").to(y.device)

    def scores(marginals: Marginals, undefined: Tensor) -> Tensor:
        mean, variance = (moment.masked_fill(undefined, 0.0) for moment in _without_own_site(approximation, marginals))
        return quantile_residuals(approximation.problem.family, y, mean, variance, uniform).masked_fill(
            undefined, torch.nan
        )

    filtered = gaussian.smoother().filtered(approximation.sites.values)
    given_earlier = scores(filtered, gaussian.standardized_errors().isnan())
    given_others = scores(approximation.sweep.marginals, gaussian.leave_one_out().variance.isnan())
    return given_earlier, given_others


def _without_own_site(approximation: Approximation, marginals: Marginals) -> Marginals:
    """Each marginal divided by its row's site: the precision is 1 / v − W, and the site's pull is undone."""
    values, precisions = approximation.sites
    share_of_others = (1 - precisions * marginals.variance).clamp_min(torch.finfo(values.dtype).eps)
    variance = marginals.variance / share_of_others
    return Marginals(marginals.mean - variance * precisions * (values - marginals.mean), variance)
