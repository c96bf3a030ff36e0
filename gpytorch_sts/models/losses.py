"""Training losses."""

from typing import Any

import gpytorch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..operators.conversion import holds_our_covariance


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    r"""GPyTorch's loss, which here leaves out each series' own missing values under any `observation_nan_policy`.

    $$\frac{1}{N} \Big( \log p(y) + \sum \log \text{priors} \Big)$$

    GPyTorch's own class is exact and O(N) too. It differs only under that setting, where it drops a time from all
    series of a batch if one of them misses it, or refuses.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: Any exact GP.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
        loss = -sts.ExactMarginalLogLikelihood(model.likelihood, model)(model(years), flow)
        loss.backward()
        ```
    """

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The value `(*batch,)` for the model's prior `function_dist` and the targets `(*batch, N)`."""
        if not holds_our_covariance(getattr(function_dist, "lazy_covariance_matrix", None)):
            return super().forward(function_dist, target, *params, **kwargs)
        with settings.observation_nan_policy("ignore"):  # the operators leave NaN targets out by themselves
            return super().forward(function_dist, target, *params, **kwargs)


class LeaveOneOutPseudoLikelihood(gpytorch.mlls.LeaveOneOutPseudoLikelihood):
    r"""The leave-one-out loss, from the smoother in O(N). GPyTorch's own class gives the same for these kernels.

    $$\frac{1}{N} \Big( \sum_n \log p(y_n \mid y_{-n}) + \sum \log \text{priors} \Big)$$

    Missing targets add nothing to the sum.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: Any exact GP.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
        loss = -sts.LeaveOneOutPseudoLikelihood(model.likelihood, model)(model(years), flow)
        loss.backward()
        ```
    """
