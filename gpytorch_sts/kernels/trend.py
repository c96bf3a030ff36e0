"""Trends: a level and its slope."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.arguments import as_float64, number
from ..foundation.tensors import remembered
from ..processes.component import Values
from ..processes.matrices import diagonal
from . import clocks
from .base import StateSpaceKernel
from .parameters import Damping, Variance


class LinearTrendKernel(StateSpaceKernel):
    """A straight line with a random intercept and slope: Bayesian linear regression on time.

    ``k(s, t) = initial_level_variance + initial_slope_variance · s t``, with times measured from ``origin``.
    """

    label, origin, flat, rates = "trend", 0.0, True, (1,)
    level_state = 0
    initial_level_variance = Variance("level")
    initial_slope_variance = Variance("slope")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.initial_level_variance + p.initial_slope_variance * s * t

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        initial = diagonal(p.initial_level_variance, p.initial_slope_variance)
        return [Block([[1, gap], [0, 1]], diagonal(0, 0), initial, [1, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["level", "slope"]


class SmoothTrendKernel(LinearTrendKernel):
    """A trend whose slope moves as a random walk.

    With ``m = min(s, t)`` and ``τ = |s − t|``, it adds ``slope_variance · (m³/3 + τ m²/2)`` to the linear trend.

    Args:
        step: shock the slope only at ``origin + step, origin + 2 step, …``. This is the textbook discrete model.
        knots: shock it only at these times, and continuously after the last.
    """

    saved = ("origin", "step", "knots")
    slope_variance = Variance("slope_walk")

    def __init__(self, *, step: float | None = None, knots: Any = None, **kwargs: Any) -> None:
        if step is not None and knots is not None:
            raise ValueError("step and knots are two different clocks for the slope; give one of them.")
        super().__init__(**kwargs)
        self.step = None if step is None else number(step, "step", positive=True)
        self.knots = None if knots is None else as_float64(knots, "knots").cpu().flatten().sort().values
        if self.knots is not None and not (
            len(self.knots) and self.knots.isfinite().all() and self.knots[0] >= self.origin
        ):
            raise ValueError(f"knots must be one or more finite times, none before origin={self.origin!r}.")

    @property
    def uses_start(self) -> bool:  # type: ignore[override]
        return self.knots is not None

    def _flow(self, p: Values, start: Tensor, gap: Tensor) -> clocks.Flow:
        decay = getattr(p, "decay", None)
        if self.step is not None:
            return clocks.on_grid(start, gap, self.step, decay)
        if self.knots is not None:
            return clocks.at_knots(start, gap, self.knots.to(gap.device) - self.origin, decay)
        return clocks.continuous(gap, decay)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        earlier, later = torch.minimum(s, t), torch.maximum(s, t)
        before = self._flow(p, torch.zeros_like(earlier), earlier)
        gain = self._flow(p, earlier, later - earlier).gain
        return (
            p.initial_level_variance
            + p.initial_slope_variance * before.gain * (before.gain + before.keep * gain)
            + getattr(p, "level_variance", 0) * (self.step or 1) * earlier
            + p.slope_variance * (before.q11 + before.q12 * gain)
        )

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        if self.knots is None and not hasattr(p, "decay"):
            flow = remembered(gap, ("flow", self.step), lambda: self._flow(p, start, gap))
        else:
            flow = self._flow(p, start, gap)
        q11, q12, q22 = (p.slope_variance * entry for entry in flow[2:])
        if hasattr(p, "level_variance"):
            q11 = torch.addcmul(q11, p.level_variance, gap, value=self.step or 1)
        initial = diagonal(p.initial_level_variance, p.initial_slope_variance)
        return [Block([[1, flow.gain], [0, flow.keep]], [[q11, q12], [q12, q22]], initial, [1, 0])]


class LocalLinearTrendKernel(SmoothTrendKernel):
    """The smooth trend, with a random walk of ``level_variance`` per unit of time in the level as well."""

    level_variance = Variance("walk")


class DampedTrendKernel(LocalLinearTrendKernel):
    """The local linear trend, with a slope that shrinks by the factor ``damping`` in each unit of time."""

    damping = Damping("memory")
