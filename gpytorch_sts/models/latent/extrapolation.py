"""Anderson's acceleration of a fixed-point iteration, for each series of a batch on its own."""

from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...foundation.tensors import any_true

MEMORY = 8
"""How many iterates are combined. More save few sweeps, and each takes ten numbers a row."""
_RIDGE = 1e-10
"""Relative to each error's own square. It decides between errors that are all but parallel."""


def mixing_weights(errors: Sequence[Tensor], usable: Tensor) -> list[Tensor]:
    """Weights ``(*batch, 1)`` with sum 1, whose combination of the ``errors (*batch, K)`` is shortest.

    Args:
        usable: ``(*batch, 1)``: how many of the last errors each series may use, 1 or more.
    """
    ages = torch.arange(len(errors) - 1, -1, -1, device=usable.device)
    used = ages < usable
    stacked = torch.stack(list(errors), -2)
    products = stacked @ stacked.mT
    scale = products.diagonal(dim1=-2, dim2=-1).rsqrt()
    scale = torch.where(used & scale.isfinite(), scale, 0.0)
    correlations = (products * scale[..., None] * scale[..., None, :]).nan_to_num(0.0, 0.0, 0.0)
    correlations = correlations + torch.diag_embed((scale == 0) + torch.full_like(scale, _RIDGE))
    weights = scale * torch.linalg.solve_ex(correlations, scale[..., None]).result[..., 0]
    weights = weights / weights.sum(-1, keepdim=True)
    only_the_last = (ages == 0).to(weights.dtype)
    return list(torch.where(weights.isfinite().all(-1, keepdim=True), weights, only_the_last).split(1, -1))


def mixed(weights: Sequence[Tensor], iterates: Sequence[Tensor]) -> Tensor:
    """Their combination, as a change to the last one, so that large weights lose no digits."""
    last = iterates[-1]
    total = last.clone()
    for weight, iterate in zip(weights[:-1], iterates[:-1], strict=True):
        total.addcmul_(weight, iterate - last)
    return total


def fixed_point(
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    most_steps: int,
    tolerance: float,
    importance: Tensor | float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Of an affine function of ``(*batch, K)``, and which series ``(*batch, 1)`` have come close enough."""
    guess = start
    results: deque[Tensor] = deque(maxlen=MEMORY)
    errors: deque[Tensor] = deque(maxlen=MEMORY)
    usable = torch.full_like(start[..., :1], MEMORY)
    for _ in range(most_steps):
        results.append(function(guess))
        errors.append((results[-1] - guess) * importance)
        is_open = errors[-1].abs().amax(-1, keepdim=True) > tolerance
        if not any_true(is_open):
            break
        guess = torch.where(is_open, mixed(mixing_weights(errors, usable), list(results)), guess)
    return guess, ~is_open
