"""The season as one effect for each step of the period."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block, Matrix
from ..foundation.arguments import whole_number
from ..foundation.limits import check_states
from ..foundation.tensors import remembered
from ..processes.component import Values
from ..processes.product import Scaling
from .base import StateSpaceKernel
from .functions import distinct, sparse, whole_steps
from .parameters import Variance


class DummySeasonalKernel(StateSpaceKernel):
    r"""Seasonal effects whose sum over one period is a fresh shock: Durbin and Koopman's form.

    $$\gamma_n = -(\gamma_{n-1} + \dots + \gamma_{n-\text{period}+1}) + \varepsilon_n, \qquad
    \varepsilon_n \sim \mathcal{N}(0, g^2)$$

    The effect $\gamma_n$ holds from the time `origin + n * step` until the next one. The state is the latest
    `period - 1` effects. Each variance is a number, or `(*batch,)`, and is 1 by default.

    Args:
        period: The number of steps in one period, 2 or more.
        step: The length of a step, in units of time.
        initial_variance: The variance of each effect in the state at the origin. A diffuse start does not use it.
        seasonal_variance: $g^2$, the variance of each shock. At 0 the pattern is fixed.
        origin: The time at which the effect $\gamma_0$ begins. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        quarters = torch.arange(40)
        sales = torch.tensor([3.0, 5.0, 4.0, 8.0]).repeat(10) + 0.1 * torch.randn(40)
        kernel = sts.LocalLevelKernel() + sts.DummySeasonalKernel(4, seasonal_variance=0)
        print(sts.StructuralGP(quarters, sales, kernel, diffuse=True).predict([40, 41, 42, 43]).mean)
        ```
    """

    label = "seasonal"
    origin = 0.0
    flat = True
    large = True
    saved = ("origin", "step", "period")
    _settable = saved

    initial_variance = Variance("spread")
    seasonal_variance = Variance("season_shock")

    def __init__(self, period: int, *, step: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.period = period
        self.step = step

    def _checked(self, name: str, value: Any) -> Any:
        if name != "period":
            return super()._checked(name, value)
        period = whole_number(value, name, 2)
        check_states(period - 1, f"DummySeasonalKernel(period={value!r})", "Use SeasonalKernel with a few harmonics.")
        return period

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        first = whole_steps(s)
        second = whole_steps(t)
        of_shocks = self._covariance_of_shocks(torch.minimum(first, second), (first - second).abs())
        return p.initial_variance * self._covariance_of_start(first, second) + p.seasonal_variance * of_shocks

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        transition, unit_shock = remembered(gap, ("dummy", self.period), lambda: self._steps(gap, start))
        shock = Scaling(p.seasonal_variance).matrix(unit_shock)
        lags = range(self.period - 1)
        initial = [[p.initial_variance if row == column else 0 for column in lags] for row in lags]
        return [Block(transition, shock, initial, loading=[int(lag == 0) for lag in lags])]

    def state_names(self, size: int) -> list[str]:
        return [f"lag_{lag}" for lag in range(size)]

    def _falls_on(self, steps: Tensor, place: int) -> Tensor:
        """One where ``steps`` is that place in the period, and zero elsewhere."""
        return (steps % self.period == place).double()

    def _response(self, lag: Tensor) -> Tensor:
        """The effect of a unit shock, that many steps later: 1, −1, 0, …, 0, and so on in each period."""
        return self._falls_on(lag, 0) - self._falls_on(lag, 1)

    def _covariance_of_shocks(self, count: Tensor, lag: Tensor) -> Tensor:
        """The covariance, from ``count`` unit shocks, of an effect with the one ``lag`` steps later."""
        raising = (count / self.period).ceil().clamp_min(0)  # how many of the shocks have a response of 1
        lowering = ((count - 1) / self.period).ceil().clamp_min(0)
        return raising * self._response(lag) - lowering * self._response(lag + 1)

    def _covariance_of_start(self, first: Tensor, second: Tensor) -> Tensor:
        """The covariance of two effects that unit initial states give.

        One step into each period, the effect is minus the sum of the initial states. Otherwise it is one of them.
        """
        sums = self._falls_on(first, 1) + self._falls_on(second, 1)
        same_state = self._falls_on(first - second, 0)
        return torch.where(sums == 2, self.period - 1, torch.where(sums == 1, -1.0, same_state))

    def _steps(self, gap: Tensor, start: Tensor) -> tuple[Matrix, Matrix]:
        """A, and the Q of a unit variance. Both depend only on how many changes of effect a step passes."""
        counts, places = distinct(whole_steps(start + gap) - whole_steps(start))
        count = counts[:, None, None]
        column = torch.arange(self.period - 1, device=gap.device)
        row = column[:, None]
        transition = self._falls_on(count - row + column, 0) - self._falls_on(count - row, 1)
        shock = self._covariance_of_shocks(count - torch.maximum(row, column), (row - column).abs())
        return sparse(transition[places]), sparse(shock[places])
