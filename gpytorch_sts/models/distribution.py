"""The distribution that ``StructuralGP`` returns."""

from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor


class ExactNormal(MultivariateNormal):
    """A ``MultivariateNormal`` that has no floor on its variance, and whose density ignores global settings."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2).expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        with settings.fast_computations(log_prob=True):
            return super().log_prob(value)
