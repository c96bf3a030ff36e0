"""Where the flat prior starts, and the ordinary size of each state, in which the flat directions are measured.

No result depends on these sizes. They only keep the augmented filter well conditioned in any units.
"""

import torch
from torch import Tensor

from ..engines.system import Entry
from ..foundation.tensors import any_true, join
from .process import Factor, Parameters, Process, Term
from .timeline import Span


def first_observed(times: Tensor, observed: Tensor) -> Tensor:
    """``(*batch, 1)``; the last time, for a series without observations."""
    return torch.where(observed, times, times.amax(-1, keepdim=True)).amin(-1, keepdim=True)


def not_before(process: Process, x: Tensor, first: Tensor) -> Tensor:
    """``x``, with the times before ``first`` moved up to it."""
    if not any_true(process.times(x) < first) or not process.time_columns:
        return x
    is_time = torch.tensor([column in process.time_columns for column in range(x.shape[-1])], device=x.device)
    return torch.where(is_time & (x < first[..., None]), first[..., None], x)


def _spacing(times: Tensor, observed: Tensor) -> Tensor:
    """The longest gap between observations that is not above their mean gap, so that a long break does not count."""
    latest = torch.where(observed, times, first_observed(times, observed)).cummax(-1).values
    gaps = latest.diff(prepend=latest[..., :1])
    mean = gaps.sum(-1, keepdim=True) / (observed.sum(-1, keepdim=True) - 1).clamp_min(1)
    spacing = torch.where(gaps <= mean * 1.001, gaps, 0.0).amax(-1, keepdim=True)
    return torch.where(spacing > 1e-7 * mean, spacing, torch.where(mean > 0, mean, 1.0))


def _growth(term: Term, parameters: Parameters, spacing: Tensor) -> tuple[Entry, list[bool]]:
    """Roughly the variance that a term gains between observations, and which of its states are rates."""

    def span(factor: Factor) -> Span:
        step = factor.component.step
        return Span(spacing if step is None else (spacing / step).ceil(), torch.zeros_like(spacing))

    rates = term.factors[0].component.rates if term.flat else ()
    is_rate: list[bool] = []
    shares: dict[object, Entry] = {}  # blocks that repeat one variance count once, which is near enough
    for block in term.blocks(parameters, span):
        matrix = block.initial if block.shock is None else block.shock
        for i, loading in enumerate(block.loading):
            is_rate.append(i in rates)
            if i in rates or isinstance(loading, Tensor) or loading != 0:
                variance = matrix[..., i, i] if isinstance(matrix, Tensor) else matrix[i][i]
                key = (id(matrix), i) if isinstance(matrix, Tensor) else (id(variance), i in rates)
                if key not in shares:
                    shares[key] = variance * (spacing if i in rates else loading) ** 2
    return sum(shares.values()), is_rate


@torch.no_grad()
def ordinary_sizes(
    process: Process, parameters: Parameters, times: Tensor, x: Tensor, noise: Tensor, observed: Tensor
) -> Tensor:
    """``(*batch, d)``: how far each state must move to change an observation by about one step's deviation."""
    spacing, count = _spacing(times, observed), observed.sum(-1, keepdim=True).clamp_min(1)
    variance = noise if noise.shape[-1] == 1 else (noise * observed).nanmedian(-1, keepdim=True).values
    effects = []
    for term in process.terms:
        growth, is_rate = _growth(term, parameters, spacing)
        effect = torch.where(torch.tensor(is_rate, device=x.device), spacing, 1.0)
        regressors = term.regressors(parameters, x)
        if regressors is not None:
            power = (regressors.square() * observed[..., None]).sum(-2) / count
            growth = growth * power.sum(-1, keepdim=True)
            effect = (torch.where(power > 0, power, 1.0).sqrt()[..., None] * effect[..., None, :]).flatten(-2)
        variance = variance + growth
        effects.append(effect)
    return torch.where(variance > 0, variance, 1.0).sqrt() / join(*effects)
