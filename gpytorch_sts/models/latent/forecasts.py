"""What the posterior of the signal says of new observations."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...foundation.limits import WORKING_SET
from ...likelihoods.family import Family
from ...likelihoods.predictive import log_predictive_density
from ...processes.conditional import Conditional, require_determined
from ...processes.smoother import Marginals

_TEMPORARIES_OF_A_DRAW = 4
"""About how many numbers a row it takes to draw one path."""


class Forecast(NamedTuple):
    """The signal at M new rows. Each result is ``(*batch, M)`` in float64, with the family's batch too."""

    conditional: Conditional
    marginals: Marginals

    @classmethod
    def of(cls, prior_mean: Tensor, conditional: Conditional) -> "Forecast":
        moments = conditional.moments()
        require_determined(moments)
        mean = prior_mean + moments.mean[..., 0]
        return cls(conditional, Marginals(*torch.broadcast_tensors(mean, moments.variance[..., 0])))

    @property
    def mean(self) -> Tensor:
        return self.marginals.mean

    def expected(self, family: Family) -> Tensor:
        return family.expected_value(*family.broadcast(*self.marginals))

    def log_density(self, family: Family, y: Tensor) -> Tensor:
        """Of each value on its own, and NaN where it is missing."""
        family.check(y, "y")
        densities = log_predictive_density(family, *family.broadcast(family.filled(y), *self.marginals))
        return densities.masked_fill(y.isnan(), torch.nan)

    def sample(self, family: Family, count: int) -> Tensor:
        """Joint paths, in a first dimension."""
        (mean,) = family.broadcast(self.mean)
        return torch.cat([family.sample(mean + draws) for draws in self._draws(mean.shape[:-1], count)])

    def _draws(self, batch: torch.Size, count: int) -> Iterator[Tensor]:
        """Centred paths ``(some, *batch, M)``, a few at a time, because each takes memory for the history too."""
        conditional = self.conditional
        assert conditional.observations is not None
        rows = conditional.observations.rows + conditional.x.shape[-2]
        at_once = max(1, WORKING_SET // (_TEMPORARIES_OF_A_DRAW * rows * batch.numel()))
        for first in range(0, count, at_once):
            yield conditional.sample(batch, min(at_once, count - first)).movedim(-1, 0)
