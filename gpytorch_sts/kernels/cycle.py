"""The stochastic cycle."""

import math
from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from ..processes.matrices import diagonal, rotation
from .base import StateSpaceKernel
from .functions import mean_decay
from .parameters import Damping, Parameter, Variance


class CycleKernel(StateSpaceKernel):
    """A wave of learned ``period`` whose amplitude and phase wander.

    ``k(s, t) = (initial_variance + cycle_variance · min(s, t)) cos(2π (s − t) / period)``, with times measured from
    ``origin``. Given a ``damping``, the state also shrinks by that factor in each unit of time.
    """

    label, origin = "cycle", 0.0
    period = Parameter("period")
    initial_variance = Variance("spread")
    cycle_variance = Variance("walk")
    damping = Damping("memory")

    def __init__(self, period: Any = None, **kwargs: Any) -> None:
        self.flat = all(kwargs.get(name) is None for name in ("damping", "damping_prior", "damping_constraint"))
        super().__init__(period=period, **kwargs)

    def _length(self, parameter: Parameter) -> int | None:
        return None if parameter.name == "damping" and self.flat else 1

    def _fade(self, p: Values, gap: Tensor) -> tuple[Tensor | None, Tensor]:
        """What is left of the state after ``gap`` (None for all of it), and the variance that it gains."""
        if self.flat:
            return None, p.cycle_variance * gap
        return torch.exp(-p.decay * gap), p.cycle_variance * gap * mean_decay(2 * p.decay * gap)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        left, gained = self._fade(p, torch.minimum(s, t))
        wave = torch.cos(2 * math.pi / p.period * (s - t))
        if left is None:
            return (p.initial_variance + gained) * wave
        return (p.initial_variance * left**2 + gained) * torch.exp(-p.decay * (s - t).abs()) * wave

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        angle, (left, gained) = 2 * math.pi / p.period * gap, self._fade(p, gap)
        turn = rotation(angle.cos(), angle.sin()) if left is None else rotation(left * angle.cos(), left * angle.sin())
        return [Block(turn, diagonal(gained, gained), diagonal(p.initial_variance, p.initial_variance), [1, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["value", "quadrature"]
