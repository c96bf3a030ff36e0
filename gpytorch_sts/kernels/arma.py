"""Autoregressive moving averages on a grid."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.arguments import as_float64
from ..foundation.tensors import take
from ..processes.component import Values
from .constraints import Invertible, Stationary
from .functions import distinct, in_pieces, times_power
from .parameters import Variance
from .polynomials import after_one, companion, padded, squared_modulus
from .rational import Form, RationalKernel, Vector

_TEMPORARIES = 40
"""Copies of its result that repeated squaring keeps for the gradient: two for each binary digit of a long gap."""


class ARMAKernel(RationalKernel):
    r"""A stationary autoregressive moving average on a grid of times, which may have gaps.

    $$x_n = \sum_{i=1}^{p} a_i x_{n-i} + e_n + \sum_{j=1}^{q} b_j e_{n-j}, \qquad e_n \sim \mathcal{N}(0, \sigma^2)$$

    It stays stationary and invertible as it is learned. Times must be whole multiples of `step` apart.

    Args:
        ar: The coefficients $a$, `(p,)` or `(*batch, p)`. They are zero by default.
        ma: The coefficients $b$, `(q,)` or `(*batch, q)`. They are zero by default.
        order: `(p, q)`, which is needed when neither `ar` nor `ma` is given.
        variance: $\sigma^2$, the variance of each shock: a number, or `(*batch,)`. It is 1 by default.
        step: The time from one $n$ to the next.
        **kwargs: `batch_shape`, `active_dims`, `name`, priors and constraints, as for `StateSpaceKernel`.

    Example:
        ```python
        import gpytorch_sts as sts

        years, spots = sts.datasets.sunspots()
        kernel = sts.ARMAKernel(order=(2, 0))
        sts.fit(sts.StructuralGP(years, spots - spots.mean(), kernel), restarts=1)
        print(kernel.ar)
        ```
    """

    label = "arma"
    grid_only = True
    _settable = ("order", "step")

    ar = Vector(Stationary, "stationary (all roots of 1 − Σ ar[i] zⁱ outside the unit circle)")
    ma = Vector(Invertible, "invertible (all roots of 1 + Σ ma[j] zʲ outside the unit circle)")
    variance = Variance("change")

    def __init__(self, *, step: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step: float = step

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        form = self._form(p)

        def at_lags(lags: Tensor) -> Tensor:
            """h Aⁿ P hᵀ"""
            carried = times_power(form.loading[..., None, :], form.dynamics, lags[:, None])
            return (carried * form.cross).sum(-1)

        lags, places = distinct((s - t).detach().abs().long())
        return take(in_pieces(at_lags, lags, numbers_each=_TEMPORARIES * form.cross.numel()), places)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        form = self._form(p)
        size = form.loading.shape[-1]
        identity = torch.eye(size, dtype=gap.dtype, device=gap.device)

        def over(steps: Tensor) -> Tensor:
            return times_power(identity, form.dynamics[..., None, :, :], steps[..., None, None])

        numbers = _TEMPORARIES * form.dynamics.numel()
        transition = in_pieces(over, gap.detach().long(), numbers_each=numbers, dim=-3)
        ma = form.loading.split(1, -1)[1 : self.order[1] + 1]
        loading = [1.0, *ma, *[0.0] * (size - 1 - len(ma))]
        return [Block(transition, shock=None, initial=form.stationary[..., None, :, :], loading=loading)]

    def spectral_density(self, omega: Any) -> Tensor:
        r"""The spectrum. With $h$ the step and $z = e^{-i \omega h}$, it is

        $$S(\omega) = h \sigma^2 \left|\frac{1 + \sum_j b_j z^j}{1 - \sum_i a_i z^i}\right|^2.$$

        $k(\tau)$ is the integral of $S(\omega) \cos(\omega\tau) / 2\pi$ from $-\pi / h$ to $\pi / h$.

        Args:
            omega: Angular frequencies `(F,)`, in radians per unit of time.

        Returns:
            A tensor `(*batch, F)`.
        """
        variance = self.variance[..., None]
        z = torch.exp(-1j * self.step * as_float64(omega, "omega").to(variance.device))
        ratio = squared_modulus(after_one(self.ma), z) / squared_modulus(after_one(-self.ar), z)
        return (self.step * variance * ratio).to(variance.dtype)

    def _form(self, p: Values) -> Form:
        """The state is the latest values of the pure autoregression, of which the output is a moving average."""
        size = max(self.order[0], self.order[1] + 1)
        ar = padded(p.ar, size)
        lags = torch.arange(size + 1, device=ar.device)
        distances = (lags[:, None] - lags).abs()

        # The Yule-Walker equations: γ[k] − Σ ar[i] γ[|k − i|] is the shock's variance for k = 0, and zero after.
        weights = after_one(-ar)[..., None, :].expand(*ar.shape[:-1], size + 1, -1)
        equations = torch.zeros_like(weights).scatter_add(-1, distances.expand_as(weights), weights)
        autocovariance = torch.linalg.inv_ex(equations).inverse[..., 0] * p.variance
        return Form(companion(ar), autocovariance[..., distances[:size, :size]], padded(p.ma, size, leading=1.0))
