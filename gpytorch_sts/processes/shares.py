"""Taking a large batch some series at a time, so that the temporary tensors stay small."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..foundation.limits import MAX_STATES, WORKING_SET
from .layout import state_layout
from .process import Process

Select = Callable[[Tensor, int], Tensor]
"""Picks some series out of a tensor, given the number of its dimensions after the batch."""


def selecting(batch: torch.Size, indices: tuple[Tensor | int | slice, ...]) -> Select:
    """What all series share stays shared."""

    def select(tensor: Tensor, dims: int) -> Tensor:
        return tensor if tensor.dim() == dims else tensor.expand(*batch, *tensor.shape[-dims:])[indices]

    return select


def shares(process: Process, x: Tensor, batch: torch.Size, rows: int) -> list[Select]:
    """Cut the batch along its longest dimension, or give no shares if it can be taken whole.

    Each series is taken to need ``rows`` rows of numbers, with a column for the targets and for each flat state.
    """
    if batch.numel() <= 1 or batch.numel() * rows * (1 + MAX_STATES) <= WORKING_SET:
        return []
    columns = 1 + (len(state_layout(process, x)) if process.has_flat else 0)
    dim = _longest(batch)
    numbers_a_slice = batch.numel() // batch[dim] * rows * columns
    length = max(1, WORKING_SET // numbers_a_slice)
    if length >= batch[dim]:
        return []
    before = (slice(None),) * dim
    return [selecting(batch, (*before, slice(start, start + length))) for start in range(0, batch[dim], length)]


def joined(parts: Sequence[Tensor], batch: torch.Size) -> Tensor:
    """The results for the shares of a batch, as one."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), _longest(batch))


def _longest(batch: torch.Size) -> int:
    return batch.index(max(batch))
