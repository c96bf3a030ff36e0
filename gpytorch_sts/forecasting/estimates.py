"""Means with standard deviations, as the models report them."""

from typing import NamedTuple

import numpy as np
import scipy.special


class Estimate(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of_mixture(cls, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> "Estimate":
        """From members along the first axis. The variance is that within them plus that between them."""
        weights = weights.reshape(-1, *[1] * (means.ndim - 1))
        mean = (weights * means).sum(0)
        variance = (weights * (variances + np.square(means - mean))).sum(0)
        return cls(mean, np.sqrt(variance))

    def times(self, factor: np.ndarray | float) -> "Estimate":
        return Estimate(self.mean * factor, self.deviation * factor)

    def shifted(self, shift: np.ndarray | float) -> "Estimate":
        return Estimate(self.mean + shift, self.deviation)

    def plus(self, other: "Estimate") -> "Estimate":
        """The sum with an independent quantity."""
        return Estimate(self.mean + other.mean, np.hypot(self.deviation, other.deviation))

    def at(self, index: slice | tuple | np.ndarray) -> "Estimate":
        return Estimate(self.mean[index], self.deviation[index])

    def quantile(self, probability: np.ndarray | float, freedom: float) -> np.ndarray:
        """Under Student's t with these degrees of freedom, which may be infinite."""
        return self.mean + scipy.special.stdtrit(freedom, probability) * self.deviation


def tails_of(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval of `level` percent."""
    return 0.5 - level / 200, 0.5 + level / 200
