"""The trigonometric season."""

import math
from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block, Matrix
from ..foundation.arguments import number, whole_number
from ..foundation.limits import check_states
from ..foundation.tensors import remembered
from ..processes.component import Values
from ..processes.matrices import diagonal, rotation
from .base import StateSpaceKernel
from .parameters import Variance


class SeasonalKernel(StateSpaceKernel):
    """A pattern that repeats with a known period and slowly changes shape.

    ``k(s, t) = (initial_variance + seasonal_variance · min(s, t)) Σⱼ cos(2π j (s − t) / period)``, with times
    measured from ``origin``.

    Args:
        period: any positive number, in units of time. It is not learned.
        harmonics: how many waves, of two states each. The default, ``floor(period / 2)``, is all that whole-number
            times can show.
    """

    label, origin, flat, large = "seasonal", 0.0, True, True
    saved = ("origin", "period", "harmonics")
    initial_variance = Variance("spread")
    seasonal_variance = Variance("season_walk")

    def __init__(self, period: float, harmonics: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.period = number(period, "period", positive=True)
        if harmonics is None and self.period < 2:
            raise ValueError(f"With period={period!r}, give harmonics: at most half the observations in one period.")
        self.harmonics = whole_number(self.period // 2 if harmonics is None else harmonics, "harmonics", 1)
        check_states(2 * self.harmonics, f"SeasonalKernel(period={period!r})", "Pass a smaller number as harmonics.")

    def _angle(self, gap: Tensor) -> Tensor:
        return gap.fmod(self.period) * (2 * math.pi / self.period)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        angle = self._angle(s - t)
        waves = sum(torch.cos(j * angle) for j in range(1, self.harmonics + 1))
        return (p.initial_variance + p.seasonal_variance * torch.minimum(s, t)) * waves

    def _turns(self, gap: Tensor) -> list[Matrix]:
        angles = torch.arange(1, self.harmonics + 1, device=gap.device)[:, None] * self._angle(gap)[..., None, :]
        sines = angles.sin()
        # A half turn must be exact, or rounding would let the data seem to determine a state that they never show.
        sines = sines - sines.detach() * ((sines.abs() < 1e-10) & (angles > 1))
        return list(map(rotation, angles.cos().unbind(-2), sines.unbind(-2)))

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        gained = p.seasonal_variance * gap
        shock, initial = diagonal(gained, gained), diagonal(p.initial_variance, p.initial_variance)
        turns = remembered(gap, ("turns", self.period, self.harmonics), lambda: self._turns(gap))
        return [Block(turn, shock, initial, [1, 0]) for turn in turns]

    def state_names(self, size: int) -> list[str]:
        return [f"{kind}_{j}" for j in range(1, self.harmonics + 1) for kind in ("value", "quadrature")]
