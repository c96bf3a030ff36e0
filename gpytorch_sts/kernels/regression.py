"""Regression on external variables, with constant or drifting coefficients."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Variance


class RegressionKernel(StateSpaceKernel):
    r"""Bayesian linear regression on all the columns that the kernel sees.

    $$k(z, z') = v \, z^\top z'$$

    Each coefficient is a state that never changes, so a model's `states` gives its posterior.

    Args:
        coefficient_variance: $v$, the prior variance of each coefficient: a number, or `(*batch,)`. It is 1 by
            default. A diffuse start does not use it.
        active_dims: The columns of `x` that hold the regressors $z$. By default they all do, the time included.
        **parameters: `batch_shape`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        x = torch.stack([years, (years >= 1899).double()], -1)
        kernel = sts.LocalLevelKernel() + sts.RegressionKernel(active_dims=[1], name="dam")
        states = sts.StructuralGP(x, flow, kernel, diffuse=True).states(x[-1:])
        print(states.names, states.mean)
        ```
    """

    label = "regression"
    timed = False
    flat = True
    _settable: tuple[str, ...] = ()

    coefficient_variance = Variance("coefficient")

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        return x

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.coefficient_variance

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block(transition=[[1]], shock=[[0]], initial=[[p.coefficient_variance]], loading=[1])]

    def state_names(self, size: int) -> list[str]:
        return ["coefficient"]


class DynamicRegressionKernel(RegressionKernel):
    r"""Regression whose coefficients are random walks.

    $$k((s, z), (t, z')) = (v + q^2 \min(s, t)) \, z^\top z'$$

    The first column that the kernel sees is the time, measured from `origin`, and the others are the regressors $z$.
    Each parameter is a number, or `(*batch,)`, and is 1 by default.

    Args:
        coefficient_variance: $v$, the variance of each coefficient at the origin. A diffuse start does not use it.
        drift_variance: $q^2$, the variance that each coefficient gains in a unit of time.
        origin: The time at which the coefficients start. It is 0 by default.
        **parameters: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        times = torch.arange(100.0)
        price = torch.randn(100)
        sales = (times / 50 - 3) * price + 0.1 * torch.randn(100)
        x = torch.stack([times, price], -1)
        model = sts.StructuralGP(x, sales, sts.DynamicRegressionKernel(drift_variance=0.01), diffuse=True)
        print(model.states(x[::25]).mean)
        ```
    """

    label = "dynamic_regression"
    origin = 0.0
    timed = True
    _settable = ("origin",)

    drift_variance = Variance("coefficient_walk")

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        if x.shape[-1] < 2:
            raise ValueError("DynamicRegressionKernel needs x with a time column and then at least one regressor.")
        return x[..., 1:]

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.coefficient_variance + p.drift_variance * torch.minimum(s, t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        gained = p.drift_variance * gap
        return [Block(transition=[[1]], shock=[[gained]], initial=[[p.coefficient_variance]], loading=[1])]
