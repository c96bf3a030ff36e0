"""Counts of independent events."""

from dataclasses import dataclass

import torch
from torch import Tensor, distributions

from .base import FamilyLikelihood
from .family import Derivatives, Family, require_counts

_LARGEST_RATE = 1e18
"""torch's sampler overflows soon after, where a count's deviation is a billionth of its mean."""


@dataclass(frozen=True, eq=False)
class LogLink(Family):
    """A family with the mean μ = exposure · exp(f)."""

    log_exposure: Tensor

    def expected_value(self, mean: Tensor, variance: Tensor) -> Tensor:
        return (mean + self.log_exposure).add(variance, alpha=0.5).exp()


@dataclass(frozen=True, eq=False)
class Counts(LogLink):
    """Such a family on 0, 1, 2, …"""

    is_discrete = True

    def check(self, y: Tensor, name: str) -> None:
        require_counts(y, name, "For rates, give the counts and an exposure; for amounts, use GammaLikelihood.")

    def guess(self, y: Tensor) -> Tensor:
        return (y + 0.5).log() - self.log_exposure

    def sides(self, y: Tensor) -> Tensor:
        return -(y == 0).double()


def poisson_draws(rate: Tensor) -> Tensor:
    return torch.where(rate < _LARGEST_RATE, torch.poisson(rate.clamp_max(_LARGEST_RATE)), rate)


@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """log p(y | f) = y log μ − μ − log y!"""

    def distribution(self, f: Tensor) -> distributions.Poisson:
        return distributions.Poisson((f + self.log_exposure.to(f)).exp(), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        log_rate = f + self.log_exposure
        return y * log_rate - log_rate.exp() - torch.lgamma(y + 1)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        rate = (f + self.log_exposure).exp()
        return Derivatives(y - rate, rate)

    def expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return y * (mean + self.log_exposure) - self.expected_value(mean, variance) - torch.lgamma(y + 1)

    def expected_derivatives(self, y: Tensor, mean: Tensor, variance: Tensor) -> Derivatives:
        rate = self.expected_value(mean, variance)
        return Derivatives(y - rate, rate)

    def sample(self, f: Tensor) -> Tensor:
        return poisson_draws(self.distribution(f).rate)


class PoissonLikelihood(FamilyLikelihood):
    r"""Counts of independent events, whose variance equals their mean.

    $$y \sim \mathrm{Poisson}(\mu), \qquad \mu = \text{exposure} \cdot e^f$$

    So components multiply the rate. GPyTorch's class of this name has a softplus in the place of $e^f$. This one has no
    parameters. The exposure, such as a population or the length of an interval, is given to `LatentGP`.

    Example:
        ```python
        import gpytorch_sts as sts

        counts = [3, 1, 4, 1, 5, 9, 2, 6, 5, 13, 8, 9]
        model = sts.LatentGP(range(12), counts, sts.LocalLevelKernel(), sts.PoissonLikelihood(), diffuse=True)
        sts.fit(model)
        print(model.expected([12, 13]))
        ```
    """

    def __init__(self) -> None:
        super().__init__()

    def family(self, sizes: Tensor) -> Poisson:
        return Poisson(sizes.log())
