"""A weighted batch of fitted models, read as one, on the transformed scale of the user's series."""

from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..kernels.regression import RegressionKernel
from ..models.structural import StructuralGP
from .transforms import Transform


class Estimate(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray

    def times(self, factor: np.ndarray | float, plus: np.ndarray | float = 0.0) -> "Estimate":
        return Estimate(self.mean * factor + plus, self.deviation * factor)


class Mixture(NamedTuple):
    """The models see ``(transform(y) − offset) / unit``, and inputs that were divided by ``spreads``."""

    model: StructuralGP
    """A batch, the likeliest member first, or a single model."""
    weights: np.ndarray
    x: np.ndarray
    """The model's inputs over the history and the horizon."""
    transform: Transform
    description: str
    spreads: np.ndarray
    offset: float = 0.0
    unit: float = 1.0
    freedom: float = np.inf
    """Of Student's t, for a scale that is estimated."""
    widening: float = 1.0

    def _mixed(self, mean: Tensor, variance: Tensor) -> Estimate:
        means, variances = (v.numpy(force=True).astype(float) for v in (mean, variance))
        if not self.model.covar_module.batch_shape:
            return Estimate(means, np.sqrt(variances)).times(self.unit)
        centre = np.tensordot(self.weights, means, 1)
        return Estimate(centre, np.sqrt(np.tensordot(self.weights, variances + (means - centre) ** 2, 1))).times(
            self.unit
        )

    def interval(self, estimate: Estimate, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = scipy.special.stdtrit(self.freedom, 0.5 + level / 200) * estimate.deviation
        return estimate.mean - half, estimate.mean + half

    @torch.no_grad()
    def forecast(self, horizon: int) -> Estimate:
        posterior = self.model.predict(self.x[-horizon:], observation_noise=True)
        mean, deviation = self._mixed(posterior.mean, posterior.variance)
        return Estimate(mean + self.offset, deviation * self.widening)

    @torch.no_grad()
    def components(self) -> dict[str, Estimate]:
        parts = self.model.decompose(self.x).items()
        return {
            name: self._mixed(p.mean, p.variance).times(1.0, self.offset * (k == 0))
            for k, (name, p) in enumerate(parts)
        }

    @torch.no_grad()
    def states(self, rows: slice, filtered: bool) -> dict[str, Estimate]:
        """Slopes are per unit of the calendar's time, and coefficients per unit of their regressor."""
        names, mean, variance = self.model.states(self.x[rows], filtered)
        found = [Estimate(*pair) for pair in zip(*(v.T for v in self._mixed(mean, variance)), strict=True)]
        factors = np.ones(len(names))
        factors[[name in ("trend.slope", "trend.drift") for name in names]] = 1 / self.spreads[0]
        factors[len(names) + 1 - len(self.spreads) :] = 1 / self.spreads[1:]
        return {
            name: own.times(factors[k], self.offset * (k == 0))
            for k, (name, own) in enumerate(zip(names, found, strict=True))
        }

    def regression_columns(self) -> list[int]:
        """The input column of each coefficient among the states."""
        observed = self.model.observed_process()
        assert observed is not None
        alone = [term.factors[0] for term in observed.process.terms if len(term.factors) == 1]
        return [k for f in alone if isinstance(f.component, RegressionKernel) for k in f.columns[f.component.timed :]]
