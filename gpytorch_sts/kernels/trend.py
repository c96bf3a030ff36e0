"""Trends: a level and its slope."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.arguments import as_float64
from ..foundation.tensors import remembered
from ..processes.component import Values
from ..processes.matrices import diagonal
from . import clocks
from .base import StateSpaceKernel
from .functions import in_pieces
from .parameters import Damping, Variance

_NUMBERS_A_PAIR = 400
"""What autograd keeps for a pair of times when a damped slope is shocked at some thousands of points between them."""


class LinearTrendKernel(StateSpaceKernel):
    r"""A straight line with a random intercept and slope: Bayesian linear regression on time.

    $$k(s, t) = K_0 + P_0 \, s t$$

    Times are measured from `origin`. Each parameter is a number, or `(*batch,)`, and is 1 by default. A diffuse start
    uses neither.

    Args:
        initial_level_variance: $K_0$, the variance of the level at the origin.
        initial_slope_variance: $P_0$, the variance of the slope.
        origin: The time at which the line starts. It is 0 by default.
        **parameters: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        states = sts.StructuralGP(years, flow, sts.LinearTrendKernel(), diffuse=True).states([1970])
        print(states.names, states.mean)
        ```
    """

    label = "trend"
    origin = 0.0
    flat = True
    rates = (1,)
    level_state = 0
    _settable: tuple[str, ...] = ("origin",)

    initial_level_variance = Variance("level")
    initial_slope_variance = Variance("slope")

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.initial_level_variance + p.initial_slope_variance * s * t

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        initial = diagonal(p.initial_level_variance, p.initial_slope_variance)
        return [Block(transition=[[1, gap], [0, 1]], shock=diagonal(0, 0), initial=initial, loading=[1, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["level", "slope"]


class SmoothTrendKernel(LinearTrendKernel):
    r"""A trend whose slope moves as a random walk. Its posterior mean is a cubic smoothing spline.

    With $m = \min(s, t)$ and $\tau = |s - t|$,

    $$k(s, t) = K_0 + P_0 \, s t + g^2 \left(\frac{m^3}{3} + \frac{\tau m^2}{2}\right).$$

    That is for a slope that is shocked continuously. Under `step` or `knots`, it is constant between shocks. Times are
    measured from `origin`. Each variance is a number, or `(*batch,)`, and is 1 by default.

    Args:
        step: Shock the slope only at `origin + step`, `origin + 2 * step` and so on. This is the textbook discrete
            model, as in statsmodels and KFAS.
        knots: Shock it only at these times `(K,)`, and continuously after the last.
        initial_level_variance: $K_0$, the variance of the level at the origin. A diffuse start does not use it.
        initial_slope_variance: $P_0$, the same for the slope.
        slope_variance: $g^2$, the variance that the slope gains in a unit of time.
        origin: The time at which the trend starts. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.SmoothTrendKernel(), diffuse=True)
        sts.fit(model)
        print(model.predict([1900, 1950]).mean)
        ```
    """

    knots: Tensor | None = None
    saved = ("origin", "step", "knots")
    _settable = saved

    slope_variance = Variance("slope_walk")

    def __init__(self, *, step: float | None = None, knots: Any = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step = step
        self.knots = knots

    def _checked(self, name: str, value: Any) -> Any:
        if name == "origin":
            origin = super()._checked(name, value)
            _require_valid_knots(self.knots, origin)
            return origin
        if value is None:
            return None
        other_clock = self.knots if name == "step" else self.step
        if other_clock is not None:
            raise ValueError("step and knots are two different clocks for the slope; give one, and None for the other.")
        if name == "step":
            return super()._checked(name, value)
        knots = as_float64(value, name).cpu().flatten().sort().values
        _require_valid_knots(knots, self.origin)
        return knots

    @property
    def uses_start(self) -> bool:  # type: ignore[override]
        return self.knots is not None

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        if hasattr(p, "decay") and (self.step is not None or self.knots is not None):
            numbers = _NUMBERS_A_PAIR * p.decay.numel()
            return in_pieces(functools.partial(self._covariance, p), s, t, numbers_each=numbers)
        return self._covariance(p, s, t)

    def _covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        """The later level is the earlier level, plus the earlier slope times its gain, plus independent shocks."""
        earlier = torch.minimum(s, t)
        to_earlier = self._flow(p, torch.zeros_like(earlier), earlier)
        gain_between = self._flow(p, earlier, torch.maximum(s, t) - earlier).gain
        gain_to_later = to_earlier.gain + to_earlier.keep * gain_between
        covariance = (
            p.initial_level_variance
            + p.initial_slope_variance * to_earlier.gain * gain_to_later
            + p.slope_variance * (to_earlier.q11 + to_earlier.q12 * gain_between)
        )
        if hasattr(p, "level_variance"):
            covariance = covariance + p.level_variance * self._unit * earlier
        return covariance

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        if self.knots is None and not hasattr(p, "decay"):
            flow = remembered(gap, ("flow", self.step), lambda: self._flow(p, start, gap))
        else:
            flow = self._flow(p, start, gap)
        q11 = p.slope_variance * flow.q11
        q12 = p.slope_variance * flow.q12
        q22 = p.slope_variance * flow.q22
        if hasattr(p, "level_variance"):
            q11 = torch.addcmul(q11, p.level_variance, gap, value=self._unit)
        transition = [[1, flow.gain], [0, flow.keep]]
        initial = diagonal(p.initial_level_variance, p.initial_slope_variance)
        return [Block(transition, shock=[[q11, q12], [q12, q22]], initial=initial, loading=[1, 0])]

    @property
    def _unit(self) -> float:
        """The time in which ``s``, ``t`` and ``gap`` are counted."""
        return self.step or 1

    def _flow(self, p: Values, start: Tensor, gap: Tensor) -> clocks.Flow:
        decay = getattr(p, "decay", None)
        if self.step is not None:
            return clocks.on_grid(start, gap, self.step, decay)
        if self.knots is not None:
            return clocks.at_knots(start, gap, self.knots.to(gap.device) - self.origin, decay)
        return clocks.continuous(gap, decay)


def _require_valid_knots(knots: Tensor | None, origin: float) -> None:
    if knots is not None and not (len(knots) and knots.isfinite().all() and knots.min() >= origin):
        raise ValueError(f"knots must be one or more finite times, none before origin={origin!r}.")


class LocalLinearTrendKernel(SmoothTrendKernel):
    r"""A level and a slope that both move as random walks.

    With $m = \min(s, t)$ and $\tau = |s - t|$,

    $$k(s, t) = K_0 + P_0 \, s t + q^2 m + g^2 \left(\frac{m^3}{3} + \frac{\tau m^2}{2}\right).$$

    That is for a slope that is shocked continuously. Under `step` or `knots`, it is constant between shocks. Times are
    measured from `origin`. Each variance is a number, or `(*batch,)`, and is 1 by default.

    Args:
        step: Shock the slope only at `origin + step`, `origin + 2 * step` and so on. This is the textbook discrete
            model, as in statsmodels and KFAS.
        knots: Shock it only at these times `(K,)`, and continuously after the last.
        initial_level_variance: $K_0$, the variance of the level at the origin. A diffuse start does not use it.
        initial_slope_variance: $P_0$, the same for the slope.
        level_variance: $q^2$, the variance that the level gains in a unit of time, beside what the slope adds.
        slope_variance: $g^2$, the variance that the slope gains in a unit of time.
        origin: The time at which the trend starts. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.LocalLinearTrendKernel(step=1), diffuse=True)
        print(sts.fit(model).summary())
        ```
    """

    level_variance = Variance("walk")


class DampedTrendKernel(LocalLinearTrendKernel):
    r"""A local linear trend whose slope dies away, so that forecasts level off.

    The slope shrinks by the factor $\phi$ in each unit of time. With $\lambda = -\ln \phi$,
    $u(x) = (1 - \phi^x) / \lambda$, $m = \min(s, t)$ and $\tau = |s - t|$,

    $$k(s, t) = K_0 + P_0 \, u(s) u(t) + q^2 m
    + g^2 \left(\frac{m - 2 u(m) + u(2m) / 2}{\lambda^2} + \frac{u(m)^2 u(\tau)}{2}\right).$$

    That is for a slope that is shocked continuously. Under `step` or `knots`, it is constant between shocks, and
    shrinks at them. Times are measured from `origin`. Each parameter is a number, or `(*batch,)`.

    Args:
        step: Shock the slope only at `origin + step`, `origin + 2 * step` and so on.
        knots: Shock it only at these times `(K,)`, and continuously after the last.
        damping: $\phi$, above 0 and at most 1. It is 0.9 by default, and it is per unit of time, not per step.
        initial_level_variance: $K_0$, the variance of the level at the origin. A diffuse start does not use it.
        initial_slope_variance: $P_0$, the same for the slope.
        level_variance: $q^2$, the variance of the level's own shocks in a unit of time.
        slope_variance: $g^2$, the same for the slope. All four variances are 1 by default.
        origin: The time at which the trend starts. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        kernel = sts.DampedTrendKernel(damping=0.8, level_variance=0)
        model = sts.StructuralGP([0, 1, 2, 3], [1.0, 2.1, 2.9, 4.0], kernel, diffuse=True)
        print(model.predict([4, 10, 100]).mean)
        ```
    """

    damping = Damping("memory")
