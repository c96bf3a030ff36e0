"""The starting rules that many kernels share.

The divisors say how a series' change from one point to the next is usually shared among its components.
"""

import torch
from torch import Tensor

from .coordinates import Coordinate, FlooredCoordinate
from .periodogram import View
from .site import Rule, Site

_NOISE_FLOOR = 1e-14
"""As a share of the usual noise. It keeps the covariance definite when the other components fit the data exactly."""
_SHORTEST_PERIODIC = 0.01
"""A start at a wrong period would shrink a periodic kernel's lengthscale until its series had hundreds of states."""
_FASTEST_FADE = 0.1
"""A time constant, as a share of the spacing. It leaves 5e-5 of a state after one step, which is as good as none."""
_UNKNOWN_SCATTER = 0.5
"""Of a raw value whose meaning we do not know: wide enough to matter, and too narrow to break a model."""
_ORDINARY_LENGTH = 100
"""Observations, in which a random walk with its usual variance is just plain to see."""

# Variances


def level(site: Site) -> Coordinate:
    """The variance of a level that starts from zero."""
    return site.variance(site.scales.level)


def spread(site: Site) -> Coordinate:
    """The variance of the data."""
    return site.variance(site.scales.spread)


def change(site: Site) -> Coordinate:
    """The variance of a shock at each step."""
    return site.variance(site.scales.change)


def noise(site: Site, change: Tensor | None = None) -> Coordinate:
    """The variance of the observation noise, from the ``change`` of the site's scales unless another is given."""
    usual = (site.scales.change if change is None else change) / 2

    def complaint(raw: Tensor) -> str | None:
        bound = site.constraint.lower_bound
        is_large = bound > 0.1 * site.shaped(usual)
        is_reached = site.constraint.transform(raw) < 1.01 * bound
        if not (is_large & is_reached).any():
            return None
        return (
            f"stopped at its lower bound, {bound.max():.3g}, which is large for these data. "
            "Give the likelihood a lower noise_constraint, or rescale the targets."
        )

    return site.variance(usual, floor=_NOISE_FLOOR, complaint=complaint if site.constraint else None)


def slope(site: Site) -> Coordinate:
    """The variance of a slope that carries a line across the data's spread, from the origin on.

    A fixed line and a wandering trend often explain the same data at separate optima, and two starts can both miss the
    better one.
    """
    scales = site.scales
    origin = getattr(site.module, "origin", None) or 0.0
    return site.variance(scales.spread / torch.maximum(scales.last - origin, scales.span) ** 2, many_optima=True)


def walk(site: Site) -> Coordinate:
    """The variance that a random walk gains in a unit of time."""
    return _wandering(site, site.scales.walk / 3)


def slope_walk(site: Site) -> Coordinate:
    """The same for a slope. It starts small, unless each change is like the last, which a level cannot explain."""
    scales = site.scales
    share = (scales.smoothness.clamp_min(1).square() / 300).clamp_max(1)
    return _wandering(site, share * scales.walk / scales.spacing**2)


def season_walk(site: Site) -> Coordinate:
    """The same for each wave of a season."""
    return _wandering(site, site.scales.walk / 1000, knee=3)


def season_shock(site: Site) -> Coordinate:
    """The variance of a shock to the sum of the seasonal effects."""
    return _wandering(site, site.scales.change / 30, knee=3)


def coefficient(site: Site) -> Coordinate:
    """The variance of a regression coefficient."""
    return site.variance(site.scales.spread / site.regressor_power)


def coefficient_walk(site: Site) -> Coordinate:
    """The variance that a drifting coefficient gains in a unit of time."""
    return _wandering(site, site.scales.walk / 30 / site.regressor_power)


def _wandering(site: Site, usual: Tensor, knee: float = 1.0) -> Coordinate:
    """The knee lies where the data stop showing the shocks, because below that the loss is linear in their variance.

    A longer series shows smaller shocks, and a season's show less than a level's. The power of one half took the
    fewest steps on series of 25 to 10,000 points.
    """
    length = site.scales.count.double().clamp_min(_ORDINARY_LENGTH)
    return site.variance(usual, knee=knee * (_ORDINARY_LENGTH / length).sqrt())


