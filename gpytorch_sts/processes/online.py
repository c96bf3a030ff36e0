"""The state at the last observation, from which forecasts and later observations need no pass over the history."""

import torch
from torch import Tensor

from ..foundation.tensors import any_true, join, readable, take
from .chain import Chain, Data, State, require_definite
from .likelihood import filled
from .process import Parameters, Process


def _last_state(chain: Chain, x: Tensor, targets: Tensor) -> State:
    innovations, logdet, mean, covariance = chain.whiten(filled(targets)[..., None])
    require_definite(logdet)
    last = (chain.system.observed * torch.arange(targets.shape[-1], device=x.device)).amax(-1, keepdim=True)
    sizes = mean.new_ones(1) if chain.sizes is None else chain.sizes
    return State(take(chain.timeline.sort(x, -2), last, -2), mean, covariance, chain.gram(innovations), sizes)


@torch.no_grad()
def filter_data(process: Process, parameters: Parameters, data: Data) -> State | None:
    """The state after ``data``, or None if a series has no observation."""
    if any_true(data.targets.isnan().all(-1)):
        return None
    chain = Chain.of(process, parameters, data)
    return _last_state(chain, chain.x, data.targets)


def follows(process: Process, state: State, x: Tensor) -> bool:
    """Whether no time in ``x`` is before the state's."""
    return readable(x) and bool((process.times(x) >= process.times(state.x)).all())


@torch.no_grad()
def advance(process: Process, parameters: Parameters, state: State, data: Data) -> State | None:
    """The state after ``data`` as well, or None if they do not follow it."""
    if not follows(process, state, data.x):
        return None
    x, noise = join(state.x, data.x, dim=-2), data.noise.expand(*data.noise.shape[:-1], data.x.shape[-2])
    noise, targets = (
        torch.nn.functional.pad(noise, (1, 0)),
        torch.nn.functional.pad(data.targets, (1, 0), value=torch.nan),
    )
    return _last_state(Chain(process, parameters, x, noise, ~targets.isnan(), state), x, targets)
