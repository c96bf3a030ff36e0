"""The local level."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Variance


class LocalLevelKernel(StateSpaceKernel):
    r"""A level that moves as a random walk.

    $$k(s, t) = K_0 + q^2 \min(s, t)$$

    Times $s$ and $t$ are measured from `origin`. Each parameter is a number, or `(*batch,)`, and is 1 by default.

    Args:
        initial_variance: $K_0$, the variance of the level at the origin. A diffuse start does not use it.
        level_variance: $q^2$, the variance that the level gains in a unit of time.
        origin: The time at which the level starts. It is 0 by default.
        **parameters: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        kernel = sts.LocalLevelKernel()
        sts.fit(sts.StructuralGP(years, flow, kernel, diffuse=True))
        print(kernel.level_variance)
        ```
    """

    label = "level"
    origin = 0.0
    flat = True
    level_state = 0
    _settable = ("origin",)

    initial_variance = Variance("level")
    level_variance = Variance("walk")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.initial_variance + p.level_variance * torch.minimum(s, t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block(transition=[[1]], shock=[[p.level_variance * gap]], initial=[[p.initial_variance]], loading=[1])]

    def state_names(self, size: int) -> list[str]:
        return ["level"]
