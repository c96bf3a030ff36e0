"""The observations of a ``StructuralGP``, worked out only as far as a question needs them."""

from typing import Any

from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean, ZeroMean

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


def is_transparent(mean: Any, likelihood: Any) -> bool:
    """Whether a few values say all about the mean and the noise at any row. A subclass may read anything."""
    plain_noise = type(likelihood) is GaussianLikelihood and type(likelihood.noise_covar) is HomoskedasticNoise
    return plain_noise and type(mean) in _MEAN_VALUES


class HistorySource:
    """A history under a transparent mean and likelihood. Checking it for changes costs nothing in its length."""

    def __init__(self, history: History, mean: Any, likelihood: GaussianLikelihood) -> None:
        self.history = history
        self.mean = mean
        self.likelihood = likelihood

    @property
    def rows(self) -> int:
        return self.history.rows

    def part(self, rows: slice) -> Observations:
        x, y = self.history.since(rows.start)
        mean = y.new_zeros(1) if type(self.mean) is ZeroMean else self.mean(x)
        return Observations(x, y, mean, self.likelihood.noise)

    def fingerprint(self, rows: int) -> Any:
        mean_values = _MEAN_VALUES[type(self.mean)](self.mean, self.history.first.x.shape[-1])
        return [self.history.revision(), type(self.mean), mean_values, self.likelihood.noise]
