"""The signal at the observed rows, for many sets of values and noises there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import flat_states
from ..engines.system import Readout, System, loadings
from ..foundation.tensors import any_true, has_nan
from .chain import Chain
from .moments import moments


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
        positions = torch.arange(self._missing.shape[-1], device=mean.device)
        self._readout = Readout(positions, loadings(chain.system)[..., None, :])

    def marginals(self, y: Tensor, noise: Tensor) -> Marginals:
        """Given ``y`` and ``noise (*batch, N)``. A series that has no density gets NaN, and spoils no other."""
        chain = self._chain
        system = self._system(noise)
        columns = chain.columns(self._where_observed(y - self._mean)[..., None])
        smoothed = chain.engine.smooth(system, columns, self._readout)
        means = smoothed.mean[..., 0, :]
        variance = smoothed.variance[..., 0].clamp_min(0)
        if chain.flat_indices:
            flat = flat_states(chain.gram(chain.engine.whiten(system, columns).innovations))
            variance = variance + flat.spread(means).square().sum(-1)
            means = flat.mean(means)

        mean = chain.timeline.unsort(means[..., 0]) + self._mean
        mark_of_failure = smoothed.precision[..., :1]
        if has_nan(mark_of_failure):
            mean = mean.masked_fill(mark_of_failure.isnan(), torch.nan)
        return Marginals(self._where_observed(mean), self._where_observed(chain.timeline.unsort(variance)))

    def filtered(self, y: Tensor) -> Marginals:
        """Given ``y`` up to and including each row, under the original noise."""
        targets = self._where_observed(y - self._mean)[..., None]
        mean, variance, _ = moments(self._chain, targets, 0, None, "filtered")
        return Marginals(self._where_observed(mean[..., 0] + self._mean), self._where_observed(variance[..., 0]))

    def _system(self, noise: Tensor) -> System:
        return self._chain.system._replace(noise=self._chain.timeline.sort(noise))

    def _where_observed(self, values: Tensor) -> Tensor:
        return values.masked_fill(self._missing, 0.0) if self._has_missing else values
