"""From GPyTorch's distributions to the one object that the engines serve, and back."""

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..processes.density import LOG_2PI
from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from ..processes.residuals import LeftOut
from .conversion import exact_form, holds_our_covariance
from .errors import raising_not_psd
from .exact import DenseOperator, ExactOperator
from .prior import PriorOperator


class ExactNormal(MultivariateNormal):
    """A ``MultivariateNormal`` that puts no floor under its variances, which may be tiny in the data's units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2).expand(self.batch_shape + self.event_shape)


def covariance_of(distribution: object) -> ExactOperator | None:
    """The exact operator of a Gaussian whose covariance holds one of ours; None for any other distribution."""
    if not (isinstance(distribution, MultivariateNormal) and distribution.islazy):
        return None
    covariance = distribution.lazy_covariance_matrix
    return exact_form(covariance) if holds_our_covariance(covariance) else None


def observe(marginal: MultivariateNormal, y: Tensor) -> ObservedProcess | None:
    """The process behind a distribution of noisy targets, given ``y``; None if it is not in state-space form."""
    covariance = covariance_of(marginal)
    if not isinstance(covariance, PriorOperator) or len(marginal.event_shape) != 1:
        return None
    return covariance.observing(y, marginal.loc)


def leave_one_out_density(covariance: ExactOperator, y: Tensor, mean: Tensor) -> Tensor:
    """The sum of the log densities of each value of ``y`` given the others. Missing values add nothing."""
    with raising_not_psd():
        if isinstance(covariance, PriorOperator):
            error, variance = covariance.observing(y, mean).leave_one_out()
        else:
            error, variance = _dense_leave_one_out(DenseOperator(covariance.dense()), y, mean)
    known = ~variance.isnan()
    error = torch.where(known, error, 0.0)
    variance = torch.where(known, variance, 1.0)
    log_densities = -0.5 * (error**2 / variance + variance.log() + LOG_2PI)
    return (log_densities * known).sum(-1).to(covariance.dtype)


def _dense_leave_one_out(covariance: DenseOperator, y: Tensor, mean: Tensor) -> LeftOut:
    observations = Observations(y[..., None], y, mean, mean.new_zeros(1))
    observations.require_finite()
    inverse = torch.cholesky_inverse(covariance.definite_factor(observations.observed))
    variance = 1 / inverse.diagonal(dim1=-2, dim2=-1)
    error = (inverse @ observations.residuals[..., None])[..., 0] * variance
    return LeftOut(error, torch.where(observations.observed, variance, torch.nan))
