"""The mathematics of a likelihood, on plain float64 tensors.

A ``Family`` is to a likelihood what a ``Process`` is to a kernel: its formulas, with the present values of its
parameters. Its tensors are ``(*batch, N or 1)``. So are the arguments of its methods, except that the signal ``f`` has
the whole batch, and may have a dimension of quadrature nodes before it.
"""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..foundation.tensors import any_true, broadcast
from .quadrature import Bump, hermite_rule, in_pieces, normal_average


class Derivatives(NamedTuple):
    """Of log p(y | f) in f, or their expectations."""

    slope: Tensor
    curvature: Tensor
    """Minus the second derivative, so that it is positive at a peak."""


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution p(y | f) for each row."""

    log_concave: ClassVar[bool] = True
    """Whether log p(y | f) is sure to be concave in f, so that the posterior has one mode."""
    is_discrete: ClassVar[bool] = False
    """Whether y is a whole number."""
    smooth: ClassVar[bool] = True
    """Whether it has a curvature at its peak."""

    # What a subclass defines

    def distribution(self, f: Tensor) -> Distribution:
        raise NotImplementedError

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        raise NotImplementedError

    def derivatives(self, y: Tensor, f: Tensor) -> Derivatives:
        raise NotImplementedError

    def guess(self, y: Tensor) -> Tensor:
        """A finite signal that explains each value well."""
        raise NotImplementedError

    # What it may define

    def check(self, y: Tensor, name: str) -> None:
        """Refuse values that cannot occur. NaN, for a missing one, passes."""

    def filled(self, y: Tensor) -> Tensor:
        """``y`` with a possible value in the place of each NaN."""
        return y.nan_to_num()

    def sides(self, y: Tensor) -> Tensor | None:
        """−1 or 1 where p(y | f) rises for ever as f goes that way, and 0 where it has a peak; None if all have one."""
        return None

    def slope(self, y: Tensor, f: Tensor) -> Tensor:
        return self.derivatives(y, f).slope

    def bump(self, y: Tensor) -> Bump:
        """Roughly where p(y | f) lies as a function of f."""
        centre = self.guess(y)
        return Bump(centre, self.derivatives(y, centre).curvature)

    def sample(self, f: Tensor) -> Tensor:
        return self.distribution(f).sample()

    # Expectations over f ~ N(mean, variance)

    def expected_log_density(self, y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        nodes, weights = hermite_rule(mean)

        def of_rows(rows: slice) -> tuple[Tensor]:
            f = mean[..., rows] + root(variance[..., rows]) * nodes
            return (torch.tensordot(weights, self.part(rows).log_density(y[..., rows], f), 1),)

        return in_pieces(of_rows, mean.shape, len(nodes))[0]

    def expected_derivatives(self, y: Tensor, mean: Tensor, variance: Tensor) -> Derivatives:
        """By Stein's lemma, E[g′(f)] = E[g(f) u] / σ for f = mean + σ u.

        In that form they are the exact derivatives of the rule above, however coarse it is for the density.
        """
        nodes, weights = hermite_rule(mean)

        def of_rows(rows: slice) -> Derivatives:
            deviation = root(variance[..., rows])
            slopes = self.part(rows).slope(y[..., rows], torch.addcmul(mean[..., rows], deviation, nodes))
            moment = torch.tensordot(weights * nodes.flatten(), slopes, 1)
            curvature = -moment / torch.where(deviation > 0, deviation, torch.inf)
            return Derivatives(torch.tensordot(weights, slopes, 1), curvature)

        return Derivatives(*in_pieces(of_rows, mean.shape, len(nodes)))

    def expected_value(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Of y."""
        bend_of_link = Bump(torch.zeros_like(mean), torch.ones_like(mean))
        return normal_average(lambda rows, f: self.part(rows).distribution(f).mean, mean, variance, [bend_of_link])

    # Shapes

    @property
    def shape(self) -> torch.Size:
        """``(*batch, N or 1)``"""
        return broadcast(*(tensor.shape for tensor in self._tensors().values()))

    def broadcast(self, *tensors: Tensor) -> list[Tensor]:
        """The tensors in float64, with the one shape that they and the family broadcast to."""
        shape = broadcast(self.shape, *(tensor.shape for tensor in tensors))
        return [tensor.double().expand(shape) for tensor in tensors]

    def part(self, rows: slice) -> Self:
        """The family of some rows."""
        by_row = {name: tensor[..., rows] for name, tensor in self._tensors().items() if tensor.shape[-1] > 1}
        return dataclasses.replace(self, **by_row)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def root(variance: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    positive = variance > 0
    return torch.where(positive, variance, 1.0).sqrt() * positive


def refuse(wrong: Tensor, values: Tensor, name: str, problem: str, remedy: str) -> None:
    """Raise if any of the values is marked as wrong."""
    if any_true(wrong):
        example = float(values.detach().expand_as(wrong)[wrong][0])
        raise ValueError(f"{name} has {problem}, such as {example:.15g}. {remedy}")


def require_counts(values: Tensor, name: str, remedy_for_fractions: str) -> None:
    refuse(values < 0, values, name, "negative counts", "Counts are zero or more; use NaN to mark a value as missing.")
    refuse(values.frac() > 0, values, name, "fractional counts", f"Counts are whole numbers. {remedy_for_fractions}")


_STIRLING_FROM = 1e3
"""From here the series below is right to 3e-12, which is also about the rounding of the two log-gamma functions."""


def log_gamma_ratio(a: Tensor, b: Tensor) -> Tensor:
    """log Γ(a + b) − log Γ(a) − b log a, which goes to zero as ``a`` grows, without losing its digits."""
    small = a.clamp_max(_STIRLING_FROM)
    large = a.clamp_min(_STIRLING_FROM)
    direct = torch.lgamma(small + b) - torch.lgamma(small) - b * small.log()
    stirling = (large + b - 0.5) * torch.log1p(b / large) - b + (1 / (large + b) - 1 / large) / 12
    return torch.where(a < _STIRLING_FROM, direct, stirling)
