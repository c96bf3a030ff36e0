"""Adaptive importance sampling under a standard normal prior (Cornuet, Marin, Mira and Robert, 2012).

It needs no gradients, and evaluates its points in batches. The points are quasi-random and seeded, so a result is
repeatable.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

FIRST_POINTS = 128
"""Drawn from the prior. Sobol points are evenly spread only in powers of two."""
LATER_POINTS = 64
"""Drawn in each later round."""
IMPOSSIBLE = -1e300
"""The log-likelihood of a point that has none. It is finite, so that differences are too."""
_ENOUGH = 16.0
"""Effective points. The error of a weighted mean is then a quarter of the spread between the points."""
_FLATTENINGS = 0.7 ** np.arange(60)
"""The powers of the weights that are tried. The last makes any weights nearly equal."""
_INERTIA = 0.4
"""The share of a proposal's covariance that the next one keeps, since a few points estimate a covariance badly."""

LogLikelihood = Callable[[list[int], np.ndarray], np.ndarray]
"""From some problems' numbers and their points `(problems, K, P)` to `(problems, K, c)`, for `c` alternatives."""


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that add up to one along the last axis."""
    weights = np.exp(log_weights - log_weights.max(-1, keepdims=True))
    return weights / weights.sum(-1, keepdims=True)


def _effective_points(weights: np.ndarray) -> np.ndarray:
    return 1 / np.square(weights).sum(-1)


@functools.cache
def _standard_normals(dimension: int, round_number: int) -> np.ndarray:
    count = LATER_POINTS if round_number else FIRST_POINTS
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(dimension, seed=round_number).random(count))


class _Proposal(NamedTuple):
    """A normal distribution."""

    centre: np.ndarray
    root: np.ndarray
    """The Cholesky factor of the covariance."""
    inverse_root: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant that all proposals share."""
        whitened = (points - self.centre) @ self.inverse_root.T
        return -0.5 * np.square(whitened).sum(1) - np.log(self.root.diagonal()).sum()


class Sample:
    """The weighted points of one problem, which grow round by round.

    Attributes:
        points: `(K, P)`.
        log_weights: `(K, c)`: likelihood × prior / the mixture of all the proposals so far.
    """

    def __init__(self, dimension: int) -> None:
        self.points = np.empty((0, dimension))
        self.log_weights = np.empty((0, 1))
        self._proposals = [_Proposal(np.zeros(dimension), np.eye(dimension), np.eye(dimension))]
        self._log_likelihoods: list[np.ndarray] = []

    def next_points(self) -> np.ndarray:
        """Those of the next round."""
        proposal = self._proposals[-1]
        return proposal.centre + _standard_normals(len(proposal.centre), len(self._log_likelihoods)) @ proposal.root.T

    def add(self, points: np.ndarray, log_likelihoods: np.ndarray) -> None:
        """Take in a round, and weigh all points afresh."""
        self.points = np.concatenate([self.points, points])
        self._log_likelihoods.append(log_likelihoods)
        counts = np.array([len(values) for values in self._log_likelihoods])
        densities = np.array([proposal.log_density(self.points) for proposal in self._proposals])
        prior = densities[0]
        proposed = np.logaddexp.reduce(densities + np.log(counts)[:, None])
        self.log_weights = np.concatenate(self._log_likelihoods) + (prior - proposed)[:, None]

    def adapt(self) -> bool:
        """Move the proposal towards the heavy points. Returns False, and does nothing, if enough points count."""
        log_weights = np.logaddexp.reduce(self.log_weights, 1)
        if _effective_points(normalised(log_weights)) >= _ENOUGH:
            return False
        for power in _FLATTENINGS[1:]:
            weights = normalised(power * log_weights)
            if _effective_points(weights) >= _ENOUGH:
                break
        # The spread is taken about the old centre, which keeps the proposal wide along a way that it has yet to go.
        last = self._proposals[-1]
        away = self.points - last.centre
        covariance = (1 - _INERTIA) * (away.T * weights) @ away + _INERTIA * last.root @ last.root.T
        root = np.linalg.cholesky(covariance)
        self._proposals.append(_Proposal(weights @ self.points, root, np.linalg.inv(root)))
        return True


def explore(log_likelihood: LogLikelihood, problems: int, dimension: int, rounds: int) -> list[Sample]:
    """A sample for each problem. They are evaluated together, but none depends on another."""
    samples = [Sample(dimension) for _ in range(problems)]
    unfinished = list(range(problems))
    for _ in range(rounds):
        points = np.stack([samples[problem].next_points() for problem in unfinished])
        values = log_likelihood(unfinished, points)
        for place, problem in enumerate(unfinished):
            samples[problem].add(points[place], values[place])
        unfinished = [problem for problem in unfinished if samples[problem].adapt()]
        if not unfinished:
            break
    return samples


def thinned(log_weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` indices by systematic resampling, the heaviest first, and their new weights."""
    order = np.argsort(-log_weights, kind="stable")
    cumulative = normalised(log_weights[order]).cumsum()
    drawn = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count)
    kept, times = np.unique(drawn, return_counts=True)
    return order[kept], times / count
