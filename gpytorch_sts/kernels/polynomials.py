"""Polynomials as tensors of coefficients ``(*batch, k)``, and the numbers that say whether they are stable."""

import torch
from torch import Tensor

from ..foundation.tensors import join


def padded(coefficients: Tensor, size: int, leading: float | None = None) -> Tensor:
    """``coefficients``, after a ``leading`` one if given, filled up to ``size`` with zeros."""
    if leading is not None:
        coefficients = torch.nn.functional.pad(coefficients, (1, 0), value=leading)
    return torch.nn.functional.pad(coefficients, (0, size - coefficients.shape[-1]))


def after_one(coefficients: Tensor) -> Tensor:
    """1, and then the coefficients."""
    return torch.nn.functional.pad(coefficients, (1, 0), value=1.0)


def companion(first_row: Tensor) -> Tensor:
    """``(*batch, k, k)`` with that first row, and ones below the diagonal."""
    size = first_row.shape[-1]
    shift = torch.eye(size - 1, size, dtype=first_row.dtype, device=first_row.device)
    return join(first_row[..., None, :], shift, dim=-2)


def squared_modulus(coefficients: Tensor, z: Tensor) -> Tensor:
    """|Σ coefficients[k] zᵏ|² at the complex points ``z (F,)``."""
    value = torch.zeros_like(z)
    for coefficient in coefficients.flip(-1).split(1, -1):
        value = value * z + coefficient
    return value.real**2 + value.imag**2


# In discrete time: 1 − Σ ar[i] zⁱ has its roots outside the unit circle if all partial autocorrelations are in (−1, 1).


def from_partial_correlations(partials: Tensor) -> Tensor:
    """The coefficients ``ar``, by the Durbin-Levinson recursion."""
    ar = partials[..., :0]
    for lag in range(partials.shape[-1]):
        partial = partials[..., lag : lag + 1]
        ar = torch.cat([ar - partial * ar.flip(-1), partial], -1)
    return ar


def partial_correlations(ar: Tensor) -> Tensor:
    """The same recursion, run backwards."""
    partials = ar[..., :0]
    while ar.shape[-1]:
        partial = ar[..., -1:]
        rest = ar[..., :-1]
        ar = (rest + partial * rest.flip(-1)) / (1 - partial**2)
        partials = torch.cat([partial, partials], -1)
    return partials


# In continuous time: sᵖ + ar[1] sᵖ⁻¹ + … + ar[p] has its roots in the left half-plane if all Routh ratios β are
# positive. With T[p+1] = 1, T[p] = s and T[k] = s T[k+1] + β[k+1] T[k+2], the polynomial is T[1] + β[1] T[2].
# Each T is held in rising powers, so that a roll multiplies it by s.


def from_routh_ratios(ratios: Tensor) -> Tensor:
    """The coefficients ``ar``."""
    first, *others = ratios.split(1, -1)
    lower = padded(ratios[..., :0], ratios.shape[-1] + 1, leading=1.0)
    upper = lower.roll(1, -1)
    for ratio in reversed(others):
        higher = upper.roll(1, -1) + ratio * lower
        lower = upper
        upper = higher
    return (upper + first * lower).flip(-1)[..., 1:]


def routh_ratios(ar: Tensor) -> Tensor:
    """The same recursion, run backwards from T[1], which is every other term of the polynomial."""
    order = ar.shape[-1]
    polynomial = after_one(ar).flip(-1)
    degrees = torch.arange(order + 1, device=ar.device)
    upper = polynomial * ((order - degrees) % 2 == 0)
    remainder = polynomial - upper
    ratios = []
    for degree in reversed(range(order)):
        ratio = remainder[..., degree : degree + 1]
        lower = remainder / ratio
        remainder = upper - lower.roll(1, -1)
        upper = lower
        ratios.append(ratio)
    return torch.cat(ratios, -1)
