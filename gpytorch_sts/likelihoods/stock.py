"""The mathematics of any one-dimensional GPyTorch likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch import likelihoods
from torch import Tensor, distributions

from ..processes.density import LOG_2PI
from .additive import Gaussian, Laplace, StudentT
from .base import FamilyLikelihood
from .family import Derivatives, Family, refuse
from .quadrature import Bump


@dataclass(frozen=True, eq=False)
class Probit(Family):
    """p(y | f) = Φ(s f), with the sign s = 2 y − 1. GPyTorch's own distribution rounds its tails off."""

    is_discrete = True

    def check(self, y: Tensor, name: str) -> None:
        remedy = "BernoulliLikelihood takes 0 and 1. For successes out of several trials, use BinomialLikelihood."
        refuse((y != 0) & (y != 1) & ~y.isnan(), y, name, "other values than 0 and 1", remedy)

    def guess(self, y: Tensor) -> Tensor:
        return y - 0.5

    def sides(self, y: Tensor) -> Tensor:
        return 2 * y - 1

    def distribution(self, f: Tensor) -> distributions.Bernoulli:
        logits = torch.special.log_ndtr(f) - torch.special.log_ndtr(-f)
        return distributions.Bernoulli(logits=logits, validate_args=False)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return torch.special.log_ndtr(self.sides(y) * f)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        sign = self.sides(y)
        slope = sign * (-0.5 * (f.square() + LOG_2PI) - self.log_density(y, f)).exp()
        return Derivatives(slope, slope * (slope + f))

    def expected_value(self, mean: Tensor, variance: Tensor) -> Tensor:
        return torch.special.log_ndtr(mean / (1 + variance).sqrt()).exp()


_FAR = 10.0
"""A signal at which the usual links have all but reached their limit, and at which none overflows."""
_FARTHEST = 100.0
"""One at which they have reached it to the last digit, and at which neither they nor their derivatives underflow."""


@dataclass(frozen=True, eq=False)
class Opaque(Family):
    """A likelihood of which only ``forward`` is known. Derivatives come from autograd."""

    log_concave = False
    likelihood: Any
    zero: Tensor
    """A signal ``(*batch, 1)`` for the likelihood's batch."""

    def distribution(self, f: Tensor) -> Any:
        return self.likelihood.forward(f)

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        """NaN where the signal is so wild that torch refuses the distribution, as it may be after a step too far."""
        try:
            return self.distribution(f).log_prob(y)
        except ValueError:
            tame = f.abs() <= _FAR * (1 + y.abs().log1p())
            return self.distribution(torch.where(tame, f, 0.0)).log_prob(y).masked_fill(~tame, torch.nan)

    def slope(self, y: Tensor, f: Tensor) -> Tensor:
        return _derivative(lambda signal: self.log_density(y, signal), f)

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        return Derivatives(self.slope(y, f), -_derivative(lambda signal: self.slope(y, signal), f))

    def check(self, y: Tensor, name: str) -> None:
        support = self.distribution(self.zero).support
        remedy = f"{type(self.likelihood).__name__} takes values in {support}; use NaN to mark one as missing."
        refuse(~(support.check(y) | y.isnan()), y, name, "values that cannot occur", remedy)
        known = self.filled(y)
        remedy = "Move them inside its range, or mark them as missing with NaN."
        impossible = ~self.log_density(known, self.guess(known)).isfinite()
        refuse(impossible & ~y.isnan(), y, name, "values at which the likelihood has no density", remedy)

    def filled(self, y: Tensor) -> Tensor:
        usual = self.distribution(self.zero).mean.detach().nan_to_num(0.0, 0.0, 0.0)
        return torch.where(y.isnan(), usual.round() if self.is_discrete else usual, y)

    @torch.no_grad()
    def guess(self, y: Tensor) -> Tensor:
        """The best of the signals that the usual links would give."""
        (y,) = self.broadcast(y)
        one = torch.ones_like(y)
        candidates = torch.stack([0 * one, one, -one, y, y.log(), y.logit()]).nan_to_num(0.0, 0.0, 0.0)
        scores = torch.stack([self.log_density(y, candidate) for candidate in candidates])
        return candidates.gather(0, scores.nan_to_num(-torch.inf).argmax(0, keepdim=True))[0]

    def bump(self, y: Tensor) -> Bump:
        centre = self.guess(y)
        slope, curvature = self.derivatives(y, centre)
        precision = torch.maximum(curvature, slope.square())
        return Bump(centre, torch.where(precision > 0, precision, 1.0))


