"""The local level."""

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from .base import StateSpaceKernel
from .parameters import Variance


class LocalLevelKernel(StateSpaceKernel):
    """A level that moves as a random walk.

    ``k(s, t) = initial_variance + level_variance · min(s, t)``, with times measured from ``origin``.
    """

    label, origin, flat = "level", 0.0, True
    level_state = 0
    initial_variance = Variance("level")
    level_variance = Variance("walk")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.initial_variance + p.level_variance * torch.minimum(s, t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[p.level_variance * gap]], [[p.initial_variance]], [1])]

    def state_names(self, size: int) -> list[str]:
        return ["level"]
