"""Small matrices and well-behaved functions that several components use."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..engines.system import Matrix
from ..foundation.tensors import readable


def sparse(table: Tensor) -> Matrix:
    """A short constant table ``(G, k, k)`` as entries, so that its zeros cost nothing. Others stay as they are."""
    if table.dim() > 3 or len(table) > 4 or not readable(table):
        return table
    rows = [list(map(tuple, row)) for row in table.permute(1, 2, 0).tolist()]
    entries = {own: table.new_tensor(own) if any(own) else 0 for own in {own for row in rows for own in row}}
    return [[entries[own] for own in row] for row in rows]


def _series_near_zero(
    x: Tensor, below: float, coefficients: Sequence[float], exact: Callable[[Tensor], Tensor]
) -> Tensor:
    """Each branch gets only arguments that suit it, so that both have finite gradients."""
    small = x < below
    near, series = torch.where(small, x, 0.0), torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        series = series * near + coefficient
    return torch.where(small, series, exact(torch.where(small, 1.0, x)))


def mean_decay(x: Tensor) -> Tensor:
    """``(1 − e⁻ˣ) / x``, the mean of ``e⁻ᵘ`` over ``0 ≤ u ≤ x``."""
    coefficients = [(-1) ** k / math.factorial(k + 1) for k in range(5)]
    return _series_near_zero(x, 1e-3, coefficients, lambda x: -torch.expm1(-x) / x)


def mean_square_rise(x: Tensor) -> Tensor:
    """The mean of ``((1 − e⁻ᵘ) / x)²`` over ``0 ≤ u ≤ x``, which is 1/3 at zero."""
    coefficients = [(-1) ** k * (2**k - 2) / math.factorial(k + 1) for k in range(2, 11)]
    return _series_near_zero(
        x, 0.05, coefficients, lambda x: (1 + (2 * torch.expm1(-x) - torch.expm1(-2 * x) / 2) / x) / x**2
    )


def whole_steps(times: Tensor) -> Tensor:
    """``floor``, forgiving the last digit that ``start + gap`` may lose."""
    times = times.detach()
    return torch.floor(times + times.abs() * 2**-51)
