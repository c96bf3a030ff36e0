"""The starting rules of a CARMA process. Its coefficients have units of time, and its variance depends on them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...processes.component import Values
from .coordinates import Coordinate
from .periodogram import View
from .site import Site


def carma_ar(site: Site) -> Coordinate:
    """Equal real roots. In every other start, two of them oscillate at a peak of the periodogram."""

    def proposal(attempt: int) -> Tensor | None:
        ar = _oscillating_ar(site, attempt)
        return None if ar is None else site.raw_of(ar)

    return Coordinate(usual=site.raw_of(_usual_ar(site)), scatter=1.0, vector=True, many_optima=True, proposal=proposal)


def carma_ma(site: Site) -> Coordinate:
    """Roots that are too fast for the data to show. Coefficients of zero would be a saddle."""
    usual = site.shaped(_usual_ma(site))
    return Coordinate(usual=usual, unit=usual, scatter=0.5, vector=True, many_optima=True)


def carma_variance(site: Site) -> Coordinate:
    """The intensity of the driving noise that gives the process the variance of the data."""
    kernel = site.module
    ar = _usual_ar(site) if kernel.declared["ar"].is_default(kernel) else kernel.ar.detach().double().cpu()

    def proposal(attempt: int) -> Tensor | None:
        ar = _oscillating_ar(site, attempt)
        if ar is None or not kernel.raw_ar.requires_grad:
            return None
        return site.raw_of(_intensity(site, ar))

    return site.variance(_intensity(site, ar), proposal=proposal)


def _intensity(site: Site, ar: Tensor) -> Tensor:
    one = ar.new_ones(1)
    variance_per_unit = site.module.covariance(Values(ar=ar, ma=_usual_ma(site), variance=one), one, one)
    return site.scales.spread / variance_per_unit


def _usual_ar(site: Site) -> Tensor:
    return _from_roots([1 / site.scales.memory] * site.module.order[0])


def _oscillating_ar(site: Site, attempt: int) -> Tensor | None:
    order = site.module.order[0]
    if order < 2 or attempt % 2 == 0:
        return None
    view: View = "plain" if attempt % 4 == 1 else "differenced"
    turn = 2j * math.pi / site.periodogram.period(attempt // 4, view)
    decay = 1 / site.scales.memory
    return _from_roots([decay + turn, decay - turn, *[decay] * (order - 2)])


def _usual_ma(site: Site) -> Tensor:
    spacing = site.scales.spacing
    order = site.module.order[1]
    return _from_roots([spacing / 2] * order) if order else spacing[..., :0]


def _from_roots(roots: list[Tensor]) -> Tensor:
    """The coefficients of ``Π (1 + root s)`` after the first, which are also those of ``Π (s + root)``."""
    coefficients = torch.ones_like(roots[0])
    for root in roots:
        coefficients = pad(coefficients, (0, 1)) + root * pad(coefficients, (1, 0))
    return coefficients[..., 1:].real
