"""The family of models that ``forecast`` averages over, and its prior.

A member is a damped trend with drift, an autoregression, seasons, regressors and noise, on times counted in steps.
All its variances are multiples of one scale, which is integrated out, so a member is a short vector of log ratios.
A component that the data do not need gets a small ratio: simpler structures are members too.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engines.system import Block
from ..kernels.composite import SumKernel
from ..kernels.exponential import ExponentialKernel
from ..kernels.parameters import Parameter, Variance
from ..kernels.regression import RegressionKernel
from ..kernels.seasonal import SeasonalKernel
from ..kernels.trend import DampedTrendKernel
from ..processes.component import Values
from ..processes.matrices import diagonal

# For each log ratio: its centre without seasons, its centre with a season of 12 steps, and its spread.
# Variances are relative to the sum of the noise and of one step of the level's walk. The numbers were chosen on M3.
PRIOR = {
    "noise over walk": (-0.8, 1.5, 2.1),
    "slope variance": (-1.3, -5.8, 2.0),
    "slope memory": (-0.1, 2.2, 0.9),
    "drift variance": (-2.0, -3.9, 1.4),
    "autoregressive variance": (-0.8, -0.1, 1.9),
    "autoregressive memory": (0.8, 0.3, 0.9),
    "season roll-off": (-0.2, -0.2, 0.6),
    "season variance": (0.0, 0.2, 2.7),
    "season walk": (-3.9, -6.0, 2.0),
}
_WIDE = math.log(1e7)  # of the level and the coefficients, which the data alone should settle
_FIRST_HARMONICS, _LATER_HARMONICS = 18, 10


class DriftingTrend(DampedTrendKernel):
    """A damped trend whose slope returns to a constant drift, rather than to zero."""

    drift_variance = Variance("slope")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return super().covariance(p, s, t) + p.drift_variance * s * t

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        block: Any = super().blocks(p, gap, start)[0]
        ((_, gain), (_, keep)), drift = block.transition, p.drift_variance
        transition = [[1, gain, gap - gain], [0, keep, 1 - keep], [0, 0, 1]]
        initial = [[p.initial_level_variance, 0, 0], [0, p.initial_slope_variance + drift, drift], [0, drift, drift]]
        return [Block(transition, [*([*row, 0] for row in block.shock), [0, 0, 0]], initial, [1, 0, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["level", "slope", "drift"]


class TaperedSeason(SeasonalKernel):
    """A season whose harmonic ``j`` has ``j`` to the power ``−roll_off`` times the variances of the first."""

    roll_off = Parameter()

    def _shares(self, p: Values) -> Tensor:
        return torch.arange(1, self.harmonics + 1, device=p.roll_off.device) ** -p.roll_off

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        angle = self._angle(s - t)
        waves = sum(share * torch.cos(j * angle) for j, share in enumerate(self._shares(p).split(1, -1), 1))
        return (p.initial_variance + p.seasonal_variance * torch.minimum(s, t)) * waves

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        shares = self._shares(p)
        initials = (p.initial_variance * shares).split(1, -1)
        shocks = ((p.seasonal_variance * shares)[..., None] * gap[..., None, :]).unbind(-2)
        own = zip(self._turns(gap), shocks, initials, strict=True)
        return [Block(turn, diagonal(q, q), diagonal(c, c), [1, 0]) for turn, q, c in own]


class Family:
    """The kernel on the columns ``time, *regressors``, and the prior of its members.

    Args:
        seasons: the period of each by name, shortest first.
        cycle: the shortest season of the calendar, whether or not it is modelled. It sets the pace of the trend.
    """

    def __init__(self, seasons: dict[str, float], cycle: float, regressors: Sequence[str]) -> None:
        self.trend, self.autoregression = DriftingTrend(), ExponentialKernel(name="autoregressive")
        self.seasons = [
            TaperedSeason(period, max(1, int(min(period / 2, _LATER_HARMONICS if k else _FIRST_HARMONICS))), name=name)
            for k, (name, period) in enumerate(seasons.items())
        ]
        self.regressions = [RegressionKernel(active_dims=[k], name=name) for k, name in enumerate(regressors, 1)]
        self.kernel = SumKernel(self.trend, *self.seasons, self.autoregression, *self.regressions)

        rows = list(PRIOR.values())
        slow, fast, self.spread = np.array(rows[: 7 if seasons else 6] + rows[7:] * len(seasons)).T
        longest = np.full(len(slow), 12)
        longest[1:4] = 60  # the shorter the steps, the less the trend moves in one, also beyond monthly data
        self.centre = slow + (fast - slow) * np.log(np.clip(cycle, 1, longest)) / math.log(12)
        for k, period in enumerate(seasons.values()):  # a longer season changes as much in each of its cycles
            self.centre[8 + 2 * k] -= math.log(max(period / 12, 1))

    def members(self, z: np.ndarray) -> np.ndarray:
        """The members at standard normal coordinates ``(K, P)``. Heavy tails leave room for very clean series."""
        return (self.centre + self.spread * (z + 0.04 * z**3)).clip(-25, 25)

    def assign(self, members: np.ndarray, log_scale: np.ndarray | float = 0.0) -> Tensor:
        """Make the kernel a batch of these members ``(K, P)``, and return their noise variances ``(K, 1)``."""
        ratio, slope, memory, drift, autoregressive, lag, *seasonal = members.T
        walk = -np.logaddexp(0, ratio) + log_scale
        logs: dict[Any, dict[str, Any]] = {
            self.trend: {
                "initial_level_variance": _WIDE + log_scale,
                "initial_slope_variance": slope + log_scale,  # the slope starts stationary
                "slope_variance": slope + math.log(2) - memory + log_scale,
                "level_variance": walk,
                "damping": memory,
                "drift_variance": drift + log_scale,
            },
            self.autoregression: {"variance": autoregressive + log_scale, "decay": -lag},
        }
        for season, initial, change in zip(self.seasons, seasonal[1::2], seasonal[2::2], strict=True):
            logs[season] = {
                "initial_variance": initial + log_scale,
                "seasonal_variance": change + log_scale,
                "roll_off": seasonal[0],
            }
        logs |= {regression: {"coefficient_variance": _WIDE + log_scale} for regression in self.regressions}
        zero = np.zeros(len(members))
        for kernel, own in logs.items():
            kernel.batch_shape = torch.Size([len(members)])
            for name, value in own.items():
                getattr(kernel, f"raw_{name}").data = torch.from_numpy((value + zero)[:, None])
        return torch.from_numpy(np.exp(walk + ratio)[:, None])
