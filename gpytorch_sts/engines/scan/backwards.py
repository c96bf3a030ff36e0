"""The pass from the last point to the first, which gives both the filter's gradient and the smoother.

Let a loss have the gradients ē and s̄ in each error and its variance. With G = I − k h and w = e / s, the filter's
update (``filtering.py``) has the differentials

    de  = dy − h dm⁻                                    ds  = h dP⁻ hᵀ + dr
    dm⁺ = G dm⁻ + k dy + (G dP⁻ hᵀ − k dr) w            dP⁺ = G dP⁻ Gᵀ + k dr kᵀ

Transposing them takes the gradients m̄⁺ and P̄⁺ in the updated state back through the point:

    ȳ  = ē + kᵀ m̄⁺                                      r̄  = s̄ + kᵀ (P̄⁺ k − m̄⁺ wᵀ)
    m̄⁻ = Gᵀ m̄⁺ − hᵀ ē                                   P̄⁻ = Gᵀ (P̄⁺ G + m̄⁺ wᵀ h) + hᵀ s̄ h

and then through the prediction, to Aᵀ m̄⁻ and Aᵀ P̄⁻ A. Only the symmetric part of P̄ means anything.

A whole stretch is one such step. A change dP₀ of its starting covariance moves its starting mean, as judged after the
points before j, by dP₀ Σᵢ Hᵢᵀ wᵢ over i < j. So, with Φ and H as in the filter,

    m̄₀ = Φᵀ m̄ − Hᵀ ē
    P̄₀ = Φᵀ P̄ Φ + Φᵀ m̄ wᵀ H + Hᵀ (diag(s̄) − the part of ē wᵀ below the diagonal) H

Two scans solve these for the gradients at the end of every stretch, from where the plain steps start.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .filtering import Filtered
from .stretches import Stretches


class Seeds(NamedTuple):
    in_errors: Tensor
    """``(S, K, c)``: ē"""
    in_variances: Tensor
    """``(S, K, 1)``: s̄"""
    weighted_errors: Tensor | None
    """``(S, K, c)``: w. None leaves out its terms, which say how the covariance moves the means."""


class BackwardRun:
    """m̄ and P̄ along every stretch. For each step from the last, call ``undo_update`` and then ``undo_prediction``."""

    def __init__(self, stretches: Stretches, filtered: Filtered, seeds: Seeds) -> None:
        self._stretches = stretches
        self._gains = filtered.gains
        self._seeds = seeds
        self._noise_shares = stretches.noise / filtered.variances
        self._identity = torch.eye(stretches.size, dtype=self._gains.dtype, device=self._gains.device)
        self.in_mean = filtered.products.backwards(filtered.sensitivities.mT @ seeds.in_errors)
        self.in_covariance = filtered.products.backwards_on_both_sides(self._offsets_in_covariance(filtered))
        self._in_targets: list[Tensor] = []
        self._in_noise: list[Tensor] = []

    @property
    def in_targets(self) -> Tensor:
        """``(S, K, c)``: ȳ, when all steps are undone."""
        return torch.cat(self._in_targets[::-1], 1)

    @property
    def in_noise(self) -> Tensor:
        """``(S, K, 1)``: r̄, likewise."""
        return torch.cat(self._in_noise[::-1], 1)

    def _offsets_in_covariance(self, filtered: Filtered) -> Tensor:
        """P̄₀ of each stretch, less Φᵀ P̄ Φ."""
        in_errors, in_variances, weighted_errors = self._seeds
        sensitivities = filtered.sensitivities  # these are −H
        left = sensitivities.mT * in_variances.mT
        if weighted_errors is not None:
            below_diagonal = (in_errors @ weighted_errors.mT).tril(-1)
            left = torch.baddbmm(left, sensitivities.mT, below_diagonal, alpha=-1)
            left = torch.baddbmm(left, filtered.products.matrices.mT @ self.in_mean, weighted_errors.mT, alpha=-1)
        return left @ sensitivities

    def undo_update(self, step: int) -> None:
        """From m̄⁺ and P̄⁺ to m̄⁻ and P̄⁻."""
        loading = self._stretches.loading[:, step, None]
        gain = self._gains[:, step, :, None]
        in_error = self._seeds.in_errors[:, step, None]
        in_variance = self._seeds.in_variances[:, step, None]
        complement = self._complement(gain, loading, self._noise_shares[:, step, None])

        along_gain = self.in_covariance @ gain
        self.in_covariance = self.in_covariance @ complement
        if self._seeds.weighted_errors is not None:
            through_mean = self.in_mean @ self._seeds.weighted_errors[:, step, :, None]
            along_gain = along_gain - through_mean
            self.in_covariance = torch.addcmul(self.in_covariance, through_mean, loading)
        self.in_covariance = complement.mT @ self.in_covariance
        self.in_covariance = torch.addcmul(self.in_covariance, loading.mT * in_variance, loading)
        self._in_noise.append(torch.baddbmm(in_variance, gain.mT, along_gain))

        self._in_targets.append(torch.baddbmm(in_error, gain.mT, self.in_mean))
        self.in_mean = torch.addcmul(complement.mT @ self.in_mean, loading.mT, in_error, value=-1)

    def _complement(self, gain: Tensor, loading: Tensor, noise_share: Tensor) -> Tensor:
        """G. After a long gap h k is nearly one and I − k h cancels, so G k is put right: it must be k r / s."""
        complement = torch.addcmul(self._identity, gain, loading, value=-1)
        excess = torch.addcmul(complement @ gain, gain, noise_share, value=-1)
        return torch.addcmul(complement, excess, loading, value=-1)

    def undo_prediction(self, step: int) -> None:
        """From m̄⁻ and P̄⁻ to m̄⁺ and P̄⁺ at the point before."""
        transition = self._stretches.transition.at(step)
        self.in_mean = transition.mT @ self.in_mean
        self.in_covariance = transition.mT @ self.in_covariance
        self.in_covariance = self.in_covariance @ transition
