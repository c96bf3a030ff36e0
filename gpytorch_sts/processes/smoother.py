"""The signal at the observed rows, for many sets of values and noises there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import FlatStates, flat_states
from ..engines.system import Readout, Smoothed, System, loadings
from ..foundation.tensors import any_true, has_nan, readable
from .chain import Chain
from .moments import moments

_SHORTCUT_FROM = 4096
"""Values in all. With fewer, the cost of a pass lies in starting it."""
_LEAST_SHARE = 1e-5
"""The share of the noise below which a variance from the shortcut, a difference, has fewer than ten digits."""
_LEAST_PIVOT = 1e-2
"""Likewise for the Cholesky factor of the information on the flat states, which has a unit diagonal."""


class Marginals(NamedTuple):
    """Of the signal at each row, the mean function included. Both are ``(*batch, N)``."""

    mean: Tensor
    variance: Tensor


class Smoother:
    """The tables of an ``ObservedProcess``, built once. It is made for one computation, and is not to be kept.

    Only the rows that were observed there count, and the marginals of the others are zero.
    """

    def __init__(self, chain: Chain, mean: Tensor) -> None:
        self._chain = chain
        self._mean = mean
        self._missing = ~chain.timeline.unsort(chain.system.observed)
        self._has_missing = any_true(self._missing)
        self._loadings = loadings(chain.system)
        self._positions = torch.arange(self._missing.shape[-1], device=mean.device)
        self._tries_shortcut = chain.batch.numel() * len(self._positions) >= _SHORTCUT_FROM

    def marginals(self, y: Tensor, noise: Tensor) -> Marginals:
        """Given ``y`` and ``noise (*batch, N)``. A series that has no density gets NaN, and spoils no other."""
        chain = self._chain
        system = self._system(noise)
        columns = chain.columns(self._where_observed(y - self._mean)[..., None])
        in_order = None
        if self._tries_shortcut and not torch.is_grad_enabled():
            in_order = self._by_shortcut(system, columns)
            self._tries_shortcut = in_order is not None
        mean, variance = map(chain.timeline.unsort, in_order or self._by_readout(system, columns))
        return Marginals(self._where_observed(mean + self._mean), self._where_observed(variance))

    def _by_readout(self, system: System, columns: Tensor) -> Marginals:
        chain = self._chain
        smoothed = chain.engine.smooth(system, columns, Readout(self._positions, self._loadings[..., None, :]))
        means = smoothed.mean[..., 0, :]
        variance = smoothed.variance[..., 0].clamp_min(0)
        if chain.flat_indices:
            flat = flat_states(chain.gram(chain.engine.whiten(system, columns).innovations))
            variance = variance + flat.spread(means).square().sum(-1)
            means = flat.mean(means)
        mean = means[..., 0]
        mark_of_failure = smoothed.precision[..., :1]
        if has_nan(mark_of_failure):
            mean = mean.masked_fill(mark_of_failure.isnan(), torch.nan)
        return Marginals(mean, variance)

    def _by_shortcut(self, system: System, columns: Tensor) -> Marginals | None:
        """From the inverse covariance alone, which needs no readouts; or None where that would lose digits.

        With the noise s, the mean is y − s [Σ⁻¹ y], and the variance is s (1 − s [Σ⁻¹]ₙₙ).
        """
        chain = self._chain
        states = torch.eye(system.size, dtype=torch.float64, device=columns.device)[chain.flat_indices or [0]]
        smoothed = chain.engine.smooth(system, columns, Readout(self._positions[:1], states[None], scores=True))
        solved = smoothed.solved
        precision = smoothed.precision
        if chain.flat_indices:
            flat = self._flat_states(smoothed)
            if any_true(flat.factor.diagonal(dim1=-2, dim2=-1) < _LEAST_PIVOT):
                return None
            precision = precision - flat.spread(solved).square_().sum(-1)
            solved = flat.mean(solved)
        share = (precision * system.noise).neg_().add_(1)
        if not readable(share) or not share.amin() > _LEAST_SHARE:
            return None
        return Marginals(torch.addcmul(columns[..., 0], solved[..., 0], system.noise, value=-1), share * system.noise)

    def _flat_states(self, smoothed: Smoothed) -> FlatStates:
        """The column of a flat state has the residuals −X size. So its inner products come from the score Xᵀ Σ⁻¹ y.

        That is the score of a jump just after the first row, plus what that row adds itself.
        """
        chain = self._chain
        assert chain.sizes is not None
        of_first_row = self._loadings[..., 0, chain.flat_indices, None] * smoothed.solved[..., :1, :]
        products = -chain.sizes[..., chain.flat_indices, None] * (smoothed.mean[..., 0, :, :] + of_first_row)
        gram = torch.nn.functional.pad(products, (0, 0, 1, 0))  # the data's own row is not needed
        return flat_states(chain.with_prior(gram))

    def filtered(self, y: Tensor) -> Marginals:
        """Given ``y`` up to and including each row, under the original noise."""
        targets = self._where_observed(y - self._mean)[..., None]
        mean, variance, _ = moments(self._chain, targets, 0, None, "filtered")
        return Marginals(self._where_observed(mean[..., 0] + self._mean), self._where_observed(variance[..., 0]))

    def _system(self, noise: Tensor) -> System:
        return self._chain.system._replace(noise=self._chain.timeline.sort(noise))

    def _where_observed(self, values: Tensor) -> Tensor:
        return values.masked_fill(self._missing, 0.0) if self._has_missing else values
