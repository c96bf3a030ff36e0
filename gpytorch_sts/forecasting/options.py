"""The options of a forecast that concern its model, checked once for any number of series."""

from typing import Any, NamedTuple

import gpytorch
import numpy as np

from ..foundation.arguments import as_float64
from .transforms import TRANSFORMS
from .warning import warn

DISTRIBUTIONS = ("auto", "normal", "poisson", "negative binomial", "gamma")
_OTHER_SPELLINGS = {"gaussian": "normal", "negative_binomial": "negative binomial"}


class Options(NamedTuple):
    season_length: list[float] | None = None
    """Increasing, or None for the calendar's."""
    kernel: Any = None
    levels: tuple[float, ...] = (95.0,)
    """In percent. The first is that of `lower` and `upper`."""
    transform: str = "auto"
    bounds: tuple[float, float] | None = None
    """Infinite on a side without a limit."""
    distribution: str = "auto"

    @classmethod
    def checked(
        cls,
        season_length: Any = None,
        kernel: Any = None,
        level: Any = 95,
        transform: str = "auto",
        bounds: Any = None,
        distribution: str = "auto",
    ) -> "Options":
        """From the arguments of `forecast`."""
        options = cls(
            _checked_seasons(season_length),
            _checked_kernel(kernel),
            _checked_levels(level),
            _one_of(("auto", *TRANSFORMS), transform, "transform"),
            _checked_bounds(bounds),
            _one_of(DISTRIBUTIONS, _OTHER_SPELLINGS.get(str(distribution), distribution), "distribution"),
        )
        if kernel is not None and season_length is not None:
            warn("season_length is not used when a kernel is given. Add a SeasonalKernel to it.")
        return options

    @property
    def columns(self) -> list[str]:
        """The names of the columns of a forecast with these options."""
        columns = ["mean", "lower", "upper"]
        if len(self.levels) > 1:
            columns += [f"{side}_{level:g}" for level in self.levels for side in ("lower", "upper")]
        return columns


def _one_of(choices: tuple[str, ...], value: Any, name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not known. Use one of {list(choices)}.")
    return value


def _checked_kernel(kernel: Any) -> Any:
    if kernel is not None and not isinstance(kernel, gpytorch.kernels.Kernel):
        raise TypeError(f"kernel must be a kernel such as LocalLevelKernel(), not {kernel!r}.")
    return kernel


def _checked_levels(level: Any) -> tuple[float, ...]:
    levels = as_float64(level, "level").flatten().tolist()
    if not levels or not all(1 < percent < 100 for percent in levels):
        raise ValueError(f"level is a percentage above 1 and below 100, such as 95, or a list of them, not {level!r}.")
    return tuple(dict.fromkeys(levels))


def _checked_seasons(season_length: Any) -> list[float] | None:
    if season_length is None:
        return None
    lengths = as_float64(season_length, "season_length").flatten().tolist()
    if not all(0 < length < np.inf for length in lengths):
        raise ValueError(f"season_length must be positive and finite, not {season_length!r}. For no season, pass 1.")
    return sorted(set(lengths))


def _checked_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    form = "the least and the most that y can be, such as (0, 100), with None for no limit"
    if isinstance(bounds, str) or np.shape(bounds) != (2,):
        raise ValueError(f"bounds must be a pair: {form}. It is {bounds!r}.")
    least, most = bounds
    least = -np.inf if least is None else as_float64(least, "Each of bounds").item()
    most = np.inf if most is None else as_float64(most, "Each of bounds").item()
    if not least < most:
        raise ValueError(f"bounds must increase: they are {form}. They are {bounds!r}.")
    return least, most
