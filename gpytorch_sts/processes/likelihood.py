"""What follows from the observations alone: their density, one-step errors and leave-one-out predictions."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import FlatStates, flat_states
from ..foundation.tensors import any_true
from .chain import Chain, Data
from .process import Parameters, Process

LOG_2PI = math.log(2 * math.pi)


class Density(NamedTuple):
    """Each is ``(*batch,)``, and NaN for a series whose covariance is not positive definite."""

    squares: Tensor
    logdet: Tensor
    observed: Tensor
    """The number of observations."""
    rank: Tensor | int
    """The number of flat directions that they determine."""

    @property
    def log_likelihood(self) -> Tensor:
        return -0.5 * (self.squares + self.logdet + LOG_2PI * self.observed)


def filled(targets: Tensor) -> Tensor:
    """Targets with zeros where they are missing."""
    if any_true(targets.isinf()):
        raise ValueError("The targets y, less the mean, have infinite values. Use NaN to mark a value as missing.")
    return targets.nan_to_num(0.0)


def density(process: Process, parameters: Parameters, data: Data) -> Density:
    chain = Chain.of(process, parameters, data)
    squares, logdet, rank = chain.terms(filled(data.targets)[..., None])
    return Density(squares[..., 0], logdet, chain.system.observed.sum(-1, dtype=torch.float64), rank)


def leave_one_out(process: Process, parameters: Parameters, data: Data) -> tuple[Tensor, Tensor]:
    """The error and variance ``(*batch, N)`` of predicting each observation from all the others.

    Both are NaN where the target is missing, or where the others do not determine it.
    """
    chain, targets = Chain.of(process, parameters, data), filled(data.targets)[..., None]
    smoothed = chain.smooth(targets, targets.shape[-2] - 1)
    solved, precision = smoothed.solved[..., 0], smoothed.precision
    if chain.flat_indices:
        flat = chain.flat_states(targets)
        solved = flat.mean(smoothed.solved)[..., 0]
        precision = precision - flat.spread(smoothed.solved).square().sum(-1)
    known = precision > 1e-9 * smoothed.precision
    variance = 1 / torch.where(known, precision, 1.0)
    return (solved * variance).masked_fill(~known, torch.nan), variance.masked_fill(~known, torch.nan)


def running_flat_states(innovations: Tensor, include: bool) -> Iterator[tuple[slice, FlatStates]]:
    """The flat states given the innovations ``(*batch, N, 1 + r)`` before, or including, each point, in stretches."""
    batch, (points, columns) = innovations.shape[:-2], innovations.shape[-2:]
    length = max(1, 2**22 // (batch.numel() * columns**2))
    padded = innovations if include else torch.nn.functional.pad(innovations, (0, 0, 1, -1))
    total = innovations.new_zeros(*batch, 1, columns, columns)
    for first in range(0, points, length):
        own = padded[..., first : first + length, :]
        total = total[..., -1:, :, :] + (own[..., :, None] * own[..., None, :]).cumsum(-3)
        yield slice(first, first + length), flat_states(total)


def standardized_errors(process: Process, parameters: Parameters, data: Data) -> Tensor:
    """One-step errors over their standard deviation, ``(*batch, N)``; NaN if missing or used up by a flat prior."""
    chain = Chain.of(process, parameters, data)
    innovations = chain.whiten(filled(data.targets)[..., None]).innovations
    errors = innovations[..., 0]
    if chain.flat_indices:
        stretches = []
        for where, flat in running_flat_states(innovations, include=False):
            own = innovations[..., where, None, :]
            error = flat.mean(own)[..., 0] * (1 + flat.spread(own).square().sum(-1)).rsqrt()
            stretches.append(error.masked_fill(flat.undetermined(own, 1.0), torch.nan)[..., 0])
        errors = torch.cat(stretches, -1)
    return chain.timeline.unsort(errors.masked_fill(~chain.system.observed, torch.nan))
