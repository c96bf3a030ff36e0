"""The distribution of each future value, in the units of the series."""

from typing import NamedTuple

import numpy as np
import scipy.special

from .distributions import DISTRIBUTIONS
from .estimates import Estimate, tails_of
from .transforms import Transform

_NODES = np.linspace(-5.0, 5.0, 81)
_WEIGHTS = np.exp(-0.5 * _NODES**2) / np.exp(-0.5 * _NODES**2).sum()
"""The trapezoid rule for a standard normal variable. Unlike Gauss's rule, it also suits kinks and steep steps."""
_FARTHEST_NODE = 8.0
"""In deviations. The exponential of Student's t has no mean, so the tails beyond this are not followed."""
_ROWS_AT_ONCE = 4096
_HALVINGS = 60
"""These take a bracket to the last digit."""


class Predictive(NamedTuple):
    """A value is zero or, with probability `chance`, `transform.inverse(signal)`, kept within the bounds.

    For a distribution other than the normal, that is the mean of one more draw.
    """

    signal: Estimate
    """`(H,)`, on the scale of the transform. Under the normal distribution it includes the noise."""
    freedom: float
    transform: Transform
    bounds: tuple[float, float] = (-np.inf, np.inf)
    distribution: str = "normal"
    dispersion: float = 0.0
    """What the variance of that draw gains for each unit of its squared mean."""
    chance: np.ndarray | None = None
    """`(H,)`, or None if it is one throughout."""
    is_dormant: bool = False
    """Whether the series has stopped, and probably for good."""

    def point(self) -> np.ndarray:
        """The median under the normal distribution. Otherwise the mean, since the median of rare counts is zero."""
        if self.is_dormant:
            return np.zeros(len(self.signal.mean))
        if self.distribution != "normal":
            return self.expected()
        return self._times_chance(np.clip(self.transform.inverse(self.signal.mean), *self.bounds))

    def expected(self) -> np.ndarray:
        if self.transform.power == 1 and self.bounds == (-np.inf, np.inf):
            return self._times_chance(self.signal.mean)
        means = [(np.clip(self._at_nodes(rows), *self.bounds) * _WEIGHTS).sum(1) for rows in self._stretches()]
        return self._times_chance(np.concatenate(means))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = tails_of(level)
        return self.quantile(lower), self.quantile(upper)

    def quantile(self, probability: float) -> np.ndarray:
        if self.chance is None:
            return self._quantile_if_not_zero(probability)
        is_zero = probability <= 1 - self.chance
        among_the_rest = 1 - (1 - probability) / np.where(is_zero, 1.0, self.chance)
        return np.where(is_zero, 0.0, self._quantile_if_not_zero(among_the_rest))

    def draw(self, ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Values `(count, H)` whose signals are at these probabilities. The chance of a zero is left to the caller."""
        values = self.transform.inverse(self.signal.quantile(ranks, self.freedom))
        if self.distribution != "normal":
            values = DISTRIBUTIONS[self.distribution].draw(values, self.dispersion, rng)
        return np.clip(values, *self.bounds)

    def _times_chance(self, values: np.ndarray) -> np.ndarray:
        return values if self.chance is None else values * self.chance

    def _stretches(self) -> list[slice]:
        return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, len(self.signal.mean), _ROWS_AT_ONCE)]

    def _at_nodes(self, rows: slice) -> np.ndarray:
        """`(rows, nodes)`: the signal at each node, taken back to the units of the series."""
        nodes = scipy.special.stdtrit(self.freedom, scipy.special.ndtr(_NODES)).clip(-_FARTHEST_NODE, _FARTHEST_NODE)
        return self.transform.inverse(self.signal.mean[rows, None] + self.signal.deviation[rows, None] * nodes)

    def _quantile_if_not_zero(self, probability: np.ndarray | float) -> np.ndarray:
        if self.distribution == "normal":
            return np.clip(self.transform.inverse(self.signal.quantile(probability, self.freedom)), *self.bounds)
        probabilities = np.broadcast_to(probability, self.signal.mean.shape)
        quantiles = [self._searched_quantile(rows, probabilities[rows]) for rows in self._stretches()]
        return np.clip(np.concatenate(quantiles), *self.bounds)

    def _searched_quantile(self, rows: slice, probabilities: np.ndarray) -> np.ndarray:
        """The least value at which the mixture of the nodes' distributions reaches each probability."""
        distribution = DISTRIBUTIONS[self.distribution]
        means = self._at_nodes(rows)

        def is_reached(values: np.ndarray) -> np.ndarray:
            return (distribution.cdf(values[:, None], means, self.dispersion) * _WEIGHTS).sum(1) >= probabilities

        above = np.maximum((means * _WEIGHTS).sum(1), np.finfo(float).tiny)
        above = np.ceil(above) if distribution.is_discrete else above
        for _ in range(_HALVINGS):
            reached = is_reached(above)
            if reached.all():
                break
            above = np.where(reached, above, 2 * above)

        below = np.full_like(above, -1.0 if distribution.is_discrete else 0.0)
        for _ in range(_HALVINGS):
            middle = (below + above) / 2
            middle = np.ceil(middle) if distribution.is_discrete else middle
            if (middle == above).all():
                break
            reached = is_reached(middle)
            above = np.where(reached, middle, above)
            below = np.where(reached, below, middle)
        return above + 0.0  # never a negative zero
