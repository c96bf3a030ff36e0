"""The damped cosine covariance."""

import math
import warnings
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from ..engines.system import Block
from ..foundation.tensors import any_true
from ..processes.component import Values
from ..processes.matrices import rotation
from .base import StateSpaceKernel
from .parameters import Parameter, Variance


class _Phase(Parameter):
    """Stored as a share, from −1 to 1, of the largest phase that keeps the covariance valid."""

    default = 0.0
    requirement = "at most atan(decay · period / 2π) in size, as a share of which it is"

    def constraint(self) -> Interval:
        return Interval(-1.0, 1.0, transform=_wave, inv_transform=_unwave)

    def _largest(self, kernel: Any) -> Tensor:
        return torch.atan(kernel.decay * kernel.period / (2 * math.pi))[..., None]

    def constrained(self, kernel: Any) -> Tensor:
        return super().constrained(kernel) * self._largest(kernel)

    def to_raw(self, kernel: Any, value: Tensor) -> Tensor:
        largest = self._largest(kernel).detach()
        share = value / largest
        rounded = share.abs() <= 1 + 8 * torch.finfo(largest.dtype).eps
        return super().to_raw(kernel, torch.where(rounded, share.clamp(-1, 1), share))


def _wave(raw: Tensor) -> Tensor:
    return (1 + raw.sin()) / 2


def _unwave(share: Tensor) -> Tensor:
    return torch.asin(2 * share - 1)


class DampedCosineKernel(StateSpaceKernel):
    """A stationary oscillation: ``k = variance · exp(−decay τ) cos(2π τ / period − phase)``, with ``τ = |s − t|``.

    This is a covariance only for ``|phase| ≤ atan(decay · period / 2π)``. The phase is therefore stored, constrained
    and fixed as a share of that bound, and it moves with the bound when ``decay`` or ``period`` changes.
    """

    label = "damped_cosine"
    variance = Variance("spread")
    decay = Parameter("rate")
    period = Parameter("period")
    phase = _Phase()

    def fix(self, *names: str) -> Self:
        super().fix(*names)
        bound_moves = self.raw_decay.requires_grad or self.raw_period.requires_grad
        if "phase" in names and bound_moves and any_true(self.phase != 0):
            warnings.warn(
                "A fixed phase still moves with its bound, unless decay and period are fixed too.", stacklevel=2
            )
        return self

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        lag = (s - t).abs()
        return p.variance * torch.exp(-p.decay * lag) * torch.cos(2 * math.pi / p.period * lag - p.phase)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        angle, left = 2 * math.pi / p.period * gap, (-p.decay * gap).exp_()
        first, cross = p.variance * p.phase.cos(), p.variance * p.phase.sin()
        second = first + 2 * cross * p.phase.tan()  # the choice that keeps Q positive for every valid phase
        return [
            Block(rotation(left * angle.cos(), left * angle.sin()), None, [[first, cross], [cross, second]], [1, 0])
        ]