@dataclass(frozen=True, eq=False)
class DiscreteOpaque(Opaque):
    is_discrete = True

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        """Once a value is certain, the signal goes no lower. A rate that underflows would give its slope 0 / 0."""
        with torch.no_grad():
            is_certain = super().log_density(y, self.zero - _FARTHEST).abs() < torch.finfo(f.dtype).eps
        return super().log_density(y, torch.where(is_certain, f.clamp_min(-_FARTHEST), f))

    def sides(self, y: Tensor) -> Tensor:
        """A value has no peak if it becomes certain as the signal runs off."""
        certain = [self.log_density(y, self.zero + far).abs() < 1 / _FAR**2 for far in (_FAR, -_FAR)]
        return certain[0].double() - certain[1].double()


@dataclass(frozen=True, eq=False)
class Beta(Opaque):
    """GPyTorch's: Beta(1 + s p, 1 + s (1 − p)) for the scale s, with p = 1 / (1 + exp(−f))."""

    def guess(self, y: Tensor) -> Tensor:
        """The mode of this distribution is p."""
        return self.broadcast(y.logit())[0]

    def sides(self, y: Tensor) -> Tensor:
        """The log density is concave in p. At p = 0 and p = 1, its slope is s (logit y ± [ψ(1 + s) − ψ(1)])."""
        scale = self.likelihood.scale.detach().double()
        reach = (1 + scale).digamma() - torch.ones_like(scale).digamma()
        return y.logit().sign() * (y.logit().abs() >= reach)


def _derivative(function: Callable[[Tensor], Tensor], f: Tensor) -> Tensor:
    """Of a function that acts on each entry alone. It is differentiable while gradients are recorded."""
    recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        signal = f.view_as(f) if recorded and f.requires_grad else f.detach().requires_grad_()
        values = function(signal)
        if not values.requires_grad:
            return torch.zeros_like(f)
        return torch.autograd.grad(values.sum(), signal, create_graph=recorded, materialize_grads=True)[0]


def _acts_as(likelihood: Any, cls: Any) -> bool:
    """Whether it is of this class, or of a subclass with no other ``forward``."""
    return isinstance(likelihood, cls) and type(likelihood).forward is cls.forward


def has_own_family(likelihood: Any) -> bool:
    """Whether it acts as one of this package's."""
    return _acts_as(likelihood, FamilyLikelihood)


def family_of(likelihood: Any, sizes: Tensor) -> Family:
    """The mathematics of any likelihood. ``sizes (*batch, N or 1)``, in float64, are its exposure or its trials."""
    kind = type(likelihood)  # a Gaussian subclass may find its noise in another way
    if has_own_family(likelihood):
        return likelihood.family(sizes)
    if kind is likelihoods.GaussianLikelihood or kind is likelihoods.FixedNoiseGaussianLikelihood:
        return Gaussian(likelihood.noise.double())
    if _acts_as(likelihood, likelihoods.StudentTLikelihood):
        return StudentT(likelihood.noise.double(), likelihood.deg_free.double())
    if _acts_as(likelihood, likelihoods.LaplaceLikelihood):
        return Laplace(likelihood.noise.double())
    if _acts_as(likelihood, likelihoods.BernoulliLikelihood):
        return Probit()
    with torch.no_grad():
        at_zero = likelihood.forward(sizes.new_zeros(1))
    zero = sizes.new_zeros(at_zero.batch_shape)
    if _acts_as(likelihood, likelihoods.BetaLikelihood):
        return Beta(likelihood, zero)
    opaque = DiscreteOpaque if at_zero.support.is_discrete else Opaque
    return opaque(likelihood, zero)
