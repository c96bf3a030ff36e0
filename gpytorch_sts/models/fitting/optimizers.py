"""L-BFGS and Adam for many independent problems at once, each with its own steps and its own end.

scipy's and torch's optimisers would treat a batch as one problem, in which the hardest series sets everyone's pace.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
Loss = Callable[[Array, Array], tuple[Array, Array]]
"""From coordinates ``(problems, P)`` and a mask of the problems to evaluate, to losses and gradients."""

_MEMORY = 20
_LONGEST_STEP = 1.5
_PATIENCE, _CRAWL = 20, 1e-4
_NEAR = 0.5
SAME_OPTIMUM = 0.01
"""Two runs whose losses end this close to each other have found the same optimum."""


class Outcome(NamedTuple):
    loss: Array
    converged: Array


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


class _Curvature:
    """Each problem's latest steps and changes of gradient, newest first."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.steps, self.changes = np.zeros((2, _MEMORY, *shape))
        self.weights, self.diagonal = np.zeros((_MEMORY, shape[0])), np.ones(shape)

    def add(self, rows: Array, step: Array, change: Array) -> None:
        """The recursion starts from a diagonal Hessian, itself updated by BFGS (Gilbert and Lemaréchal, 1989)."""
        bend, old = _dot(step, change)[:, None], self.diagonal[rows]
        old = old * _dot(change, change / old)[:, None] / bend
        new = old + change**2 / bend - (old * step) ** 2 / _dot(step, old * step)[:, None]
        self.diagonal[rows] = np.maximum(new, 1e-3 * old)
        for history, new in ((self.steps, step), (self.changes, change), (self.weights, 1 / _dot(step, change))):
            history[:, rows] = np.concatenate([new[None], history[:-1, rows]])

    def direction(self, rows: Array, gradient: Array) -> Array:
        """The two-loop recursion. Without a history, the longest coordinate of the step is at most one half."""
        steps, changes, weights = self.steps[:, rows], self.changes[:, rows], self.weights[:, rows]
        depth, result, shares = int(weights.any(1).sum()), -gradient, []
        for k in range(depth):
            shares.append(weights[k] * _dot(steps[k], result))
            result = result - shares[k][:, None] * changes[k]
        result = result / np.where(
            weights[0, :, None] > 0, self.diagonal[rows], 1 + 2 * np.abs(gradient).max(1)[:, None]
        )
        for k in reversed(range(depth)):
            result = result + (shares[k] - weights[k] * _dot(changes[k], result))[:, None] * steps[k]
        return result


def lbfgs(function: Loss, z: Array, limit: int, wanted: Array, known: Array) -> Outcome:
    """Every round evaluates one trial point for each unfinished problem, which then accepts it or backs off.

    Only the ``wanted`` problems run, and one that is plainly arriving at the loss of a ``known`` optimum ends there.
    """
    z = z.copy()
    loss, gradient = function(z, wanted)
    curvature, direction, length = _Curvature(z.shape), np.zeros_like(z), np.ones(len(z))
    active, converged = np.isfinite(loss), np.zeros(len(z), bool)
    fresh, gained, stalled = active.copy(), np.full(len(z), np.inf), np.zeros(len(z), bool)
    earlier = loss.copy()
    for count in range(1, limit + 1):
        if count % _PATIENCE == 0:
            with np.errstate(invalid="ignore"):
                converged |= active & (earlier - loss < _CRAWL)  # towards an optimum on the edge, such as a unit root
                active &= ~(loss - known > 10 * (earlier - loss))  # too far behind to catch up
            earlier = loss.copy()
        direction[fresh] = curvature.direction(fresh, gradient[fresh])
        longest = np.abs(direction).max(1)
        length[fresh] = np.minimum(length[fresh], _LONGEST_STEP / np.maximum(longest[fresh], 1e-300))
        slope, resolution = _dot(gradient, direction), 1e-9 + 1e-13 * np.abs(loss)
        converged |= (
            active & fresh & ((np.abs(gradient).max(1) < 1e-6) | (np.maximum(-slope, gained / 100) < resolution))
        )
        with np.errstate(invalid="ignore"):
            above, promised = loss - known, -slope / 2
            arriving = (above > 0) & (above < _NEAR) & (np.abs(promised - above) < above / 2 + SAME_OPTIMUM)
        arriving &= active & fresh & ~converged
        loss[arriving] = known[arriving]
        active &= ~(converged | arriving)
        if not active.any():
            break
        step = np.where(active[:, None], length[:, None] * direction, 0.0)
        trial, trial_gradient = function(z + step, active)

        fresh = active & (trial <= loss + 1e-4 * length * slope) & (trial < loss)
        change, steep = trial_gradient - gradient, _dot(trial_gradient, direction) < 0.9 * slope
        curved = fresh & (_dot(step, change) > 1e-10 * np.sqrt(_dot(step, step) * _dot(change, change)))
        curvature.add(curved, step[curved], change[curved])
        gained[fresh] = loss[fresh] - trial[fresh]
        z[fresh], loss[fresh], gradient[fresh] = z[fresh] + step[fresh], trial[fresh], trial_gradient[fresh]
        length[fresh] = np.where(steep & ~curved, np.maximum(4 * length, 1.0), 1.0)[fresh]

        back = active & ~fresh
        with np.errstate(all="ignore"):  # the minimum of the parabola through what is known of the line
            share = np.nan_to_num(-slope * length / (2 * (trial - loss - slope * length)))
        length[back] *= np.clip(share[back], 0.1, 0.5)
        lost = back & (-slope * length < resolution / 10)  # rounding hides whatever is left along this line
        converged |= lost & np.isfinite(trial) & (-slope < 1e4 * resolution)
        active &= ~(converged | (lost & stalled))
        again = lost & active  # once, forget the curvature and go on
        curvature.weights[:, again], length[again] = 0.0, 1.0
        fresh, stalled = fresh | again, stalled | again
    return Outcome(loss, converged)


def adam(function: Loss, z: Array, limit: int, wanted: Array, known: Array) -> Outcome:
    """A problem's rate is halved whenever its loss stops falling, and it has converged when the rate is negligible."""
    z, rate, lowest = z.copy(), np.full(len(z), 0.1), np.full(len(z), np.inf)
    best, mean, square, waited = z.copy(), np.zeros_like(z), np.zeros_like(z), np.zeros(len(z), int)
    active = wanted.copy()
    for count in range(1, limit + 1):
        loss, gradient = function(z, active)
        waited = np.where(loss < lowest - 1e-7 - 1e-9 * np.abs(np.nan_to_num(loss, posinf=0)), 0, waited + 1)
        best[loss < lowest], lowest = z[loss < lowest], np.minimum(loss, lowest)
        slow = active & ((waited > 10) | np.isinf(loss))
        z[slow], rate[slow], waited[slow] = best[slow], rate[slow] / 2, 0
        active &= (rate > 2e-4) & np.isfinite(lowest)
        if not active.any():
            break
        mean, square = 0.9 * mean + 0.1 * gradient, 0.95 * square + 0.05 * gradient**2
        step = mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.95**count)) + 1e-12)
        z[active] -= (rate[:, None] * step)[active]
    return Outcome(lowest, ~active & np.isfinite(lowest))


OPTIMIZERS = {"lbfgs": (lbfgs, 500), "adam": (adam, 2000)}
"""Each with its default number of evaluations for one start."""
