"""The mathematics of GPyTorch's likelihoods that add an error to the signal: y = f + error."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, distributions

from ..processes.density import LOG_2PI
from .family import Derivatives, Family, log_gamma_ratio
from .quadrature import Bump, normal_average


@dataclass(frozen=True, eq=False)
class Additive(Family):
    noise: Tensor
    """The square of the error's scale."""

    def guess(self, y: Tensor) -> Tensor:
        return y

    def bump(self, y: Tensor) -> Bump:
        return Bump(y, (1 / self.noise).expand_as(y))

    def expected_value(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean


@dataclass(frozen=True, eq=False)
class Gaussian(Additive):
    def distribution(self, f: Tensor) -> distributions.Normal:
        return distributions.Normal(f, self.noise.sqrt(), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return -0.5 * ((y - f).square() / self.noise + self.noise.log() + LOG_2PI)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        slope = (y - f) / self.noise
        return Derivatives(slope, (1 / self.noise).expand_as(slope))

    def expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        return self.log_density(y, mean) - 0.5 * variance / self.noise

    def expected_derivatives(self, y: Tensor, mean: Tensor, variance: Tensor) -> Derivatives:
        return self.derivatives(y, mean)


@dataclass(frozen=True, eq=False)
class StudentT(Additive):
    """With ν degrees of freedom and the error e, log p(y | f) = constant − (ν + 1) / 2 · log(1 + e² / (ν noise))."""

    log_concave = False
    degrees: Tensor

    def distribution(self, f: Tensor) -> distributions.StudentT:
        return distributions.StudentT(self.degrees, f, self.noise.sqrt(), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        constant = log_gamma_ratio(self.degrees / 2, f.new_full((1,), 0.5)) - 0.5 * (self.noise.log() + LOG_2PI)
        return constant - (self.degrees + 1) / 2 * torch.log1p((y - f).square() / (self.degrees * self.noise))

    def slope(self, y: Tensor, f: Tensor) -> Tensor:
        error = y - f
        return error * self._precision(error)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        error = y - f
        precision = self._precision(error)
        slope = error * precision
        return Derivatives(slope, precision - 2 * slope.square() / (self.degrees + 1))

    def expected_weight(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """The error is normal with the variance noise / λ, for a gamma λ with mean 1. This is the mean of λ given y."""

        def weight(rows: slice, f: Tensor) -> Tensor:
            return self.noise * self._precision(y[..., rows] - f)

        return normal_average(weight, mean, variance, [self.bump(y)])

    def _precision(self, error: Tensor) -> Tensor:
        return (self.degrees + 1) / torch.addcmul(self.degrees * self.noise, error, error)


@dataclass(frozen=True, eq=False)
class Laplace(Additive):
    """log p(y | f) = −|y − f| / b − log 2b, with b² the noise. No quadrature could follow its kink."""

    smooth = False

    def distribution(self, f: Tensor) -> distributions.Laplace:
        return distributions.Laplace(f, self.noise.sqrt(), validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return self.distribution(f).log_prob(y)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        slope = (y - f).sign() * self.noise.rsqrt()
        return Derivatives(slope, torch.zeros_like(slope))

    def expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """E|e| = d E[sign e] + 2 v N(0; d, v), for e ~ N(d, v)."""
        slope, curvature = self.expected_derivatives(y, mean, variance)
        return -(y - mean) * slope - variance * curvature - 0.5 * (4 * self.noise).log()

    def expected_derivatives(self, y: Tensor, mean: Tensor, variance: Tensor) -> Derivatives:
        width = (2 * variance + torch.finfo(variance.dtype).eps ** 2 * self.noise).sqrt()
        distance = (y - mean) / width
        density_at_kink = (-distance.square()).exp() / (width * math.sqrt(math.pi))
        return Derivatives(distance.erf() * self.noise.rsqrt(), 2 * density_at_kink * self.noise.rsqrt())
