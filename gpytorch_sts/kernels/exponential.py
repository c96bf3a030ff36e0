"""The exponential covariance."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Timescale, Variance


class ExponentialKernel(StateSpaceKernel):
    r"""The Ornstein-Uhlenbeck process: a stationary disturbance that fades at a constant rate.

    $$k(s, t) = C e^{-\alpha |s - t|}$$

    It is an AR(1) process in continuous time. Each parameter is a number, or `(*batch,)`, and is 1 by default.

    Args:
        variance: $C$, the variance of the process.
        decay: $\alpha$, the rate at which it forgets, per unit of time.
        **parameters: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        kernel = sts.ExponentialKernel(variance=2.0, decay=0.5)
        print(kernel(torch.tensor([0.0, 1.0, 4.0])).to_dense())
        ```
    """

    label = "exponential"
    _settable = ()

    variance = Variance("spread")
    decay = Timescale("rate")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.variance * torch.exp(-p.decay * (s - t).abs())

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        kept = torch.exp(-p.decay * gap)
        return [Block(transition=[[kept]], shock=None, initial=[[p.variance]], loading=[1])]
