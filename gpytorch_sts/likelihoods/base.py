"""The base class that makes a family a GPyTorch likelihood."""

from typing import Any, ClassVar

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution

from ..foundation.arguments import as_tensor
from ..foundation.saving import Saved
from ..kernels.parametrized import Parametrized, as_batch_shape
from .family import Family, refuse, require_counts
from .predictive import log_predictive_density


def checked_sizes(sizes: Tensor, name: str, are_unused: Tensor | None = None) -> Tensor:
    """An exposure or trials, with 1 in the place of those that are impossible and ``are_unused``."""
    if name == "exposure":
        remedy = "An exposure must be positive and finite. Where there was none, mark the observation as NaN."
        is_valid = (sizes > 0) & sizes.isfinite()
    else:
        remedy = "Give the number of trials for each observation, or mark the observation as NaN."
        require_counts(sizes, name, "Give the number of trials, not a weight.")
        is_valid = sizes.isfinite()
    refuse(~is_valid if are_unused is None else ~(is_valid | are_unused), sizes, name, "impossible values", remedy)
    return torch.where(is_valid, sizes, 1.0)


class FamilyLikelihood(Parametrized, Saved, Likelihood):
    """A likelihood whose mathematics is a ``Family``. Its parameters are declared and work like a kernel's."""

    size_name: ClassVar[str] = "exposure"  # the keyword for the size of each observation

    def __init__(self, *, batch_shape: Any = None, **parameters: Any) -> None:
        Likelihood.__init__(self)
        self.batch_shape = as_batch_shape(batch_shape)
        self.register_declared(parameters)

    def family(self, sizes: Tensor) -> Family:
        # The mathematics, for an exposure or trials (*batch, N or 1) in float64.
        raise NotImplementedError

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Distribution:
        """The distribution of the observations, given the signal.

        Args:
            function_samples: The signal `(..., N)`.
            *args: Ignored.
            **kwargs: `exposure` or `trials`, `(*batch, N)` or one number. By default it is 1.

        Returns:
            A torch distribution of that shape.
        """
        return self._family_for(function_samples, kwargs).distribution(function_samples)

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        r"""$\mathbb E[\log p(y \mid f)]$ at each point, as GPyTorch's variational models need it.

        Args:
            observations: The values `(*batch, N)`.
            function_dist: The distribution of the signal there.
            *args: Ignored.
            **kwargs: As for `forward`.

        Returns:
            A tensor `(*batch, N)`.
        """
        family, *marginals = self._at_each_point(observations, function_dist, kwargs)
        return family.expected_log_density(*marginals).to(function_dist.mean.dtype)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        r"""$\log \mathbb E[p(y \mid f)]$ at each point. The arguments are those of `expected_log_prob`."""
        family, *marginals = self._at_each_point(observations, function_dist, kwargs)
        return log_predictive_density(family, *marginals).to(function_dist.mean.dtype)

    def _family_for(self, signal: Tensor, keywords: dict[str, Any]) -> Family:
        sizes = keywords.get(self.size_name)
        sizes = torch.atleast_1d(as_tensor(1 if sizes is None else sizes, self.size_name))
        return self.family(checked_sizes(sizes.to(signal.device, torch.float64), self.size_name))

    def _at_each_point(
        self, y: Tensor, signal: MultivariateNormal, keywords: dict[str, Any]
    ) -> tuple[Family, Tensor, Tensor, Tensor]:
        family = self._family_for(signal.mean, keywords)
        family.check(y, "observations")
        y, mean, variance = family.broadcast(y, signal.mean, signal.variance)
        return family, y, mean, variance
