"""Autoregressive moving averages in continuous time."""

from typing import Any

import torch
from torch import Tensor

from ..engines.system import Block
from ..foundation.arguments import as_float64
from ..processes.component import Values
from .parameters import Variance
from .rational import Coefficients, RationalKernel, Vector, companion, padded, squared_modulus
from .starts.carma import carma_ar, carma_ma, carma_variance


class _Stable(Coefficients):
    """Stable polynomials from the logs of their Routh ratios ``β``. Repeated roots are no special case.

    With ``T[p+1] = 1``, ``T[p] = s`` and ``T[k] = s T[k+1] + β[k+1] T[k+2]``, the polynomial is ``T[1] + β[1] T[2]``,
    and its roots all lie in the left half-plane exactly when every ``β`` is positive.
    """

    def transform(self, tensor: Tensor) -> Tensor:
        first, *others = tensor.exp().split(1, -1)
        lower = padded(tensor[..., :0], tensor.shape[-1] + 1, leading=1.0)  # coefficients in rising powers
        upper = lower.roll(1, -1)
        for ratio in reversed(others):
            lower, upper = upper, upper.roll(1, -1) + ratio * lower
        return (upper + first * lower).flip(-1)[..., 1:]

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        order = transformed_tensor.shape[-1]
        polynomial = padded(transformed_tensor, order + 1, leading=1.0).flip(-1)
        upper = polynomial * ((order - torch.arange(order + 1, device=polynomial.device)) % 2 == 0)
        rest, ratios = polynomial - upper, []
        for degree in range(order - 1, -1, -1):
            ratios.append(rest[..., degree : degree + 1])
            lower = rest / ratios[-1]
            upper, rest = lower, upper - lower.roll(1, -1)
        return torch.cat(ratios, -1).log()


class CARMAKernel(RationalKernel):
    """The stationary solution of ``a(D) x = b(D) e`` for white noise ``e`` of intensity ``variance``, at any times.

    ``a(s) = sᵖ + ar[1] sᵖ⁻¹ + … + ar[p]`` and ``b(s) = 1 + ma[1] s + … + ma[q] s^q``, with ``p > q``. It stays stable
    as it is learned, and is right at and near repeated roots.

    Args:
        order: ``(p, q)``, when no values are given for ``ar`` and ``ma``.
    """

    label = "carma"
    ar = Vector(_Stable, "stationary (all roots of sᵖ + ar[1] sᵖ⁻¹ + … + ar[p] with negative real parts)", carma_ar)
    ma = Vector(Coefficients, "finite", carma_ma)
    variance = Variance(carma_variance)

    def _length(self, parameter: Any) -> int:
        if self.order[0] <= self.order[1]:
            raise ValueError(
                f"CARMAKernel needs order=(p, q) with p > q, not {self.order}: give ar more values than ma."
            )
        return super()._length(parameter)

    def _form(self, p: Values) -> tuple[Tensor, Tensor, Tensor]:
        """The drift matrix, the state's covariance, and ``h``.

        The state is the derivatives of the pure AR process, highest first, in time scaled to make them alike.
        """
        size = self.order[0]
        rate, powers = p.ar[..., -1:].detach() ** (1 / size), torch.arange(size, device=p.ar.device)
        drift, eye = companion(-p.ar / rate ** (powers + 1)), torch.eye(size, dtype=rate.dtype, device=rate.device)
        lyapunov = torch.einsum("...ik,jl->...ijkl", drift, eye) + torch.einsum("ik,...jl->...ijkl", eye, drift)
        solution = torch.linalg.inv_ex(lyapunov.flatten(-4, -3).flatten(-2)).inverse[..., 0]
        stationary = (-solution * p.variance / rate ** (2 * size - 1)).unflatten(-1, (1, size, size))
        return (drift * rate[..., None])[..., None, :, :], stationary, (padded(p.ma, size, 1.0) * rate**powers).flip(-1)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        drift, stationary, h = self._form(p)
        carried = torch.matrix_exp(drift * (s - t).abs()[..., None, None]) @ (stationary @ h[..., None, :, None])
        return (carried[..., 0] * h[..., None, :]).sum(-1)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        drift, stationary, h = self._form(p)
        silent = self.order[0] - self.order[1] - 1
        loading = [*[0.0] * silent, *h.split(1, -1)[silent:-1], 1.0]
        return [Block(torch.matrix_exp(drift * gap[..., None, None]), None, stationary, loading)]

    def spectral_density(self, omega: Any) -> Tensor:
        """``S(ω) = variance |b(iω) / a(iω)|²``, shaped ``(*batch, F)``, at angular frequencies ``omega (F,)``.

        ``k(τ)`` is the integral of ``S(ω) cos(ωτ) / 2π`` over all ``ω``.
        """
        z, (p, q), variance = 1j * as_float64(omega, "omega").to(self.ar.device), self.order, self.variance[..., None]
        ratio = squared_modulus(padded(self.ma, q + 1, 1.0), z) / squared_modulus(
            padded(self.ar, p + 1, 1.0).flip(-1), z
        )
        return (variance * ratio).to(variance.dtype)
