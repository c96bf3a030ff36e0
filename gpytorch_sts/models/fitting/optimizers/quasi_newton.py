"""L-BFGS with a backtracking line search.

Each problem stands at a point z and aims along a direction d. In every round, all that are still running try the
point z + length · d, in one evaluation. Those that gain enough move there and aim anew, and the others shorten their
step. So no problem waits for another's line search.
"""

import numpy as np

from .base import SAME_OPTIMUM, Array, Function, Outcome, dot
from .curvature import Curvature

_LONGEST_STEP = 1.5
"""In any coordinate. It multiplies a variance by 20, and a quadratic model is not to be trusted further.

The limit doubles for as long as the loss falls in a straight line, so that a far optimum takes few steps.
"""
_ENOUGH = 1e-4
"""The share of the gain that the slope promises which a step must deliver (Armijo's rule, with the usual value)."""
_STILL_STEEP = 0.9
"""If this share of the slope is left after a step, it was too short (Wolfe's rule, with the usual value)."""
_LEAST_BEND = 1e-10
"""The cosine between a step and its change of gradient, below which the pair shows only rounding."""

_RESOLUTION = 1e-8
"""A gain in log-likelihood that is not worth a step: the estimates are within 1e-4 standard errors of the optimum."""
_ROUNDING = 1e-13
"""Of a loss that is a sum of many terms, as a share of it."""
_LEVEL = 1e-6
"""A gradient below this is zero."""
_SUDDEN = 100
"""A run ends only if its last gain was within this many resolutions. A sudden end means a poor estimate of H."""
_NOISY = 1e4
"""If no step gains anything, a run has converged if it promised no more than this many resolutions."""

_ROUNDS_BETWEEN_REVIEWS = 20
_CRAWL = 1e-4
"""A gain between reviews below which a run is only creeping towards an optimum at infinity, such as a unit root."""
_HOPELESS = 10
"""Reviews that a run would need at its present pace to catch up with a known optimum, for it to be given up."""


def lbfgs(function: Function, start: Array, limit: int, wanted: Array, known: Array) -> Outcome:
    """A run that comes to a ``known`` optimum, or cannot catch up with it, is left where it is, unconverged."""
    runs = _Runs(start, *function(start, wanted))
    for count in range(1, limit + 1):
        runs.aim()
        runs.stop_at_optimum()
        runs.stop_at_known(known)
        if count % _ROUNDS_BETWEEN_REVIEWS == 0:
            runs.review(known)
        if not runs.running.any():
            break
        runs.try_step(function)
    return Outcome(runs.lowest, runs.converged)


