"""What ``fit`` asks of a ``LatentGP``: a rough signal, from whose scales it starts, and the score."""

import torch
from torch import Tensor

from ...likelihoods.additive import Laplace, StudentT
from ...processes.timeline import Timeline
from ...processes.volume import flat_volume
from ..fitting.interface import Data, Score
from .approximation import Approximation, require_finite_mode
from .existence import runs_off
from .layouts import Layout, SeveralOutputs
from .sweeps import Problem

_NEIGHBOURS = 4
"""On either side. Their median withstands three outliers among them."""
_REACH = 4.0
"""In median distances from the neighbours' median. That is 2.7 deviations of normal noise."""


def starting_data(problem: Problem, layout: Layout) -> Data:
    """Each observation on the scale of the signal. A series that no parameters could fit is refused here."""
    if problem.family.is_discrete:  # whether any other has a mode may depend on the parameters
        require_finite_mode(runs_off(problem)[..., 0])
    x = layout.once_an_input(problem.observed.observations.x)
    signal = _rough_signal(problem, layout.num_tasks)
    return Data(x, layout.from_rows(signal), problem.observed.process, isinstance(layout, SeveralOutputs))


def score(approximation: Approximation) -> Score:
    """It is NaN for a series whose sites have not converged, so that the optimiser steps back."""
    log_likelihood, rank, converged = approximation.evidence()
    observed = approximation.problem.observed
    zero = log_likelihood.new_zeros(1)
    volume = flat_volume(observed.process, observed.observations._replace(mean=zero, noise=zero + 1))
    return Score(log_likelihood.masked_fill(~converged, torch.nan), rank, volume)


def _rough_signal(problem: Problem, outputs: int) -> Tensor:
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