# Times


def time(site: Site) -> Coordinate:
    """A time over which things change."""
    return site.positive(site.scales.memory)


def rate(site: Site) -> Coordinate:
    """One over that time."""
    return site.positive(1 / site.scales.memory)


def log_time_constant(site: Site) -> Coordinate:
    """A raw value that is the log of the time in which something fades.

    The sooner a flat initial state fades, the less of it the data determine, and the higher the diffuse likelihood is,
    without end. So in a component with flat states that time has a floor.
    """
    usual = site.shaped(site.scales.memory / 2).log()
    if not (site.diffuse and site.module.flat):
        return Coordinate(usual=usual, scatter=1.0)
    floor = site.shaped(_FASTEST_FADE * site.scales.spacing).log()
    if site.given:
        floor = torch.where(site.raw < floor, site.raw - 1, floor)

    def complaint(raw: Tensor) -> str | None:
        if (raw > floor + 0.05).all():
            return None
        return (
            "stopped at the least that fit tries, where the state dies within one step. The diffuse likelihood rises "
            "without end there, and means nothing. Fix the damping, or use a component without that state."
        )

    return FlooredCoordinate(usual=usual, floor=floor, scatter=1.0, complaint=complaint)


def period(site: Site) -> Coordinate:
    """A period: each start takes another peak of the periodogram."""
    return _share_of_period(site, 1.0)


def half_period(site: Site) -> Coordinate:
    """Half a period."""
    return _share_of_period(site, 0.5)


def peak_period(site: Site, peak: int, attempt: int) -> Tensor:
    """The period ``(*batch, 1)`` for one start. The starts go through the views, and then on to lower peaks."""
    views: list[View] = ["plain", "local", "differenced"]
    if site.level_wanders:
        views.reverse()
    lower, view = divmod(attempt, len(views))
    return site.periodogram.period(peak + lower, views[view])


def period_unit(site: Site, period: Tensor) -> Tensor:
    """A step in the log of a period. The likelihood's peak is about one cycle in the span wide: take a quarter."""
    return site.shaped((period / site.scales.span).clamp_max(1) / 4)


def _share_of_period(site: Site, share: float) -> Coordinate:
    peak = site.next_peak()
    highest = peak_period(site, peak, attempt=0)
    first = _value(site).mean().cpu() / share if site.given else highest
    return site.positive(
        share * highest,
        unit=period_unit(site, first),
        scatter=0.0,
        proposal=lambda attempt: site.raw_of(share * peak_period(site, peak, attempt)),
        many_optima=True,
    )


# Numbers without units


def one(site: Site) -> Coordinate:
    """The lengthscale of a periodic kernel."""
    floor = min(_SHORTEST_PERIODIC, float(_value(site).min()) / 2)

    def complaint(raw: Tensor) -> str | None:
        if (site.constraint.transform(raw) > 1.05 * floor).all():
            return None
        return f"stopped at {floor:g}, the least that fit tries. Start it lower to go on."

    return site.positive(torch.ones(1, device="cpu"), floor=floor, complaint=complaint)


def unknown(site: Site) -> Coordinate:
    """Of a parameter that has no rule. It moves as its raw value, from the default."""
    usual = torch.zeros_like(site.raw) if site.given else site.raw.clone()
    return Coordinate(usual=usual, scatter=_UNKNOWN_SCATTER)


def arma(site: Site) -> Coordinate:
    """A vector of ARMA coefficients, which start from white noise."""
    return Coordinate(usual=torch.zeros_like(site.raw), scatter=_UNKNOWN_SCATTER, vector=True, many_optima=True)


def _value(site: Site) -> Tensor:
    return site.constraint.transform(site.raw)


_NAMED = (
    *(level, spread, change, noise, slope, walk, slope_walk, season_walk, season_shock, coefficient, coefficient_walk),
    *(time, rate, period, half_period, one),
)
BY_NAME: dict[str, Rule] = {rule.__name__: rule for rule in _NAMED}
"""The rules that a kernel may ask for by name, as in ``Variance("walk")``."""
