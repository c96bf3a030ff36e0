"""Each observation beside what the others say of it: the earlier ones, or all the rest."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import flat_states
from ..foundation.limits import WORKING_SET
from ..foundation.tensors import running_sums
from .chain import LAST_POINT, Chain

EXPLAINED_AWAY = 1e-9
"""If the flat states leave less than this share of a precision, what is left is rounding."""
_TEMPORARIES = 4
"""About how many tensors of the size of the inner products it takes to solve for the flat states."""


class LeftOut(NamedTuple):
    """The prediction of each observation from all the others, noise included. Both fields are ``(*batch, N)``.

    They are NaN where the observation is missing, or where the others do not determine it.
    """

    error: Tensor
    variance: Tensor


def leave_one_out(chain: Chain, targets: Tensor) -> LeftOut:
    """For ``targets (*batch, N, 1)``. The variance at n is 1 / [Σ⁻¹]ₙₙ, and the error is that times [Σ⁻¹ y]ₙ."""
    smoothed = chain.smooth(targets, LAST_POINT)
    solved = smoothed.solved[..., 0]
    precision = smoothed.precision
    if chain.flat_indices:
        flat = chain.flat_states(targets)
        solved = flat.mean(smoothed.solved)[..., 0]
        precision = precision - flat.spread(smoothed.solved).square().sum(-1)
    known = precision > EXPLAINED_AWAY * smoothed.precision
    variance = 1 / torch.where(known, precision, 1.0)
    error = solved * variance
    return LeftOut(error.masked_fill(~known, torch.nan), variance.masked_fill(~known, torch.nan))


def running_grams(innovations: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The inner products of the columns of ``innovations (*batch, N, c)`` up to and including each point.

    They come a stretch of points at a time, because all together would be ``(*batch, N, c, c)``.
    """
    *batch, points, columns = innovations.shape
    length = max(1, WORKING_SET // (_TEMPORARIES * torch.Size(batch).numel() * columns**2))
    grams = innovations.new_zeros(*batch, 1, columns, columns)
    for first in range(0, points, length):
        stretch = slice(first, first + length)
        rows = innovations[..., stretch, :]
        grams = grams[..., -1:, :, :] + running_sums(rows[..., :, None] * rows[..., None, :], -3)
        yield stretch, grams


def standardized_errors(chain: Chain, targets: Tensor) -> Tensor:
    """One-step errors over their standard deviation, ``(*batch, N)``; NaN if missing or used up by a flat prior."""
    innovations = chain.whiten(targets).innovations
    errors = _given_earlier_flat_states(chain, innovations) if chain.flat_indices else innovations[..., 0]
    return chain.timeline.unsort(errors.masked_fill(~chain.system.observed, torch.nan))


def _given_earlier_flat_states(chain: Chain, innovations: Tensor) -> Tensor:
    """Each innovation e + E δ, with δ known only from the points before it. That adds to its unit variance."""
    earlier = torch.nn.functional.pad(innovations, (0, 0, 1, -1))
    errors = torch.empty_like(innovations[..., 0])
    before_any = chain.gram(innovations[..., :0, :])[..., None, :, :]
    for stretch, grams in running_grams(earlier):
        flat = flat_states(before_any + grams)
        columns = innovations[..., stretch, None, :]
        variance = 1 + flat.spread(columns).square().sum(-1)
        error = flat.mean(columns)[..., 0] * variance.rsqrt()
        errors[..., stretch] = error.masked_fill(flat.undetermined(columns, 1.0), torch.nan)[..., 0]
    return errors
