"""A rough signal, from whose scales ``fit`` takes its starting values."""

import torch
from torch import Tensor

from ...likelihoods.additive import Laplace, StudentT
from ...processes.timeline import Timeline
from .sweeps import Problem

_NEIGHBOURS = 4
"""On either side. Their median withstands three outliers among them."""
_REACH = 4.0
"""In median distances from the neighbours' median. That is 2.7 deviations of normal noise."""


def rough_signal(problem: Problem, outputs: int) -> Tensor:
    """``(*batch, N × outputs)``, NaN where an observation is missing."""
    signal = problem.where_observed(problem.family.guess(problem.y), torch.nan).detach()
    if not isinstance(problem.family, StudentT | Laplace):
        return signal
    timeline = Timeline(problem.observed.times[..., ::outputs])
    by_output = timeline.sort(signal.unflatten(-1, (-1, outputs)), -2).mT
    return timeline.unsort(_clipped(by_output).mT, -2).flatten(-2)


def _clipped(values: Tensor) -> Tensor:
    """Hampel's filter on series in the order of time. Gross outliers would set every variance far too high."""
    padded = torch.nn.functional.pad(values, (_NEIGHBOURS, _NEIGHBOURS), value=torch.nan)
    windows = padded.unfold(-1, 2 * _NEIGHBOURS + 1, 1)
    neighbours = torch.cat([windows[..., :_NEIGHBOURS], windows[..., -_NEIGHBOURS:]], -1)
    centre = _median(neighbours)[..., 0]
    distance = (values - centre).abs()
    reach = _REACH * _median(distance.masked_fill(distance == 0, torch.nan))
    return torch.where(distance > reach, centre + reach * (values - centre).sign(), values)


def _median(values: Tensor) -> Tensor:
    """``(..., 1)``, without the NaNs, which sort last. torch's ``nanmedian`` has no deterministic form on CUDA."""
    count = (~values.isnan()).sum(-1, keepdim=True)
    return values.sort(-1).values.gather(-1, (count - 1).clamp_min(0) // 2)
