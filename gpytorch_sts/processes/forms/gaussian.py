"""The RBF covariance, and mixtures of it times cosines, to a tolerance. ``gaussian_design.py`` finds the system."""

import math

import numpy as np
import torch
from torch import Tensor

from ...engines.system import Block, Entry
from ...foundation.limits import check_states
from ..component import Component, Values
from .gaussian_design import Design, design
from .lengthscales import bounded

_FORGOTTEN = 100.0
"""In lengthscales. Nothing is left of the state after so long a step, and a longer one could overflow."""

Rows = list[list[Entry]]


class Gaussian(Component):
    """exp(−u²/2), with u = τ / lengthscale. The lengthscale only scales time, so one system serves for all."""

    label = "rbf"
    large = True

    def __init__(self, tolerance: float) -> None:
        design(tolerance)  # refuses one that is out of reach
        self.tolerance = tolerance

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.exp(-((s - t) / bounded(p.lengthscale)).square() / 2)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        system = design(self.tolerance)
        transition = _combined(system, _waves(system, gap / bounded(p.lengthscale)))
        return [Block(transition, None, _scaled_identity(len(transition), 1.0), system.loading.tolist())]


class SpectralMixture(Gaussian):
    """Σ weight × exp(−u²/2) cos θ, with u = 2π τ scale and θ = 2π τ mean.

    Each term has two copies of the Gaussian's state, which turn into each other by the angle θ.
    """

    label = "spectral_mixture"

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        lag = 2 * math.pi * (s - t)
        total = torch.zeros_like(lag)
        for weight, mean, scale in _terms(p):
            total = total + weight * torch.exp(-(lag * scale).square() / 2) * torch.cos(lag * mean)
        return total

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        system = design(self.tolerance)
        size = len(system.loading)
        terms = _terms(p)
        remedy = "Use fewer mixtures, or raise as_state_space's tolerance."
        check_states(2 * size * len(terms), f"SpectralMixtureKernel with {len(terms)} mixtures", remedy)
        loading = [*system.loading.tolist(), *[0.0] * size]

        blocks = []
        for weight, mean, scale in terms:
            waves = _waves(system, 2 * math.pi * scale * gap)
            angle = (2 * math.pi * mean * gap)[..., None, :]
            staying = _combined(system, waves * angle.cos())
            entering = _combined(system, waves * angle.sin())
            leaving = _combined(system, waves * -angle.sin())
            transition = _side_by_side(staying, entering) + _side_by_side(leaving, staying)
            blocks.append(Block(transition, None, _scaled_identity(2 * size, weight), loading))
        return blocks


def _terms(p: Values) -> list[tuple[Tensor, ...]]:
    """The weight, mean and scale of each term of a mixture."""
    vectors = p.mixture_weights, p.mixture_means, p.mixture_scales
    return list(zip(*(vector.split(1, -1) for vector in vectors), strict=True))


def _waves(system: Design, steps: Tensor) -> Tensor:
    """``(*batch, 1 + 2n, G)``: one, and the real and imaginary parts of exp(λu) − 1 for the steps u."""
    steps = steps.clamp_max(_FORGOTTEN)[..., None, :]
    fading = torch.expm1(steps.new_tensor(system.poles.real)[:, None] * steps)
    angle = steps.new_tensor(system.poles.imag)[:, None] * steps
    real = fading * angle.cos() - 2 * (angle / 2).sin().square()  # in which nothing cancels over a short step
    imaginary = (1 + fading) * angle.sin()
    return torch.cat([torch.ones_like(steps), real, imaginary], -2)


def _combined(system: Design, waves: Tensor) -> Rows:
    """The sum of the identity and the modes, each times its wave. Entries that are always zero cost nothing."""
    size = len(system.loading)
    matrices = np.concatenate([np.eye(size)[None], system.modes])
    rows, columns = np.nonzero(matrices.any(0))
    entries = waves.new_tensor(matrices[:, rows, columns].T) @ waves
    combined: Rows = [[0.0] * size for _ in range(size)]
    for row, column, entry in zip(rows, columns, entries.unbind(-2), strict=True):
        combined[row][column] = entry
    return combined


def _side_by_side(left: Rows, right: Rows) -> Rows:
    return [left_row + right_row for left_row, right_row in zip(left, right, strict=True)]


def _scaled_identity(size: int, variance: Entry) -> Rows:
    return [[variance if row == column else 0.0 for column in range(size)] for row in range(size)]
