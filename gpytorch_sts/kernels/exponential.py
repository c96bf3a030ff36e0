"""The exponential covariance."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Parameter, Variance


class ExponentialKernel(StateSpaceKernel):
    """The Ornstein-Uhlenbeck process: ``k(s, t) = variance · exp(−decay |s − t|)``."""

    label = "exponential"
    variance = Variance("spread")
    decay = Parameter("rate")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.variance * torch.exp(-p.decay * (s - t).abs())

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[torch.exp(-p.decay * gap)]], None, [[p.variance]], [1])]
