"""The components of the automatic forecast. Their parameters come from the search, so they are no GPyTorch kernels."""

import math

import torch
from torch import Tensor

from ..engines.system import Block
from ..kernels import clocks
from ..processes.component import Component, Values
from ..processes.matrices import diagonal


class DriftingTrend(Component):
    """A level that walks, with a slope that returns to a constant drift.

    d level = slope dt + √level_variance dW₁,    d slope = −decay (slope − drift) dt + √slope_variance dW₂
    """

    origin = 0.0
    rates = (1, 2)
    level_state = 0
    vouches_for_start = True
    """The family's wide start is set against the variance of a whole step, however small the noise is.

    The usual check would also treat a whole batch differently for the sake of one member.
    """

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        earlier = torch.minimum(s, t)
        before = clocks.continuous(earlier, p.decay)
        between = clocks.continuous((s - t).abs(), p.decay)
        of_level = p.initial_level_variance + p.level_variance * earlier
        of_first_slope = p.initial_slope_variance * before.gain * (before.gain + before.keep * between.gain)
        of_slope_shocks = p.slope_variance * (before.q11 + before.q12 * between.gain)
        return of_level + of_first_slope + of_slope_shocks + p.drift_variance * s * t

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        flow = clocks.continuous(gap, p.decay)
        transition = [[1, flow.gain, gap - flow.gain], [0, flow.keep, 1 - flow.keep], [0, 0, 1]]
        of_level = p.slope_variance * flow.q11 + p.level_variance * gap
        of_both = p.slope_variance * flow.q12
        of_slope = p.slope_variance * flow.q22
        shock = [[of_level, of_both, 0], [of_both, of_slope, 0], [0, 0, 0]]
        drift = p.drift_variance
        initial = [[p.initial_level_variance, 0, 0], [0, p.initial_slope_variance + drift, drift], [0, drift, drift]]
        return [Block(transition, shock, initial, [1, 0, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["level", "slope", "drift"]


class TaperedSeason(Component):
    """Waves that slowly change, of which harmonic j has the share j^(−roll_off) of the first one's variances.

    k(s, t) = (initial_variance + seasonal_variance min(s, t)) Σⱼ j^(−roll_off) cos(2π j (s − t) / period)
    """

    origin: float | None = 0.0
    large = True
    vouches_for_start = True

    def __init__(self, period: float, harmonics: tuple[int, ...]) -> None:
        self.period = period
        self.harmonics = harmonics

    def _shares(self, p: Values) -> list[Tensor]:
        return [torch.exp(-math.log(harmonic) * p.roll_off) for harmonic in self.harmonics]

    def _angles(self, gap: Tensor) -> list[Tensor]:
        first = gap.fmod(self.period) * (2 * math.pi / self.period)
        return [harmonic * first for harmonic in self.harmonics]

    def _waves(self, p: Values, gap: Tensor) -> Tensor:
        waves = [share * angle.cos() for share, angle in zip(self._shares(p), self._angles(gap), strict=True)]
        return torch.stack(waves).sum(0)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return (p.initial_variance + p.seasonal_variance * torch.minimum(s, t)) * self._waves(p, s - t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        blocks = []
        for share, angle in zip(self._shares(p), self._angles(gap), strict=True):
            gained = share * p.seasonal_variance * gap
            initial = share * p.initial_variance
            turn = _rotation(angle.cos(), angle.sin())
            blocks.append(Block(turn, diagonal(gained, gained), diagonal(initial, initial), [1, 0]))
        return blocks

    def state_names(self, size: int) -> list[str]:
        return [f"{kind}_{harmonic}" for harmonic in self.harmonics for kind in ("value", "quadrature")]


class PassingShape(TaperedSeason):
    """Departures from a season's usual shape, which fade.

    k(s, t) = variance exp(−decay |s − t|) Σⱼ j^(−roll_off) cos(2π j (s − t) / period)
    """

    origin = None

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.variance * torch.exp(-p.decay * (s - t).abs()) * self._waves(p, s - t)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        keep = torch.exp(-p.decay * gap)
        blocks = []
        for share, angle in zip(self._shares(p), self._angles(gap), strict=True):
            variance = share * p.variance
            turn = _rotation(keep * angle.cos(), keep * angle.sin())
            blocks.append(Block(turn, None, diagonal(variance, variance), [1, 0]))
        return blocks

    def state_names(self, size: int) -> list[str]:
        return [f"passing_{name}" for name in super().state_names(size)]


def _rotation(cosine: Tensor, sine: Tensor) -> list[list[Tensor]]:
    return [[cosine, sine], [-sine, cosine]]


class Autoregression(Component):
    """k(s, t) = variance exp(−decay |s − t|)"""

    def __init__(self, state_name: str = "0") -> None:
        self.state_name = state_name

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.variance * torch.exp(-p.decay * (s - t).abs())

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[torch.exp(-p.decay * gap)]], None, [[p.variance]], [1])]

    def state_names(self, size: int) -> list[str]:
        return [self.state_name]


class Effects(Component):
    """A constant coefficient of this `variance` for each input column."""

    timed = False

    def __init__(self, state_name: str = "coefficient") -> None:
        self.state_name = state_name

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        return x

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.variance

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[p.variance]], [1])]

    def state_names(self, size: int) -> list[str]:
        return [self.state_name]
