"""Well-behaved functions and small tools that several components use."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..engines.system import Entry, Matrix
from ..foundation.limits import WORKING_SET
from ..foundation.tensors import bit_length, readable
from ..foundation.transforms import active_transform, is_constant

_FEW_ROWS = 4
"""Looking through a longer table for zeros would cost more than they save."""
_LAST_DIGIT = 2**-51
"""What ``start + gap`` may lose, relative to its size."""
_LARGEST_PIECE = 4 * WORKING_SET
"""Numbers, 512 MB of them. Pieces are computed twice for a gradient, so only large jobs should be cut up."""

# Below each bound the closed form, or its gradient, cancels; and the series is exact to rounding.
_DECAY_BOUND = 1e-3
_DECAY_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(5)]
_RISE_BOUND = 0.05
_RISE_SERIES = [(-1) ** k * (2**k - 2) / math.factorial(k + 1) for k in range(2, 11)]


def mean_decay(x: Tensor) -> Tensor:
    """(1 − e⁻ˣ) / x, the mean of e⁻ᵘ over 0 ≤ u ≤ x."""
    return _series_near_zero(x, _DECAY_BOUND, _DECAY_SERIES, lambda x: -torch.expm1(-x) / x)


def mean_square_rise(x: Tensor) -> Tensor:
    """The mean of ((1 − e⁻ᵘ) / x)² over 0 ≤ u ≤ x, which is 1/3 at zero."""

    def closed_form(x: Tensor) -> Tensor:
        return (1 + (2 * torch.expm1(-x) - torch.expm1(-2 * x) / 2) / x) / x**2

    return _series_near_zero(x, _RISE_BOUND, _RISE_SERIES, closed_form)


def _series_near_zero(
    x: Tensor, bound: float, coefficients: Sequence[float], closed_form: Callable[[Tensor], Tensor]
) -> Tensor:
    """Each branch gets only arguments that suit it, so that both have finite gradients."""
    is_small = x < bound
    small = torch.where(is_small, x, 0.0)
    series = torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        series = series * small + coefficient
    return torch.where(is_small, series, closed_form(torch.where(is_small, 1.0, x)))


def whole_steps(times: Tensor) -> Tensor:
    """``floor``, forgiving the last digit."""
    times = times.detach()
    return torch.floor(times + times.abs() * _LAST_DIGIT)


def binary_digits(counts: Tensor) -> Iterator[Tensor]:
    """For the digits worth 1, 2, 4, … in turn, which of the integer ``counts`` have it. There is at least one."""
    for digit in range(bit_length(counts)):
        yield (counts >> digit) % 2 == 1


def times_power(rows: Tensor, matrix: Tensor, exponents: Tensor) -> Tensor:
    """``rows @ matrixⁿ`` by repeated squaring. The integers n are shaped to broadcast against the result."""
    for digit, is_set in enumerate(binary_digits(exponents)):
        if digit:
            matrix = matrix @ matrix
        rows = torch.where(is_set, rows @ matrix, rows)
    return rows


def distinct(values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct values ``(U,)``, and the place of each value among them."""
    if readable(values) and is_constant(values):
        return values.unique(return_inverse=True)
    return values.flatten(), torch.arange(values.numel(), device=values.device).view(values.shape)


def in_pieces(function: Callable[..., Tensor], *arguments: Tensor, numbers_each: int, dim: int = -1) -> Tensor:
    """``function(*arguments)``, for some entries of their last dimension at a time, so that its memory is bounded.

    Args:
        numbers_each: about how many temporary numbers the function and its gradient need for one entry.
        dim: the dimension of the result that runs over those entries.
    """
    pieces = math.ceil(arguments[0].numel() * numbers_each / _LARGEST_PIECE)
    if pieces <= 1 or active_transform():  # torch.func cannot see through a checkpoint
        return function(*arguments)
    chunks = zip(*(argument.chunk(pieces, -1) for argument in torch.broadcast_tensors(*arguments)), strict=True)
    return torch.cat([checkpoint(function, *chunk, use_reentrant=False) for chunk in chunks], dim)


def sparse(table: Tensor) -> Matrix:
    """A short constant table ``(G, k, k)`` as entries, so that its zeros cost nothing. Others stay as they are."""
    if table.dim() > 3 or len(table) > _FEW_ROWS or not readable(table) or active_transform():
        return table
    rows = [list(map(tuple, row)) for row in table.permute(1, 2, 0).tolist()]
    entries: dict[tuple[float, ...], Entry] = {}
    for values in {values for row in rows for values in row}:
        entries[values] = table.new_tensor(values) if any(values) else 0
    return [[entries[values] for values in row] for row in rows]
