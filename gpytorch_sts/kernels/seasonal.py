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

_ROUNDED_ZERO = 1e-10
"""The sine of a multiple of π is below this for every harmonic that the limit on states allows."""


class SeasonalKernel(StateSpaceKernel):
    r"""A pattern that repeats with a known period, and slowly changes shape.

    $$k(s, t) = (P_0 + g^2 \min(s, t)) \sum_{j=1}^{J} \cos \frac{2\pi j (s - t)}{\text{period}}$$

    Times are measured from `origin`. Each variance is a number, or `(*batch,)`, and is 1 by default.

    Args:
        period: Any positive number, such as 365.25, in units of time. It is not learned.
        harmonics: $J$, the number of waves, of two states each. The default, `floor(period / 2)`, is all that
            whole-number times can show. It stays as it is if `period` is changed later.
        initial_variance: $P_0$, the variance of each wave at the origin. A diffuse start does not use it.
        seasonal_variance: $g^2$, the variance that each wave gains in a unit of time. At 0 the pattern is fixed.
        origin: The time at which the season starts. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, co2 = sts.datasets.co2()
        kernel = sts.SmoothTrendKernel() + sts.SeasonalKernel(period=1, harmonics=3, seasonal_variance=0.001)
        model = sts.StructuralGP(years, co2, kernel, diffuse=True)
        print(model.decompose([2002.0, 2002.25, 2002.5])["seasonal"].mean)
        ```
    """

    label = "seasonal"
    origin = 0.0
    flat = True
    large = True
    saved = ("origin", "period", "harmonics")
    _settable = saved

    initial_variance = Variance("spread")
    seasonal_variance = Variance("season_walk")

    def __init__(self, period: float, harmonics: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.period = period
        if harmonics is None and self.period < 2:
            raise ValueError(f"With period={period!r}, give harmonics: at most half the observations in one period.")
        self.harmonics = int(self.period // 2) if harmonics is None else harmonics

    def _checked(self, name: str, value: Any) -> Any:
        if name == "period":
            return number(value, name, positive=True)
        if name == "harmonics":
            harmonics = whole_number(value, name, 1)
            remedy = "Pass a smaller number as harmonics."
            check_states(2 * harmonics, f"SeasonalKernel(period={self.period:g})", remedy)
            return harmonics
        return super()._checked(name, value)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        angle = self._angle(s - t)
        waves = sum(torch.cos(harmonic * angle) for harmonic in range(1, self.harmonics + 1))
        return (p.initial_variance + p.seasonal_variance * torch.minimum(s, t)) * waves

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        turns = remembered(gap, ("turns", self.period, self.harmonics), lambda: self._turns(gap))
        gained = p.seasonal_variance * gap
        shock = diagonal(gained, gained)
        initial = diagonal(p.initial_variance, p.initial_variance)
        return [Block(transition=turn, shock=shock, initial=initial, loading=[1, 0]) for turn in turns]

    def state_names(self, size: int) -> list[str]:
        return [f"{kind}_{harmonic}" for harmonic in range(1, self.harmonics + 1) for kind in ("value", "quadrature")]

    def _angle(self, gap: Tensor) -> Tensor:
        """Of the first harmonic. Whole periods go first, so that a long gap costs no digits."""
        return gap.fmod(self.period) * (2 * math.pi / self.period)

    def _turns(self, gap: Tensor) -> list[Matrix]:
        """The rotation of each harmonic over each step."""
        harmonics = torch.arange(1, self.harmonics + 1, device=gap.device)
        angles = harmonics[:, None] * self._angle(gap)[..., None, :]
        sines = angles.sin()
        # A half turn must be exact, or rounding would let the data seem to determine a state that they never show.
        is_half_turn = (sines.abs() < _ROUNDED_ZERO) & (angles > 1)
        sines = sines - sines.detach() * is_half_turn
        return list(map(rotation, angles.cos().unbind(-2), sines.unbind(-2)))
