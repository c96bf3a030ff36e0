"""Positive amounts."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions

from ..kernels.parameters import Parameter
from .base import FamilyLikelihood
from .family import Derivatives, refuse
from .negative_binomial import precision_start
from .poisson import LogLink


@dataclass(frozen=True, eq=False)
class Gamma(LogLink):
    """With the shape k and d = log(y / μ),

    log p(y | f) = k (d + 1 − eᵈ) − log y + k log k − k − log Γ(k).
    """

    concentration: Tensor
    """The shape k."""

    def check(self, y: Tensor, name: str) -> None:
        remedy = "Amounts under GammaLikelihood are above zero. Mark zeros as missing with NaN, or model counts."
        refuse(y <= 0, y, name, "values that are not positive", remedy)

    def filled(self, y: Tensor) -> Tensor:
        return y.nan_to_num(1.0)

    def guess(self, y: Tensor) -> Tensor:
        return y.log() - self.log_exposure

    def distribution(self, f: Tensor) -> distributions.Gamma:
        shape = self.concentration.to(f)
        return distributions.Gamma(shape, shape * (-f - self.log_exposure.to(f)).exp(), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return self.expected_log_density(y, f, f.new_zeros(1))

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        return self.expected_derivatives(y, f, f.new_zeros(1))

    def expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        shape = self.concentration
        log_ratio = self.guess(y) - mean
        constant = shape * shape.log() - shape - torch.lgamma(shape)
        return shape * (log_ratio - torch.expm1(log_ratio + variance / 2)) - y.log() + constant

    def expected_derivatives(self, y: Tensor, mean: Tensor, variance: Tensor) -> Derivatives:
        curvature = self.concentration * (self.guess(y) - mean + variance / 2).exp()
        return Derivatives(curvature - self.concentration, curvature)


class GammaLikelihood(FamilyLikelihood):
    r"""Positive amounts whose deviation is in proportion to their mean, such as claims or concentrations.

    $$y \sim \mathrm{Gamma}, \qquad \mathbb E[y] = \mu = \text{exposure} \cdot e^f, \qquad
    \mathrm{Var}[y] = \mu^2 / \text{shape}$$

    A shape of 1 gives the exponential distribution, as for waiting times.

    Args:
        shape: A positive number, or one for each series `(*batch,)`. It is learned unless `fix("shape")` is called,
            and takes `shape_prior` and `shape_constraint`.
        batch_shape: Gives each series of a batch its own shape.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.LatentGP(years, flow, sts.LocalLevelKernel(), sts.GammaLikelihood(), diffuse=True)
        sts.fit(model)
        print(model.likelihood.shape, model.expected([1971]))
        ```
    """

    shape = Parameter(precision_start)

    def __init__(self, shape: Any = None, *, batch_shape: Any = None, **parameters: Any) -> None:
        super().__init__(shape=shape, batch_shape=batch_shape, **parameters)

    def family(self, sizes: Tensor) -> Gamma:
        return Gamma(sizes.log(), self.shape.double()[..., None])
