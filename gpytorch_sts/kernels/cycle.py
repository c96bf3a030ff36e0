"""The stochastic cycle."""

import math
from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..processes.component import Values
from ..processes.matrices import diagonal, rotation
from .base import StateSpaceKernel
from .functions import mean_decay
from .parameters import Damping, Parameter, Timescale, Variance


class CycleKernel(StateSpaceKernel):
    r"""A wave of learned period, whose amplitude and phase wander.

    With $m = \min(s, t)$, $\tau = |s - t|$ and $\omega = 2\pi / \text{period}$,

    $$k(s, t) = (P_0 + g^2 m) \cos \omega\tau.$$

    Given a damping $\phi$, the wave also shrinks by that factor in each unit of time:

    $$k(s, t) = \left(P_0 \phi^{2m} + g^2 \frac{1 - \phi^{2m}}{-2 \ln \phi}\right) \phi^\tau \cos \omega\tau.$$

    Times are measured from `origin`. Each parameter is a number, or `(*batch,)`.

    Args:
        period: The length of a cycle, in units of time. If it is not given, `fit` starts it from the periodogram.
        initial_variance: $P_0$, the variance at the origin, 1 by default. A diffuse start does not use it, unless
            the cycle is damped.
        cycle_variance: $g^2$, the variance that the wave gains in a unit of time. It is 1 by default.
        damping: $\phi$, above 0 and at most 1. The kernel has this parameter only if it is given a value, a prior
            or a constraint for it.
        origin: The time at which the cycle starts. It is 0 by default.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, spots = sts.datasets.sunspots()
        cycle = sts.CycleKernel(period=10, damping=0.9, origin=1700)
        sts.fit(sts.StructuralGP(years, spots, sts.LocalLevelKernel() + cycle, diffuse=True), restarts=1)
        print(cycle.period)
        ```
    """

    label = "cycle"
    origin = 0.0
    _settable = ("origin",)

    period = Timescale("period")
    initial_variance = Variance("spread")
    cycle_variance = Variance("walk")
    damping = Damping("memory")

    def __init__(self, period: Any = None, **kwargs: Any) -> None:
        self.flat = all(kwargs.get(name) is None for name in ("damping", "damping_prior", "damping_constraint"))
        super().__init__(period=period, **kwargs)

    def _length(self, parameter: Parameter) -> int | None:
        return None if parameter.name == "damping" and self.flat else 1

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        earlier = torch.minimum(s, t)
        wave = torch.cos(2 * math.pi / p.period * (s - t))
        if not hasattr(p, "decay"):
            return (p.initial_variance + p.cycle_variance * earlier) * wave
        variance = p.initial_variance * torch.exp(-2 * p.decay * earlier) + _gained_while_fading(p, earlier)
        return variance * torch.exp(-p.decay * (s - t).abs()) * wave

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        angle = 2 * math.pi / p.period * gap
        if hasattr(p, "decay"):
            kept = torch.exp(-p.decay * gap)
            turn = rotation(kept * angle.cos(), kept * angle.sin())
            gained = _gained_while_fading(p, gap)
        else:
            turn = rotation(angle.cos(), angle.sin())
            gained = p.cycle_variance * gap
        initial = diagonal(p.initial_variance, p.initial_variance)
        return [Block(transition=turn, shock=diagonal(gained, gained), initial=initial, loading=[1, 0])]

    def state_names(self, size: int) -> list[str]:
        return ["value", "quadrature"]


def _gained_while_fading(p: Values, gap: Tensor) -> Tensor:
    """g² (1 − exp(−2 decay Δ)) / (2 decay): the variance of what is left of the shocks in a step."""
    return p.cycle_variance * gap * mean_decay(2 * p.decay * gap)
