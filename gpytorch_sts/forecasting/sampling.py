"""Adaptive importance sampling under a standard normal prior (Cornuet, Marin, Mira and Robert, 2012).

It needs no gradients and evaluates its points in batches. The points are quasi-random and seeded.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.special
import scipy.stats

_FIRST, _LATER = 128, 64
_ENOUGH = 16.0  # effective points


@functools.cache
def _normals(dimension: int, attempt: int) -> np.ndarray:
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(dimension, seed=attempt).random(_LATER if attempt else _FIRST))


def _log_normal(z: np.ndarray, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
    return -0.5 * np.square((z - centre) @ np.linalg.inv(root).T).sum(1) - np.log(root.diagonal()).sum()


def _effective(log_weights: np.ndarray) -> np.ndarray:
    return 1 / np.square(scipy.special.softmax(log_weights, -1)).sum(-1)


def explore(
    log_likelihood: Callable[[np.ndarray], np.ndarray], dimension: int, rounds: int = 12
) -> tuple[np.ndarray, np.ndarray]:
    """Points ``(K, dimension)`` and their log weights ``(K, c)``, for a likelihood with ``c`` alternatives."""
    proposals = [(np.zeros(dimension), np.eye(dimension))]
    points = np.empty((0, dimension))
    values: list[np.ndarray] = []
    for attempt in range(rounds):
        centre, root = proposals[-1]
        new = centre + _normals(dimension, attempt) @ root.T
        points, values = np.concatenate([points, new]), [*values, log_likelihood(new)]
        densities = np.array([_log_normal(points, *proposal) for proposal in proposals])
        proposed = np.logaddexp.reduce(densities + np.log(list(map(len, values)))[:, None])
        log_weights = np.concatenate(values) + (densities[0] - proposed)[:, None]
        total = np.logaddexp.reduce(log_weights, 1)
        if _effective(total) >= _ENOUGH:
            break
        # Flatten the weights until enough points count. Their spread about the old centre keeps a long way open.
        flattened = total * 0.7 ** np.arange(60)[:, None]
        weights = scipy.special.softmax(flattened[(_effective(flattened) < _ENOUGH).argmin()])
        away = points - centre
        proposals.append((weights @ points, np.linalg.cholesky(0.6 * (away.T * weights) @ away + 0.4 * root @ root.T)))
    return points, log_weights


def thinned(log_weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``count`` indices by systematic resampling, the heaviest first, and their new weights."""
    order = np.argsort(-log_weights, kind="stable")
    drawn = np.searchsorted(scipy.special.softmax(log_weights[order]).cumsum(), (np.arange(count) + 0.5) / count)
    kept, times = np.unique(drawn, return_counts=True)
    return order[kept], times / count
