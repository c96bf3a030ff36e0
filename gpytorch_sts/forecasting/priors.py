"""The prior of the family's members. It has no units: variances are relative to a common scale, and times are steps.

Each entry is the centre and the spread of the log of one quantity. How fast things change from step to step depends on
the length of a step, so there is a table for each range of lengths.
"""

import math

Prior = dict[str, tuple[float, float]]

# Steps longer than a day. The common scale is the noise plus one step of the level's walk. Each row has the centre
# for yearly data, the centre for monthly data, and the spread. They were chosen on M3.
_SLOW = {
    "noise over walk": (-0.8, 1.5, 2.1),
    "slope variance": (-1.3, -5.8, 2.0),
    "slope memory": (-0.1, 2.2, 0.9),
    "drift variance": (-2.0, -3.9, 1.4),
    "autoregressive variance": (-0.8, -0.1, 1.9),
    "autoregressive memory": (0.8, 0.3, 0.9),
}
_SLOW_SEASON = {
    "roll-off": (-0.2, -0.2, 0.6),
    "variance": (0.0, 0.2, 2.7),
    "walk": (-3.9, -6.0, 2.0),
}
_OF_THE_SLOPE = ("slope variance", "slope memory", "drift variance")
_MONTHS = 12
_FASTEST = 60
"""The slope's centres go on moving up to this many steps in a year, which takes in weekly data."""

# Days, with the same common scale. A level moves little in a day, and what looks like a walk mostly passes.
_DAILY = {
    "noise over walk": (3.0, 3.5),
    "slope variance": (-9.0, 3.5),
    "slope memory": (3.0, 1.0),
    "drift variance": (-5.5, 3.5),
    "autoregressive variance": (-0.5, 2.0),
    "autoregressive memory": (1.0, 1.2),
}
_WEEK_OF_DAYS = {"roll-off": (-0.2, 0.6), "variance": (0.0, 2.7), "walk": (-7.5, 2.5)}
_YEAR_OF_DAYS = {"roll-off": (0.3, 0.6), "variance": (-1.0, 2.0), "walk": (-12.0, 2.0)}

HOLIDAYS = {
    "shared holiday variance": (2.0, 2.0),
    "own holiday variance": (1.0, 2.0),
    "nearby holiday variance": (-0.5, 2.0),
}


_BEHIND_COUNTS = {
    "noise over walk": 3.0,
    "slope variance": -5.0,
    "drift variance": -5.0,
    "autoregressive variance": -3.0,
    "season 0 variance": -4.5,
    "season 0 walk": -3.0,
}
"""What is added to the centres for steps longer than a day. Small counts are mostly noise. Chosen on car parts."""
_BEHIND_DAILY_COUNTS = {"noise over walk": 1.0, "slope variance": -3.0, "drift variance": -6.0}
"""Likewise for days and less. A drift of the log of a mean compounds over many more steps."""
_DISPERSION = (0.0, 1.4)


def behind_counts(prior: Prior, is_slow: bool) -> Prior:
    """The prior for a hidden signal, with a factor for the dispersion."""
    shifts = _BEHIND_COUNTS if is_slow else _BEHIND_DAILY_COUNTS
    shifted = {name: (centre + shifts.get(name, 0.0), spread) for name, (centre, spread) in prior.items()}
    return {"dispersion": _DISPERSION, **shifted}


def _between(rows: dict[str, tuple[float, float, float]], cycle: float) -> Prior:
    """Centres on the line through those for yearly and monthly data, by the log of the steps in a cycle."""
    prior = {}
    for name, (yearly, monthly, spread) in rows.items():
        steps = min(max(cycle, 1), _FASTEST if name in _OF_THE_SLOPE else _MONTHS)
        prior[name] = (yearly + (monthly - yearly) * math.log(steps) / math.log(_MONTHS), spread)
    return prior


def slow(cycle: float) -> Prior:
    """For data with this many steps in their shortest season."""
    return _between(_SLOW, cycle)


def slow_season(cycle: float, period: float) -> Prior:
    """A season longer than twelve steps changes as much in each of its cycles as a monthly one does."""
    prior = _between(_SLOW_SEASON, cycle)
    centre, spread = prior["walk"]
    return {**prior, "walk": (centre - math.log(max(period / _MONTHS, 1)), spread)}


def daily() -> Prior:
    return _DAILY


def daily_season(period: float) -> Prior:
    return _WEEK_OF_DAYS if period <= _MONTHS else _YEAR_OF_DAYS


def within_days(day: float) -> Prior:
    """For data with this many steps in a day.

    The common scale is the noise plus the variance of an autoregression that lasts hours. A second one lasts days.
    Between them they take up what would otherwise pass for a lasting change of the level, and make a forecast a week
    ahead depend on the last hour.
    """
    log_day = math.log(day)
    return {
        "noise over autoregression": (-1.5, 2.5),
        "autoregressive memory": (log_day - 2.0, 1.0),
        "lasting variance": (-0.7, 2.0),
        "lasting memory": (log_day + 0.5, 0.0),
        "walk": (-3.0 - log_day, 2.0),
        "slope variance": (-6.0 - 2 * log_day, 2.5),
        "slope memory": (log_day + 1.5, 0.0),
        "drift variance": (-7.0 - 2 * log_day, 3.0),
        "passing variance": (-1.2, 2.0),
        "passing memory": (log_day + 0.6, 0.7),
        "passing roll-off": (0.3, 0.5),
    }


def season_within_days(day: float, period: float) -> Prior:
    """The search sees too few cycles of a longer season to learn how it changes, so that has no spread."""
    if period <= day:
        return {"roll-off": (0.9, 0.4), "variance": (4.0, 2.5), "walk": (-3.0 - math.log(period), 3.0)}
    is_year = period > 100 * day
    return {"roll-off": (0.0, 0.0), "variance": (1.0 if is_year else -4.0, 0.0), "walk": (-25.0, 0.0)}
