"""Regression on external variables, with constant or drifting coefficients."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Variance


class RegressionKernel(StateSpaceKernel):
    """Bayesian linear regression on all the columns that the kernel sees; pick them with ``active_dims``.

    ``k(x, x′) = coefficient_variance · x · x′``
    """

    label, timed, flat = "regression", False, True
    coefficient_variance = Variance("coefficient")

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        return x

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.coefficient_variance

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[p.coefficient_variance]], [1])]

    def state_names(self, size: int) -> list[str]:
        return ["coefficient"]


class DynamicRegressionKernel(RegressionKernel):
    """Regression whose coefficients are random walks. The first column is the time, and the others the regressors.

    ``k = (coefficient_variance + drift_variance · min(s, t)) z · z′``, with times measured from ``origin``.
    """

    label, origin, timed = "dynamic_regression", 0.0, True
    drift_variance = Variance("coefficient_walk")

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        if x.shape[-1] < 2:
            raise ValueError("DynamicRegressionKernel needs x with a time column and then at least one regressor.")
        return x[..., 1:]

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.coefficient_variance + p.drift_variance * torch.minimum(s, t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[p.drift_variance * gap]], [[p.coefficient_variance]], [1])]
