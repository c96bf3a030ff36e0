"""The cosine and periodic covariances."""

import math

import numpy as np
import torch
from torch import Tensor

from ...engines.system import Block
from ...foundation.limits import MAX_STATES, check_states
from ...foundation.tensors import readable, smallest
from ..component import Component, Values
from ..matrices import diagonal, rotation

_SHORTEST_LENGTHSCALE = 1e-8
"""Far below what the limit on states allows. It only keeps the Bessel functions finite."""


class Cosine(Component):
    """cos(π τ / period_length), which is GPyTorch's convention: a state that turns without noise."""

    label = "cosine"

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.cos(math.pi / p.period_length * (s - t))

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        angle = math.pi / p.period_length * gap
        return [Block(rotation(angle.cos(), angle.sin()), diagonal(0, 0), diagonal(1, 1), [1, 0])]


class Periodic(Component):
    """A cosine series, cut where the weights that are left add up to ``tolerance`` (Solin and Särkkä, 2014).

    With z = 1 / lengthscale and θ = 2π τ / period_length, exp(z (cos θ − 1)) = e⁻ᶻ (I₀(z) + 2 Σⱼ Iⱼ(z) cos jθ).
    """

    label = "periodic"
    large = True

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.exp(-2 / p.lengthscale * torch.sin(math.pi / p.period_length * (s - t)).square())

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        harmonics = self._harmonics(p.lengthscale)
        constant, *weights = _weights(p.lengthscale, harmonics).split(1, -1)
        orders = torch.arange(1, harmonics + 1, dtype=gap.dtype, device=gap.device)
        angles = orders[:, None] * (2 * math.pi / p.period_length * gap)[..., None, :]
        blocks = [Block([[1]], [[0]], [[constant / 2]], [1])]
        for cos, sin, weight in zip(angles.cos().unbind(-2), angles.sin().unbind(-2), weights, strict=True):
            blocks.append(Block(rotation(cos, sin), diagonal(0, 0), diagonal(weight, weight), [1, 0]))
        return blocks

    def _harmonics(self, lengthscale: Tensor) -> int:
        """As many as the shortest lengthscale of the batch needs."""
        import scipy.special  # it is slow to import

        shortest = 1.0
        if readable(lengthscale):
            shortest = max(smallest(lengthscale.nan_to_num(1.0)), _SHORTEST_LENGTHSCALE)
        highest_first = 2 * scipy.special.ive(np.arange(2 * MAX_STATES, 0, -1), 1 / shortest)
        harmonics = int((highest_first.cumsum() > self.tolerance).sum())
        remedy = "Give the lengthscale a lower bound, or raise as_state_space's tolerance."
        check_states(2 * harmonics + 1, f"PeriodicKernel with lengthscale {shortest:.3g}", remedy)
        return max(harmonics, 1)


def _weights(lengthscale: Tensor, harmonics: int) -> Tensor:
    """2 e⁻ᶻ Iⱼ(z) for j = 0 … harmonics, as Fourier coefficients.

    The trapezoid rule on a periodic function is exact to rounding, and unlike Bessel functions it has gradients.
    """
    nodes = 4 * harmonics + 16  # the harmonics that alias onto ours are then far below the tolerance
    angles = torch.arange(nodes, dtype=lengthscale.dtype, device=lengthscale.device) * (2 * math.pi / nodes)
    orders = torch.arange(harmonics + 1, dtype=lengthscale.dtype, device=lengthscale.device)
    covariance = torch.exp((angles.cos() - 1) / lengthscale)
    return (covariance @ torch.cos(angles[:, None] * orders) * (2 / nodes)).clamp_min(0)
