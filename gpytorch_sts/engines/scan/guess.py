"""The covariance from which each stretch is first run. No result depends on it, but the rounding does.

Zero is the best guess, because a scan then adds only positive terms. But it takes the state to be known, and with
little or no noise that can leave an observation without variance. A series with such an observation gets a guess of
the size that a step or two produce.
"""

import torch
from torch import Tensor

from .stretches import Stretches

_TOO_CERTAIN = 1e-4
"""An observation with less than this share of the guess's variance would cost the scan as many digits."""
_SAMPLE = 256
"""Points of a series by which its typical step is judged. The order of magnitude is all that matters."""
_STRIDE = 1_000_003
"""Between those points, going round the series. It is a large prime, so that it is in step with no season."""


def guessed_covariance(stretches: Stretches) -> Tensor:
    """``(series, d, d)``, diagonal."""
    variances = _typical_variances(stretches)
    loading = stretches.loading.detach().reshape(stretches.series, -1, stretches.size)
    with_guess = loading.square() @ variances.mT
    too_certain = _variances_from_known_state(stretches).view(with_guess.shape) < _TOO_CERTAIN * with_guess
    return torch.diag_embed((variances * too_certain.any(1, keepdim=True)).squeeze(1))


def _variances_from_known_state(stretches: Stretches) -> Tensor:
    """h Q hᵀ + r at each point, ``(S × K, 1, 1)``, and infinite at those that are missing."""
    shocks = stretches.shock.matrices.detach().index_select(0, stretches.shock.rows.flatten())
    loading = stretches.loading.detach().reshape(-1, 1, stretches.size)
    noise = stretches.noise.detach().masked_fill(stretches.missing, torch.inf)
    return torch.baddbmm(noise.reshape(-1, 1, 1), loading @ shocks, loading.mT)


def _typical_variances(stretches: Stretches) -> Tensor:
    """``(series, 1, d)``: what two typical steps give each state, or its initial variance if they give it none."""
    shock = stretches.shock
    transition = stretches.transition
    points = shock.rows.numel() // stretches.series
    sample = torch.arange(0, min(points, _SAMPLE) * _STRIDE, _STRIDE, device=shock.rows.device) % points
    shocks = shock.matrices.detach().diagonal(dim1=-2, dim2=-1)[shock.rows.reshape(-1, points)[:, sample]]
    transitions = transition.matrices.detach()[transition.rows.reshape(-1, points)[:, sample]]

    one_step = _positive_median(shocks)
    carried = (transitions.square() @ one_step[..., None]).squeeze(-1)  # the diagonal of A diag(one_step) Aᵀ
    two_steps = _positive_median(shocks + carried)
    initial = stretches.initial.detach().diagonal(dim1=-2, dim2=-1)[:, None]
    return torch.where(two_steps > 0, two_steps, initial)


def _positive_median(values: Tensor) -> Tensor:
    """Along the middle dimension, of the values above zero, if there are any.

    torch's own medians have no deterministic form on CUDA.
    """
    middle = (values > 0).sum(1, keepdim=True) // 2
    return values.sort(1, descending=True).values.gather(1, middle)
