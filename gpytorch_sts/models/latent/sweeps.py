"""One sweep: from sites to marginals, and to what the observations ask of the sites there."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...foundation.tensors import any_true
from ...likelihoods.family import Derivatives, Family
from ...processes.observed import ObservedProcess
from ...processes.smoother import Marginals

Method = Literal["variational", "laplace"]

TOLERANCE = 1e-9
"""The distance at which sites are right."""
_FLOOR = 1e-6
"""The least precision of a site, as a share of its squared slope or of the usual precision, whichever is less.

A filter cannot take negative precisions. And g² / W is a term of its sum of squares, which later cancels, so this floor
also keeps ten digits of each row's density.
"""
_LARGEST_ORDINARY_NOISE = 100.0
"""Of a site for a count, on a log or logit scale. In a long run of zeros most sites have far more."""
_TINY = 1e-150
"""A precision whose inverse can still be squared."""


class Sites(NamedTuple):
    """Gaussian stand-ins for the observations, ``(*batch, N)``. A missing row has the value 0 and the precision 1."""

    values: Tensor
    precisions: Tensor

    @classmethod
    def at(cls, mean: Tensor, slope: Tensor, precisions: Tensor) -> "Sites":
        """Those with these precisions whose log density has this slope at this mean."""
        return cls(torch.addcdiv(mean, slope, precisions), precisions)


class Wishes(NamedTuple):
    """What the observations ask of their sites at some marginals, ``(*batch, N)``."""

    slope: Tensor
    curvature: Tensor
    precisions: Tensor
    """The curvature, raised to its floor."""
    usual: Tensor
    """``(*batch, 1)``: the mean size of the curvature."""

    def sites(self, mean: Tensor) -> Sites:
        return Sites.at(mean, self.slope, self.precisions)


class Sweep(NamedTuple):
    """Sites, and all that follows from them. The fields are ``(*batch, N)``, except the last."""

    values: Tensor
    precisions: Tensor
    mean: Tensor
    variance: Tensor
    pull: Tensor
    """α = W (z − m): the slope of each site at the mean, which the prior balances."""
    slope: Tensor
    curvature: Tensor
    wanted: Tensor
    """The precisions that the observations ask for."""
    yardstick: Tensor
    """A variance against which a change of each site is measured."""
    distance: Tensor
    """``(*batch, 1)``: how far the sites are from right, in deviations and in shares of a variance; NaN on failure."""

    @property
    def sites(self) -> Sites:
        return Sites(self.values, self.precisions)

    @property
    def marginals(self) -> Marginals:
        return Marginals(self.mean, self.variance)


def require_method_suits(family: Family, method: Method) -> None:
    if method == "laplace" and not family.smooth:
        raise ValueError(
            "Laplace's method needs a curvature at the mode, and this likelihood has a kink there. Use "
            "method='variational'."
        )


class Problem:
    """A process, and observations of it under a family.

    Args:
        observed: holds the observations themselves as ``y``. Its noise is ignored.
        tolerance: the distance at which its sites count as right.
    """

    def __init__(self, observed: ObservedProcess, family: Family, method: Method, tolerance: float = TOLERANCE) -> None:
        require_method_suits(family, method)
        self.tolerance = tolerance
        if family.is_discrete:
            process = observed.process._replace(largest_ordinary_noise=_LARGEST_ORDINARY_NOISE)
            observed = observed._replace(process=process)
        self.observed = observed
        self.family = family
        self.method = method
        y = observed.observations.y
        self.y = family.broadcast(family.filled(y), y.new_empty(*observed.batch_shape, 1))[0]
        self.missing = y.isnan()
        self.has_missing = any_true(self.missing)
        self.count = (~self.missing).sum(-1, keepdim=True)

    def where_observed(self, values: Tensor, otherwise: float = 0.0) -> Tensor:
        return values.masked_fill(self.missing, otherwise) if self.has_missing else values

    def total(self, values: Tensor) -> Tensor:
        """``(*batch, 1)``: the sum over the observed rows."""
        return self.where_observed(values).sum(-1, keepdim=True)

    def gaussian(self, sites: Sites) -> ObservedProcess:
        """The process given the sites in the place of the observations."""
        y = self.where_observed(sites.values, torch.nan)
        return self.observed.with_observations(y=y, noise=sites.precisions.reciprocal())

    def first_sites(self) -> Sites:
        """Each observation on the scale of the signal, with about the precision that it has there."""
        centre, precision = self.family.bump(self.y)
        return Sites(self.where_observed(centre), self.where_observed(precision.clamp_min(_TINY), 1.0))

    def log_densities(self, marginals: Marginals) -> Tensor:
        """``(*batch, N)``: log p(y | f) at the mean, or its expectation."""
        if self.method == "laplace":
            return self.family.log_density(self.y, marginals.mean)
        return self.family.expected_log_density(self.y, *marginals)

    def derivatives(self, marginals: Marginals) -> Derivatives:
        if self.method == "laplace":
            return self.family.derivatives(self.y, marginals.mean)
        return self.family.expected_derivatives(self.y, *marginals)

    def wishes(self, marginals: Marginals) -> Wishes:
        slope, curvature = self.derivatives(marginals)
        slope = self.where_observed(slope)
        curvature = self.where_observed(curvature, 1.0)
        with torch.no_grad():
            usual = self.total(curvature.abs()) / self.count.clamp_min(1)
            floor = slope.square().clamp_max_(usual).mul_(_FLOOR).clamp_min_(_TINY)
        return Wishes(slope, curvature, torch.maximum(curvature, floor), usual)


class Sweeper:
    """Sweeps one problem again and again, without gradients, under one set of the process's tables."""

    def __init__(self, problem: Problem, sites: Sites) -> None:
        self.problem = problem
        self._smoother = problem.gaussian(sites).smoother()

    def sweep(self, sites: Sites) -> Sweep:
        values, precisions = sites
        mean, variance = marginals = self._smoother.marginals(values, precisions.reciprocal())
        slope, curvature, wanted, usual = self.problem.wishes(marginals)
        pull = (values - mean).mul_(precisions)
        # One site hardly moves a level that many rows share, but they may all be wrong in the same way.
        yardstick = (precisions + usual).reciprocal_().clamp_min_(variance)
        error_of_mean = (slope - pull).square_().mul_(yardstick).amax(-1, keepdim=True).sqrt()
        error_of_variance = (wanted - precisions).abs_().mul_(yardstick).amax(-1, keepdim=True)
        distance = torch.maximum(error_of_mean, error_of_variance)
        return Sweep(values, precisions, mean, variance, pull, slope, curvature, wanted, yardstick, distance)