class _Runs:
    """One for each problem. Every attribute has a row for each."""

    def __init__(self, start: Array, loss: Array, gradient: Array) -> None:
        problems = len(start)
        self.running = np.isfinite(loss)
        self.converged = np.zeros(problems, bool)
        self.lowest = loss.copy()

        self.z = start.copy()
        self.loss = np.where(self.running, loss, 0.0)
        self.gradient = gradient.copy()
        self.curvature = Curvature(*start.shape)

        self.direction = np.zeros_like(start)
        self.slope = np.zeros(problems)  # of the loss along the direction
        self.length = np.ones(problems)
        self.reach = np.full(problems, _LONGEST_STEP)
        self.needs_aim = self.running.copy()

        self.last_gain = np.full(problems, np.inf)
        self.loss_at_review = self.loss.copy()
        self.has_restarted = np.zeros(problems, bool)

    @property
    def resolution(self) -> Array:
        return _RESOLUTION + _ROUNDING * np.abs(self.loss)

    def aim(self) -> None:
        """Choose the next direction of those that have moved."""
        rows = self.needs_aim
        direction = self.curvature.newton_step(rows, self.gradient[rows])
        longest = np.abs(direction).max(1, initial=np.finfo(float).tiny)
        self.direction[rows] = direction
        self.slope[rows] = dot(self.gradient[rows], direction)
        self.length[rows] = np.minimum(self.length[rows], self.reach[rows] / longest)

    # Ending

    def stop_at_optimum(self) -> None:
        is_level = np.abs(self.gradient).max(1) < _LEVEL
        nothing_left = (-self.slope < self.resolution) & (self.last_gain < _SUDDEN * self.resolution)
        self._stop(self.needs_aim & (is_level | nothing_left), converged=True)

    def stop_at_known(self, known: Array) -> None:
        """Where a run has the loss of a known optimum, and promises no lower one, more steps would show nothing new."""
        has_arrived = (known <= self.loss) & (self.loss < known + SAME_OPTIMUM)
        promised = self.loss + self.slope / 2  # the least value of the quadratic model
        self._stop(self.needs_aim & has_arrived & (promised > known - SAME_OPTIMUM), converged=False)

    def review(self, known: Array) -> None:
        """End the runs that crawl, and those that are hopeless."""
        gain = self.loss_at_review - self.loss
        self._stop((gain < _CRAWL) & (-self.slope < SAME_OPTIMUM), converged=True)
        self._stop(self.loss - known > _HOPELESS * gain, converged=False)
        self.loss_at_review = self.loss.copy()

    def _stop(self, rows: Array, converged: bool) -> None:
        self.converged[rows & self.running] = converged
        self.running = self.running & ~rows

    # One round

    def try_step(self, function: Function) -> None:
        step = np.where(self.running[:, None], self.length[:, None] * self.direction, 0.0)
        loss, gradient = function(self.z + step, self.running)
        self.lowest = np.minimum(self.lowest, loss)
        gain = self.loss - loss
        accepted = self.running & (gain > np.maximum(0, -_ENOUGH * self.length * self.slope))
        rejected = self.running & ~accepted
        self.needs_aim = accepted.copy()
        if accepted.any():
            self._move(accepted, step[accepted], loss[accepted], gradient[accepted])
        if rejected.any():
            self._shorten(rejected, gain[rejected])
            self._leave_dead_ends(rejected, could_evaluate=np.isfinite(loss))

    def _move(self, rows: Array, step: Array, loss: Array, gradient: Array) -> None:
        change = gradient - self.gradient[rows]
        bends = dot(step, change) > _LEAST_BEND * np.sqrt(dot(step, step) * dot(change, change))
        self.curvature.add(np.flatnonzero(rows)[bends], step[bends], change[bends])

        # Where the loss does not bend upwards, the curvature learns nothing. So the length has to grow instead.
        is_steep = dot(gradient, self.direction[rows]) < _STILL_STEEP * self.slope[rows]
        self.length[rows] = np.where(is_steep & ~bends, np.maximum(4 * self.length[rows], 1.0), 1.0)
        self.reach[rows] = np.where(is_steep, np.maximum(_LONGEST_STEP, 2 * np.abs(step).max(1)), _LONGEST_STEP)

        self.last_gain[rows] = self.loss[rows] - loss
        self.z[rows] += step
        self.loss[rows] = loss
        self.gradient[rows] = gradient

    def _shorten(self, rows: Array, gain: Array) -> None:
        """To the lowest point of the parabola through both losses with the known slope, but by a factor of 2 to 10."""
        promised = -self.slope[rows] * self.length[rows]
        shortfall = np.maximum(promised - gain, np.finfo(float).tiny)
        self.length[rows] *= np.clip(promised / (2 * shortfall), 0.1, 0.5)

    def _leave_dead_ends(self, rejected: Array, could_evaluate: Array) -> None:
        """Where rounding hides whatever a shorter step could gain, a run starts afresh downhill, but only once."""
        is_dead_end = rejected & (-self.slope * self.length < self.resolution / 10)
        self._stop(is_dead_end & could_evaluate & (-self.slope < _NOISY * self.resolution), converged=True)
        self._stop(is_dead_end & self.has_restarted, converged=False)
        restarts = is_dead_end & self.running
        self.curvature.forget(restarts)
        self.length[restarts] = 1.0
        self.needs_aim |= restarts
        self.has_restarted |= restarts
