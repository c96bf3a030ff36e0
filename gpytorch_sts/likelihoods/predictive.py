"""What a normal signal predicts of an observation: its density, and the probabilities on either side of it.

Gauss-Hermite quadrature will not do for these. A large count pins the signal down far more tightly than its forecast
does, and so would fall between the nodes.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions

from .family import Family
from .quadrature import Bump, log_normal_average, normal_average

_REACH = 30.0
"""The search for a peak covers sinh(30), or 5e12, deviations on either side."""
_BISECTIONS = 40
"""They leave 5e-11 of the distance to the peak."""
_ORDER_FOR_TAILS = 3
"""Distribution functions are slow, and this order gives residuals to about three decimals."""


def log_predictive_density(family: Family, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """log ∫ p(y | f) N(f; mean, variance) df. All three have the same shape, and ``y`` has no NaN."""
    bumps = _bumps(family, y, mean, variance)
    return log_normal_average(lambda rows, f: family.part(rows).log_density(y[..., rows], f), mean, variance, bumps)


@torch.no_grad()
def quantile_residuals(family: Family, y: Tensor, mean: Tensor, variance: Tensor, uniform: Tensor) -> Tensor:
    """Φ⁻¹(P(Y < y) + uniform · P(Y = y)), which is standard normal if the prediction is right (Dunn and Smyth, 1996).

    Each is worked out from its nearer tail, so that it keeps its digits far out.
    """
    bumps = _bumps(family, y, mean, variance)
    step = float(family.is_discrete)

    def tail(probability: Callable[[Any, Tensor], Tensor], value: Tensor) -> Tensor:
        def given_signal(rows: slice, f: Tensor) -> Tensor:
            return probability(family.part(rows).distribution(f), value[..., rows])

        return normal_average(given_signal, mean, variance, bumps, _ORDER_FOR_TAILS)

    mass = log_predictive_density(family, y, mean, variance).exp() if step else 0.0
    below = tail(_at_most, y - step) + uniform * mass
    above = tail(_more_than, y) + (1 - uniform) * mass
    nearer = torch.minimum(below, above).clamp_min(torch.finfo(below.dtype).tiny)
    return torch.special.ndtri(nearer) * torch.where(below < above, 1.0, -1.0)


@torch.no_grad()
def _bumps(family: Family, y: Tensor, mean: Tensor, variance: Tensor) -> list[Bump]:
    """That of p(y | f), and that of its product with the normal. A heavy tail can give the product both peaks."""
    deviation = variance.sqrt()
    low = torch.full_like(mean, -_REACH)
    high = torch.full_like(mean, _REACH)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        u = middle.sinh()
        peak = mean + deviation * u
        balance = deviation * family.slope(y, peak) - u  # the slope in u of the log of the product
        rises = torch.where(balance.isnan(), u < 0, balance > 0)
        low = torch.where(rises, middle, low)
        high = torch.where(rises, high, middle)
    precision = 1 / variance + family.derivatives(y, peak).curvature.clamp_min(0)
    return [family.bump(y), Bump(peak, precision)]


def _at_most(distribution: Any, y: Tensor) -> Tensor:
    return _tail(distribution, y, upper=False)


def _more_than(distribution: Any, y: Tensor) -> Tensor:
    return _tail(distribution, y, upper=True)


def _tail(distribution: Any, y: Tensor, upper: bool) -> Tensor:
    """P(Y > y) or P(Y ≤ y). torch has no distribution function for most of these, and no upper tail for any."""
    if isinstance(distribution, distributions.Normal | distributions.Laplace | distributions.StudentT):
        return _symmetric_tail(distribution, (distribution.loc - y if upper else y - distribution.loc))
    if isinstance(distribution, distributions.Gamma):
        return _special("gammaincc" if upper else "gammainc", distribution.concentration, distribution.rate * y)
    if isinstance(distribution, distributions.Beta):
        return _beta_tail(distribution.concentration1, distribution.concentration0, y.logit(), upper)
    if isinstance(distribution, distributions.Poisson):
        tail = _special("gammainc" if upper else "gammaincc", y + 1, distribution.rate)
        return torch.where(y < 0, float(upper), tail)
    if isinstance(distribution, distributions.NegativeBinomial):
        tail = _beta_tail(distribution.total_count, y + 1, -distribution.logits, upper)
        return torch.where(y < 0, float(upper), tail)
    if isinstance(distribution, distributions.Binomial | distributions.Bernoulli):
        failures = getattr(distribution, "total_count", 1) - y
        tail = _beta_tail(failures, y + 1, -distribution.logits, upper)
        return torch.where(y < 0, float(upper), torch.where(failures > 0, tail, float(not upper)))
    try:
        lower = distribution.cdf(y)
    except NotImplementedError:
        raise ValueError(
            f"Quantile residuals need the distribution function of {type(distribution).__name__}, which has none. "
            "Let the likelihood's forward return a distribution with a cdf method."
        ) from None
    return 1 - lower if upper else lower


def _symmetric_tail(distribution: Any, distance: Tensor) -> Tensor:
    standard = distance / distribution.scale
    if isinstance(distribution, distributions.StudentT):
        return _special("stdtr", distribution.df, standard)
    if isinstance(distribution, distributions.Normal):
        return torch.special.log_ndtr(standard).exp()
    outer = (-standard.abs()).exp() / 2
    return torch.where(standard < 0, outer, 1 - outer)


def _beta_tail(a: Tensor, b: Tensor, logit: Tensor, upper: bool) -> Tensor:
    """Of Beta(a, b) at the value with this logit."""
    if upper:
        return _special("betainc", b, a, (-logit).sigmoid())
    return _special("betainc", a, b, logit.sigmoid())


def _special(name: str, *arguments: Tensor) -> Tensor:
    import scipy.special  # it is slow to import

    result = getattr(scipy.special, name)(*(argument.double().numpy(force=True) for argument in arguments))
    return torch.from_numpy(result).to(arguments[0].device)
