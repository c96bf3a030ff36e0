"""From GPyTorch's distributions to the one object that the engines serve, and back."""

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import MaskedLinearOperator
from torch import Tensor

from ..foundation.recording import recordable
from ..foundation.tensors import same_values
from ..processes.density import LOG_2PI
from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from ..processes.process import Process
from ..processes.residuals import LeftOut
from ..processes.source import Source, observed_since
from .conversion import exact_form, holds_our_covariance
from .errors import raising_not_psd
from .exact import DenseOperator, ExactOperator
from .prior import PriorOperator, process_and_source


class ExactNormal(MultivariateNormal):
    """A ``MultivariateNormal`` that puts no floor under its variances, which may be tiny in the data's units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2).expand(self.batch_shape + self.event_shape)


class ExactMultitaskNormal(MultitaskMultivariateNormal):
    """The same for several outputs, whose rows are interleaved. So is any part of it."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.unflatten(-1, self.event_shape).expand(self.batch_shape + self.event_shape)

    def __getitem__(self, index: object) -> MultivariateNormal:
        part = super().__getitem__(index)
        exact = ExactMultitaskNormal if isinstance(part, MultitaskMultivariateNormal) else ExactNormal
        return exact(part.mean, part.lazy_covariance_matrix)


def covariance_of(distribution: object) -> ExactOperator | None:
    """The exact operator of a Gaussian whose covariance holds one of ours; None for any other distribution."""
    if not (isinstance(distribution, MultivariateNormal) and distribution.islazy):
        return None
    covariance = distribution.lazy_covariance_matrix
    return exact_form(covariance) if holds_our_covariance(covariance) else None


def describe(marginal: MultivariateNormal, y: Tensor) -> tuple[Process, Source] | None:
    """The process and the rows behind a distribution of noisy targets ``y``; None if it is not in state-space form.

    Targets ``(*batch, N, T)`` of several outputs become ``N × T`` rows.
    """
    covariance = covariance_of(marginal)
    if covariance is None or not getattr(marginal, "_interleaved", True):
        return None
    return process_and_source(covariance, y.flatten(-len(marginal.event_shape)), marginal.loc)


def observe(marginal: MultivariateNormal, y: Tensor) -> ObservedProcess | None:
    """The same, as one object."""
    described = describe(marginal, y)
    return None if described is None else observed_since(*described)


@recordable
def log_density(distribution: MultivariateNormal, value: Tensor) -> Tensor:
    """Of a distribution whose covariance holds one of ours."""
    covariance = distribution.lazy_covariance_matrix
    mean = distribution.loc
    if isinstance(covariance, MaskedLinearOperator) and same_values(covariance.row_mask, covariance.col_mask):
        # The stock loss has dropped some rows under observation_nan_policy. They come back as missing values.
        value = _unmasked(value, covariance.row_mask, torch.nan)
        mean = _unmasked(mean, covariance.row_mask, 0.0)
        covariance = covariance.base
    return exact_form(covariance).log_prob(value, mean)


def _unmasked(values: Tensor, mask: Tensor, filler: float) -> Tensor:
    return values.new_full((*values.shape[:-1], len(mask)), filler).masked_scatter(mask, values)


@recordable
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
