"""The season as one effect for each step of the period."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block, Matrix
from ..foundation.arguments import number, whole_number
from ..foundation.limits import check_states
from ..foundation.tensors import remembered
from ..processes.component import Values
from ..processes.product import Scaling
from .base import StateSpaceKernel
from .functions import sparse, whole_steps
from .parameters import Variance


class DummySeasonalKernel(StateSpaceKernel):
    """Seasonal effects whose sum over one period is a fresh shock (Durbin and Koopman's form).

    The effect changes at ``origin + step, origin + 2 step, …`` and is constant in between. The state is the latest
    ``period − 1`` effects, each with ``initial_variance`` at the origin. Each shock has ``seasonal_variance``.

    Args:
        period: the number of steps in one period.
        step: their length, in units of time.
    """

    label, origin, flat, large = "seasonal", 0.0, True, True
    saved = ("origin", "step", "period")
    initial_variance = Variance("spread")
    seasonal_variance = Variance("season_shock")

    def __init__(self, period: int, *, step: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.period = whole_number(period, "period", 2)
        self.step = number(step, "step", positive=True)
        check_states(
            self.period - 1, f"DummySeasonalKernel(period={period!r})", "Use SeasonalKernel with a few harmonics."
        )

    def _response(self, lag: Tensor) -> Tensor:
        """The effect of a unit shock, that many steps later."""
        return (lag % self.period == 0).double() - (lag % self.period == 1).double()

    def _shocked(self, count: Tensor, lag: Tensor) -> Tensor:
        """The covariance, from ``count`` unit shocks, of an effect with the one ``lag`` steps later."""
        raised, lowered = ((count - k).div(self.period).ceil().clamp_min(0) for k in (0, 1))
        return raised * self._response(lag) - lowered * self._response(lag + 1)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        m, n = whole_steps(s), whole_steps(t)
        # One step into each period, the effect is minus the sum of the initial states. Otherwise it is one of them.
        sums = (m % self.period == 1).double() + (n % self.period == 1).double()
        initial = torch.where(
            sums == 2, self.period - 1, torch.where(sums == 1, -1.0, ((m - n) % self.period == 0).double())
        )
        return p.initial_variance * initial + p.seasonal_variance * self._shocked(torch.minimum(m, n), (m - n).abs())

    def _steps(self, gap: Tensor, start: Tensor) -> tuple[Matrix, Matrix]:
        """``A``, and the ``Q`` of a unit variance."""
        count = (whole_steps(start + gap) - whole_steps(start))[..., None, None]
        j = torch.arange(self.period - 1, device=gap.device)
        i = j[:, None]
        transition = ((count - i + j) % self.period == 0).double() - ((count - i) % self.period == 1).double()
        return sparse(transition), sparse(self._shocked(count - torch.maximum(i, j), (i - j).abs()))

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        transition, shock = remembered(gap, ("dummy", self.period), lambda: self._steps(gap, start))
        size = range(self.period - 1)
        initial = [[p.initial_variance if i == j else 0 for j in size] for i in size]
        return [Block(transition, Scaling(p.seasonal_variance).matrix(shock), initial, [int(i == 0) for i in size])]

    def state_names(self, size: int) -> list[str]:
        return [f"lag_{i}" for i in range(size)]
