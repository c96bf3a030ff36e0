"""The coordinates in which the optimiser moves a parameter: free of units, and of order one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ...operators.bounds import excess_of_raw, raw_of_excess

KNEE = 1.0
"""The share of its usual deviation below which a variance's coordinate turns from logarithmic to linear."""
_OPPOSITE_SHARES = (0.1, 2.0)
"""The range of an opposite start, in usual deviations. Going up costs many more steps than going down."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Coordinate:
    """A raw parameter as ``usual + unit · z``. A subclass may replace ``raw``, ``of`` and ``scattered``.

    All tensors are float64, on the parameter's device, and of its shape unless they broadcast to it.
    """

    usual: Tensor
    unit: Tensor | float = 1.0
    scatter: float = 0.0
    """The deviation of ``z`` in random starts. Without one, a given value is kept in every start."""
    vector: bool = False
    """Whether the entries along the last dimension get random numbers of their own."""
    proposal: Callable[[int], Tensor | None] | None = None
    """From the number of a start, counted from 0, to a raw value for it; or to None for the ordinary one."""
    many_optima: bool = False
    """Whether two starts that agree are too few to trust."""
    held: Tensor | bool = False
    """The entries that stay as they are in the first start. They do not count as parameters."""
    edge_at_zero: Tensor | bool = False
    """The entries for which ``z = 0`` is the edge of the model, where there is no standard error."""
    reports: tuple[str, ...] | None = None
    """The module's attributes that the result shows. By default it is the parameter's name without ``raw_``."""
    complaint: Callable[[Tensor], str | None] | None = None
    """From the fitted raw value to the words of a warning that follow the parameter's name; or to None."""

    def raw(self, z: Tensor) -> Tensor:
        """The raw value at ``z``, differentiably."""
        return self.usual + self.unit * z

    def of(self, raw: Tensor) -> Tensor:
        """The inverse of ``raw``."""
        return (raw - self.usual) / self.unit

    def scattered(self, noise: Tensor) -> Tensor:
        """The ``z`` of a start that is ``noise`` standard deviations from the usual value."""
        return (self.scatter * noise).expand_as(self.usual)

    def opposite(self, raw: Tensor) -> Tensor | None:
        """The ``z`` of a start that is unlikely to lead to the optimum ``raw`` again; or None for a random one."""
        return None

    def rescaled(self, factor: Tensor) -> Self:
        """The same for a model whose whole covariance is ``factor`` times as large. It is the same for most values."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class LogCoordinate(Coordinate):
    """The value lies ``usual · (exp(unit · z) + floor)`` above the lower bound of its ``constraint``."""

    constraint: Any
    floor: float = 0.0

    def raw(self, z: Tensor) -> Tensor:
        return raw_of_excess(self.constraint, self.usual * (torch.exp(self.unit * z) + self.floor))

    def of(self, raw: Tensor) -> Tensor:
        share = excess_of_raw(self.constraint, raw) / self.usual - self.floor
        return share.clamp_min(0).log() / self.unit


@dataclass(frozen=True, eq=False, kw_only=True)
class FlooredCoordinate(Coordinate):
    """A raw value that is a logarithm: ``log(exp(usual + z) + exp(floor))``."""

    floor: Tensor

    def raw(self, z: Tensor) -> Tensor:
        return torch.logaddexp(self.usual + z, self.floor)

    def of(self, raw: Tensor) -> Tensor:
        return raw + torch.log1p(-torch.exp(self.floor - raw)) - self.usual


@dataclass(frozen=True, eq=False, kw_only=True)
class VarianceCoordinate(Coordinate):
    """The value lies ``usual · ((knee · sinh z)² + floor)`` above the lower bound of its ``constraint``.

    That is a log scale for ordinary values. But zero is an ordinary point of it, so the many fits that end with a
    variance of zero get there in a few steps.
    """

    constraint: Any
    floor: float = 0.0
    knee: Tensor | float = KNEE
    edge_at_zero: Tensor | bool = True

    def raw(self, z: Tensor) -> Tensor:
        return raw_of_excess(self.constraint, self.usual * ((self.knee * z.sinh()).square() + self.floor))

    def of(self, raw: Tensor) -> Tensor:
        share = excess_of_raw(self.constraint, raw) / self.usual - self.floor
        return (share.clamp_min(0).sqrt() / self.knee).asinh()

    def scattered(self, noise: Tensor) -> Tensor:
        return (super().scattered(noise).exp() / self.knee).asinh()

    def opposite(self, raw: Tensor) -> Tensor:
        """Optima differ in which component explains the data. So what ended large starts small, and the reverse."""
        share = (self.usual / excess_of_raw(self.constraint, raw)).sqrt().nan_to_num(1.0)
        return (share.clamp(*_OPPOSITE_SHARES) / self.knee).asinh()

    def rescaled(self, factor: Tensor) -> Self:
        return replace(self, usual=self.usual * factor)
