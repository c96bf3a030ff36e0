"""The observations of a ``StructuralGP``, worked out only as far as a question needs them."""

from typing import Any

from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean, ZeroMean
from torch import Tensor

from ..processes.correlated import CorrelatedObservations
from ..processes.observations import Observations
from .history import History
from .means import InitialStateMean

_MEAN_VALUES = {
    ZeroMean: lambda mean, columns: None,
    ConstantMean: lambda mean, columns: mean.constant,
    LinearMean: lambda mean, columns: [mean.weights, mean.bias],
    InitialStateMean: lambda mean, columns: [mean.initial_state, mean.process(columns).fingerprint()],
}
"""For the means that we can see through, all that they depend on."""


def _plain_means(mean: Any) -> list[Any]:
    return list(mean.base_means) if type(mean) is MultitaskMean else [mean]


class HistorySource:
    """A history under a mean and a likelihood. Checking it for changes costs nothing in its length."""

    def __init__(self, history: History, mean: Any, likelihood: Any) -> None:
        self.history = history
        self.mean = mean
        self.likelihood = likelihood

    @property
    def is_transparent(self) -> bool:
        """Whether a few values say all about the mean and the noise at any row. If not, this is no valid source."""
        return self._has_plain_noise and all(type(mean) in _MEAN_VALUES for mean in _plain_means(self.mean))

    @property
    def _has_plain_noise(self) -> bool:
        """A subclass may read anything."""
        return type(self.likelihood) is GaussianLikelihood and type(self.likelihood.noise_covar) is HomoskedasticNoise

    @property
    def _noise(self) -> Tensor:
        return self.likelihood.noise

    def rows_and_mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The process's rows for the model's inputs ``x``, and the mean at each."""
        return x, self.mean(x)

    @property
    def rows(self) -> int:
        return self.history.rows

    def since(self, row: int) -> Observations | CorrelatedObservations:
        x, y = self.history.since(row)
        mean = y.new_zeros(1) if type(self.mean) is ZeroMean else self.mean(x)
        return Observations(x, y, mean, self._noise)

    def fingerprint(self, rows: int) -> Any:
        columns = self.history.first.x.shape[-1]
        means = [[type(mean), _MEAN_VALUES[type(mean)](mean, columns)] for mean in _plain_means(self.mean)]
        return [self.history.revision(), means, self._noise]
