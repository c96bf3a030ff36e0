"""Autoregressive moving averages on a grid."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.arguments import as_float64, number
from ..foundation.tensors import readable, take
from ..processes.component import Values
from .parameters import Variance
from .rational import Coefficients, RationalKernel, Vector, companion, padded, squared_modulus


class _Stationary(Coefficients):
    """Autoregressive coefficients from partial autocorrelations, by the Durbin-Levinson recursion."""

    def transform(self, tensor: Tensor) -> Tensor:
        partials, coefficients = tensor.tanh(), tensor[..., :0]
        for k in range(tensor.shape[-1]):
            partial = partials[..., k : k + 1]
            coefficients = torch.cat([coefficients - partial * coefficients.flip(-1), partial], -1)
        return coefficients

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        coefficients, partials = transformed_tensor, transformed_tensor[..., :0]
        while coefficients.shape[-1]:
            rest, partial = coefficients[..., :-1], coefficients[..., -1:]
            coefficients, partials = (
                (rest + partial * rest.flip(-1)) / (1 - partial**2),
                torch.cat([partial, partials], -1),
            )
        return partials.atanh()


class _Invertible(_Stationary):
    def transform(self, tensor: Tensor) -> Tensor:
        return -super().transform(tensor)

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return super().inverse_transform(-transformed_tensor)


def _apply_power(matrix: Tensor, exponents: Tensor, operand: Tensor) -> Tensor:
    """``matrixⁿ operand`` for each of ``exponents (*batch, G)``, by repeated squaring."""
    counts = exponents.detach().long()[..., None, None]
    for bit in range(max(int(counts.max()), 1).bit_length() if readable(counts) and counts.numel() else 1):
        matrix = matrix @ matrix if bit else matrix
        operand = torch.where((counts >> bit) % 2 == 1, matrix @ operand, operand)
    return operand


class ARMAKernel(RationalKernel):
    """The stationary process ``x[n] = Σ ar[i] x[n−i] + e[n] + Σ ma[j] e[n−j]``, where ``e`` has ``variance``.

    It stays stationary and invertible as it is learned. Times must be whole multiples of ``step`` apart.

    Args:
        order: ``(p, q)``, when no values are given for ``ar`` and ``ma``.
        step: the time from one ``n`` to the next.
    """

    label, grid_only = "arma", True
    ar = Vector(_Stationary, "stationary (all roots of 1 − Σ ar[i] zⁱ outside the unit circle)")
    ma = Vector(_Invertible, "invertible (all roots of 1 + Σ ma[j] zʲ outside the unit circle)")
    variance = Variance("change")

    def __init__(self, *, step: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step: float = number(step, "step", positive=True)

    def _form(self, p: Values) -> tuple[Tensor, Tensor, Tensor]:
        """One step's ``A``, the state's covariance, and ``h``. The state is the pure AR process's latest values."""
        size = max(self.order[0], self.order[1] + 1)
        ar, lags = padded(p.ar, size), torch.arange(size + 1, device=p.ar.device)
        # The Yule-Walker equations: γ[k] − Σ ar[i] γ[|k − i|] is the variance for k = 0, and zero after.
        weights = padded(-ar, size + 1, leading=1.0)[..., None, :].expand(*ar.shape[:-1], size + 1, -1)
        distance = (lags[:, None] - lags).abs()
        equations = torch.zeros_like(weights).scatter_add(-1, distance.expand_as(weights), weights)
        autocovariance = torch.linalg.inv_ex(equations).inverse[..., 0] * p.variance
        stationary = autocovariance[..., distance[:size, :size]]
        return companion(ar)[..., None, :, :], stationary[..., None, :, :], padded(p.ma, size, leading=1.0)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        transition, stationary, h = self._form(p)
        lags = (s - t).detach().abs()
        distinct, index = lags.unique(return_inverse=True) if readable(lags) else (lags.flatten(), lags.long())
        carried = _apply_power(transition, distinct, stationary @ h[..., None, :, None])
        return take((carried[..., 0] * h[..., None, :]).sum(-1), index)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        transition, stationary, h = self._form(p)
        size, q = h.shape[-1], self.order[1]
        power = _apply_power(transition, gap, torch.eye(size, dtype=h.dtype, device=h.device))
        return [Block(power, None, stationary, [1.0, *h.split(1, -1)[1 : q + 1], *[0.0] * (size - q - 1)])]

    def spectral_density(self, omega: Any) -> Tensor:
        """``S(ω)``, shaped ``(*batch, F)``, at angular frequencies ``omega (F,)`` in radians per unit of time.

        ``k(τ)`` is the integral of ``S(ω) cos(ωτ) / 2π`` from ``−π / step`` to ``π / step``.
        """
        z = torch.exp(-1j * self.step * as_float64(omega, "omega").to(self.ar.device))
        (p, q), variance = self.order, self.variance[..., None]
        ratio = squared_modulus(padded(self.ma, q + 1, 1.0), z) / squared_modulus(padded(-self.ar, p + 1, 1.0), z)
        return (self.step * variance * ratio).to(variance.dtype)
