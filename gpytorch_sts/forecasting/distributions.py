"""The distributions of observations that are not normal, by their mean m and their dispersion d.

The variance is m for the Poisson, m + d m² for the negative binomial, and d m² for the gamma.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special


class Distribution(NamedTuple):
    is_discrete: bool
    cdf: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    """Of a value, a mean and a dispersion."""
    draw: Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
    """Of a mean, a dispersion and a generator."""


def _poisson_cdf(value: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    return scipy.special.gammaincc(value + 1, mean)


def _poisson_draw(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(mean).astype(float)


def _gamma_cdf(value: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        return scipy.special.gammainc(1 / dispersion, value / (dispersion * mean))


def _gamma_draw(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return rng.gamma(1 / dispersion, dispersion * mean)


def _negative_binomial_cdf(value: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    return scipy.special.betainc(1 / dispersion, value + 1, 1 / (1 + dispersion * mean))


def _negative_binomial_draw(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return _poisson_draw(_gamma_draw(mean, dispersion, rng), dispersion, rng)


def _binomial_cdf(value: np.ndarray, mean: np.ndarray, dispersion: float) -> np.ndarray:
    return np.where(value >= 1, 1.0, 1 - mean)


def _binomial_draw(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(mean.shape) < mean).astype(float)


DISTRIBUTIONS = {
    "poisson": Distribution(True, _poisson_cdf, _poisson_draw),
    "negative binomial": Distribution(True, _negative_binomial_cdf, _negative_binomial_draw),
    "gamma": Distribution(False, _gamma_cdf, _gamma_draw),
    "binomial": Distribution(True, _binomial_cdf, _binomial_draw),
}
"""The binomial has one trial. It says whether a value is other than zero."""
