"""Training losses that stay O(N)."""

import math
from typing import Any

import gpytorch
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..operators.exact import ExactDenseOperator
from ..operators.square import SquareOperator
from ..operators.strategy import observations
from ..processes.likelihood import leave_one_out
from .distribution import ExactNormal


def evaluated(distribution: Any) -> ExactNormal | None:
    """The distribution on this package's own operator, or None if its covariance is someone else's."""
    if not isinstance(distribution, MultivariateNormal) or len(distribution.event_shape) != 1:
        return None
    covariance = distribution.lazy_covariance_matrix.evaluate_kernel()
    own = isinstance(covariance, SquareOperator | ExactDenseOperator)
    return ExactNormal(distribution.mean, covariance) if own else None


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """GPyTorch's loss, kept O(N) after ``import botorch`` and under ``observation_nan_policy``."""

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        own = evaluated(function_dist)
        if own is None:
            return super().forward(function_dist, target, *params, **kwargs)
        with settings.observation_nan_policy("ignore"):  # the operators leave NaN targets out by themselves
            return super().forward(own, target, *params, **kwargs)


class LeaveOneOutPseudoLikelihood(gpytorch.mlls.LeaveOneOutPseudoLikelihood):
    """GPyTorch's leave-one-out loss, from the smoother in O(N). Missing targets add nothing to it."""

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        found = observations(self.likelihood(function_dist, *params), target)
        if found is None:
            return super().forward(function_dist, target, *params)
        operator, data = found
        error, variance = leave_one_out(operator.process, operator.parameters, data)
        known = ~variance.isnan()
        error, variance = torch.where(known, error, 0.0), torch.where(known, variance, 1 / (2 * math.pi))
        total = -0.5 * (error**2 / variance + torch.log(2 * math.pi * variance)).sum(-1)
        return self._add_other_terms(total.to(operator.dtype), params) / target.shape[-1]
