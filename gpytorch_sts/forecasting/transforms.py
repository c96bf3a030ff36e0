"""The scales on which a series can be modelled: powers (Box and Cox, 1964) and the logit."""

from typing import NamedTuple

import numpy as np
import scipy.special

_LEAST_RANGE = 1.25
"""If the largest value is under this many times the smallest, all powers are nearly the same straight line."""
_HEADROOM = 1.5
"""The ceiling is this many times the largest value."""
_RARELY_ON_A_BOUND = 0.05
"""With a larger share on a bound, the series is cut off there. A transform suits one that only nears it."""


class Transform(NamedTuple):
    """z = (y − origin)^power, or its log for the power 0. With a `top`, z = log(y − origin) − log(top − y)."""

    name: str
    power: float
    origin: float = 0.0
    top: float = np.inf
    ceiling: float = np.inf
    """Above this value the transform goes on along its tangent, so that growth no longer compounds."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        curved = self._curve(np.minimum(values, self.ceiling))
        if self.ceiling == np.inf:
            return curved
        return curved + self.slope(self.ceiling) * np.maximum(values - self.ceiling, 0)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if self.ceiling == np.inf:
            return self._inverse_curve(values)
        at_ceiling = self._curve(self.ceiling)
        beyond = np.maximum(values - at_ceiling, 0)
        return self._inverse_curve(np.minimum(values, at_ceiling)) + beyond / self.slope(self.ceiling)

    def slope(self, values: np.ndarray | float) -> np.ndarray:
        """dz / dy, up to the ceiling."""
        above = np.asarray(values - self.origin)
        if self.power == 0:
            return 1 / above + 1 / (self.top - values)
        return self.power * above ** (self.power - 1)

    def accepts(self, values: np.ndarray) -> bool:
        """Whether it is defined at all these values, of which some may be missing."""
        return self.power == 1 or not ((values <= self.origin) | (values >= self.top)).any()

    def tamed(self, largest: float) -> "Transform":
        """The same with a ceiling above the largest value, if it needs one."""
        if self.power == 1 or self.top < np.inf:
            return self
        return self._replace(ceiling=self.origin + _HEADROOM * (largest - self.origin))

    def describe(self) -> str:
        if self.top < np.inf:
            return f"{self.name} between {self.origin:g} and {self.top:g}"
        if self.origin:
            return f"{self.name} of y {'+' if self.origin < 0 else '-'} {abs(self.origin):g}"
        return self.name

    def _curve(self, values: np.ndarray | float) -> np.ndarray:
        above = np.subtract(values, self.origin)
        if self.top < np.inf:
            return np.log(above) - np.log(self.top - values)
        return above**self.power if self.power else np.log(above)

    def _inverse_curve(self, values: np.ndarray) -> np.ndarray:
        if self.power == 1:
            return values
        if self.top < np.inf:
            return self.origin + (self.top - self.origin) * scipy.special.expit(values)
        with np.errstate(over="ignore"):
            if self.power == 0:
                return self.origin + np.exp(values)
            return self.origin + np.maximum(values, 0) ** (1 / self.power)


LOG = Transform("log", 0.0)
NONE = Transform("none", 1.0)
LOGIT = Transform("logit", 0.0, top=1.0)
TRANSFORMS = {one.name: one for one in (LOG, Transform("cube root", 1 / 3), Transform("power 2/3", 2 / 3), NONE)}

Candidates = dict[Transform, float]
"""Transforms with their log prior probabilities."""

_PRIOR = dict(zip(TRANSFORMS.values(), (-0.9, 1.5, -0.2, -0.3), strict=True))
"""Chosen on M3."""
_PRIOR_WITH_REGRESSORS = {LOG: -1.0, NONE: 0.0}
"""Only these two give a coefficient a meaning."""


def candidates(values: np.ndarray, bounds: tuple[float, float], has_regressors: bool) -> Candidates:
    """The transforms that suit these observed values. The user's own scale wins where it hardly matters."""
    low, high = bounds
    if low == -np.inf or values.min() == values.max():
        return {NONE: 0.0}
    is_plain_zero = low == 0 and high == np.inf
    on_a_bound = np.count_nonzero((values == low) | (values == high))
    if not is_plain_zero and on_a_bound > max(1, _RARELY_ON_A_BOUND * len(values)):
        return {NONE: 0.0}
    origin = low - _margin(values - low)
    if high < np.inf:
        return {LOGIT._replace(origin=origin, top=high + _margin(high - values)): 0.0, NONE: 0.0}
    if values.max() - origin < _LEAST_RANGE * (values.min() - origin):
        return {NONE: 0.0}
    prior = _PRIOR_WITH_REGRESSORS if has_regressors else _PRIOR
    return {_placed(transform, origin, values.max()): log_prior for transform, log_prior in prior.items()}


def _placed(transform: Transform, origin: float, largest: float) -> Transform:
    return NONE if transform == NONE else transform._replace(origin=origin).tamed(largest)


def _margin(distances: np.ndarray) -> float:
    """How far outside a bound a transform's pole must be: nothing, unless a value lies on the bound.

    It is then the next distance, which is 1 for small counts. It is at least a hundredth of the median, so that the
    values on the bound do not become outliers.
    """
    if distances.min() > 0:
        return 0.0
    nearest = distances[distances > 0].min()
    return float(max(nearest, 0.01 * np.median(distances)))


def named(name: str, values: np.ndarray) -> Transform | None:
    """The transform that the user asked for, or None for `"auto"`."""
    transform = TRANSFORMS.get(name)
    if transform is not None and not transform.accepts(values):
        raise ValueError(f"transform={name!r} needs y above zero, but it has {np.nanmin(values):g}. Use 'none'.")
    return transform
