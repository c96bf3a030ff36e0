"""The damped cosine covariance."""

import math
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.tensors import any_true
from ..processes.component import Values
from ..processes.matrices import rotation
from .base import StateSpaceKernel
from .constraints import Share
from .parameters import Parameter, Timescale, Variance

_ROUNDINGS = 8
"""Units in the last place by which a phase may pass its bound, if the user has worked that bound out for themselves."""
_LARGEST_LOG_RATIO = 40.0
"""Of decay to frequency. Its arctangent is then π/2 to rounding, and its square still fits in float32."""


class _Phase(Parameter):
    """Stored as a share, from −1 to 1, of the largest phase that keeps the covariance valid."""

    default = 0.0
    requirement = "at most atan(decay · period / 2π) in size, as a share of which it is"
    constraint_class = Share

    def _largest(self, kernel: Any) -> Tensor:
        log_ratio = (kernel.decay.log() + (kernel.period / (2 * math.pi)).log()).clamp_max(_LARGEST_LOG_RATIO)
        return torch.atan(log_ratio.exp())[..., None]

    def constrained(self, kernel: Any) -> Tensor:
        return super().constrained(kernel) * self._largest(kernel)

    def to_raw(self, kernel: Any, value: Tensor) -> Tensor:
        largest = self._largest(kernel)
        share = value / largest
        within_rounding = share.abs() <= 1 + _ROUNDINGS * torch.finfo(largest.dtype).eps
        return super().to_raw(kernel, torch.where(within_rounding, share.clamp(-1, 1), share))


class DampedCosineKernel(StateSpaceKernel):
    r"""A stationary oscillation that forgets its phase.

    With $\tau = |s - t|$ and $\omega = 2\pi / \text{period}$,

    $$k(s, t) = C e^{-\alpha\tau} \cos(\omega\tau - \psi).$$

    This is a covariance only for $|\psi| \le \arctan(\alpha / \omega)$. The phase is therefore stored, constrained and
    fixed as a share of that bound, and it moves with the bound when `decay` or `period` changes. Each parameter is a
    number, or `(*batch,)`.

    Args:
        variance: $C$. It is 1 by default.
        decay: $\alpha$, the rate at which the oscillation forgets, per unit of time. It is 1 by default.
        period: The length of a cycle, in units of time. If it is not given, `fit` starts it from the periodogram.
        phase: $\psi$, in radians. It is 0 by default.
        **parameters: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, spots = sts.datasets.sunspots()
        kernel = sts.DampedCosineKernel(period=10, decay=0.1)
        sts.fit(sts.StructuralGP(years, spots - spots.mean(), kernel), restarts=1)
        print(kernel.period, kernel.decay)
        ```
    """

    label = "damped_cosine"
    _settable = ()

    variance = Variance("spread")
    decay = Timescale("rate")
    period = Timescale("period")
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
        angle = 2 * math.pi / p.period * gap
        kept = (-p.decay * gap).exp_()
        turn = rotation(kept * angle.cos(), kept * angle.sin())

        # The covariance is exp(−ατ) (P₁₁ cos ωτ + P₁₂ sin ωτ). P₂₂ is free, and this choice keeps Q positive.
        first = p.variance * p.phase.cos()
        cross = p.variance * p.phase.sin()
        second = first + 2 * cross * p.phase.tan()
        return [Block(transition=turn, shock=None, initial=[[first, cross], [cross, second]], loading=[1, 0])]
