"""Counts that vary more than Poisson's do."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions
from torch.nn.functional import logsigmoid

from ..kernels.parameters import Parameter
from ..kernels.starts.coordinates import Coordinate
from ..kernels.starts.site import Site
from .base import FamilyLikelihood
from .family import Derivatives, log_gamma_ratio
from .poisson import Counts, poisson_draws


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """With the dispersion r and t = log(μ / r),

    log p(y | f) = log [Γ(y + r) / Γ(r) rʸ] + y log μ − (y + r) log(1 + eᵗ) − log y!

    In this form it passes into Poisson's as r grows, without losing digits.
    """

    dispersion: Tensor

    def _logit(self, f: Tensor) -> Tensor:
        return f + (self.log_exposure - self.dispersion.log()).to(f)

    def distribution(self, f: Tensor) -> distributions.NegativeBinomial:
        return distributions.NegativeBinomial(self.dispersion.to(f), logits=self._logit(f), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        constant = log_gamma_ratio(self.dispersion, y) - torch.lgamma(y + 1) + y * self.log_exposure
        return constant + y * f + (y + self.dispersion) * logsigmoid(-self._logit(f))

    def slope(self, y: Tensor, f: Tensor) -> Tensor:
        return y - (y + self.dispersion) * self._logit(f).sigmoid()

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        logit = self._logit(f)
        share = logit.sigmoid()
        rest = (-logit).sigmoid()
        return Derivatives(y * rest - self.dispersion * share, (y + self.dispersion) * share * rest)

    def sample(self, f: Tensor) -> Tensor:
        """A Poisson count, at a rate with a gamma distribution."""
        rates = distributions.Gamma(self.dispersion, (-self._logit(f)).exp(), validate_args=False)
        return poisson_draws(rates.sample())


def precision_start(site: Site) -> Coordinate:
    """One over the variance that the likelihood adds on the log scale. That starts like a noise."""
    return site.positive(2 / site.scales.change)


class NegativeBinomialLikelihood(FamilyLikelihood):
    r"""Counts that come in clusters, and so vary more than their mean.

    $$\mathbb E[y] = \mu = \text{exposure} \cdot e^f, \qquad \mathrm{Var}[y] = \mu + \mu^2 / \text{dispersion}$$

    As the dispersion grows, this becomes `PoissonLikelihood`.

    Args:
        dispersion: A positive number, or one for each series `(*batch,)`. It is learned unless `fix("dispersion")` is
            called, and takes `dispersion_prior` and `dispersion_constraint`.
        batch_shape: Gives each series of a batch its own dispersion.

    Example:
        ```python
        import gpytorch_sts as sts

        counts = [3, 0, 14, 1, 5, 29, 2, 0, 5, 13, 1, 9]
        likelihood = sts.NegativeBinomialLikelihood()
        sts.fit(sts.LatentGP(range(12), counts, sts.LocalLevelKernel(), likelihood, diffuse=True))
        print(likelihood.dispersion)
        ```
    """

    dispersion = Parameter(precision_start)

    def __init__(self, dispersion: Any = None, *, batch_shape: Any = None, **parameters: Any) -> None:
        super().__init__(dispersion=dispersion, batch_shape=batch_shape, **parameters)

    def family(self, sizes: Tensor) -> NegativeBinomial:
        return NegativeBinomial(sizes.log(), self.dispersion.double()[..., None])
