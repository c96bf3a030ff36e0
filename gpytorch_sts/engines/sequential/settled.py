"""Running one long, complete series only until its covariance has settled.

With evenly spaced times, no missing value and the same noise throughout, P does not depend on the data, and in most
models it soon stops changing. From there on, the gain K = u / s and the variance s are constants, and the remaining L
points need only the mean:

    a = A m,    e = y − hᵀa,    m ← a + K e,        which adds Σ e² / s to the squares, and L log s to the determinant.

That takes O(d) work a point in place of O(d²). Its gradients in m, u and s go back through the plain filter as seeds
at its last point, so they are exact as well once the filter has forgotten its start.
"""

import numpy as np

from .filtered import Filtered, Task
from .layouts import series_stretches, whole_strips
from .leaps import Leaps, Step
from .loops.data import Addresses, Record
from .loops.filter_adjoint import Seeds
from .packing import floats_at, slots_at
from .runs import LARGEST_RECORD, NOTHING_ADDED, Run, gradient_needs

PATIENCE = 1 / 8
"""The share of the points within which P must settle. If it does not, the work on those is lost."""
_SETTLED = 1e-12
"""The change in P, as correlations, over the last third of the points so far. Far less than that is still to come."""
_FORGOTTEN = 1e-7
"""What may be left of a change in the first mean. The square of this is left of a change in the first P."""


def settled_filter(task: Task, first: int, stop: int) -> "Settled | None":
    """The filter from the point ``first`` to the one before ``stop``, if this shortcut applies."""
    packed = task.packed
    is_one_series = packed.series == 1 and task.columns == 1
    has_equal_steps = packed.is_evenly_spaced and packed.point_slots.longest == 1
    if not is_one_series or not has_equal_steps or packed.has_static_block or not packed.observed[0, first:stop].all():
        return None
    longest = min(int(PATIENCE * (stop - first)), LARGEST_RECORD // whole_strips(packed.size + 1))
    if longest == 0:
        return None
    settled = Settled(task, first, longest, stop)
    return settled if settled.has_settled else None


class Settled(Filtered):
    """The plain filter for at most ``longest`` points, and then the leaps. It holds only if it ``has_settled``."""

    def __init__(self, task: Task, first: int, longest: int, stop: int) -> None:
        packed = task.packed
        self.added = task.added
        self.run = run = Run(
            packed, series_stretches(1, 1, first, first + longest), 1, task.needs._replace(record=True)
        )
        self.end = task.first_pairs(run)
        self.has_settled = self._settle(longest // run.layout.segment)
        if self.has_settled:
            self._rest = slice(first + len(run.all_segments) * run.layout.segment, stop)
            mean = self.end["lanes"][0, : packed.size, packed.size, 0]
            self._leaps = Leaps(self._step, mean, floats_at(packed.values.targets[0])[self._rest], run.works)

    @np.errstate(all="ignore")  # a state without variance gives NaN, and so never settles
    def _settle(self, segments: int) -> bool:
        """Filter in growing pieces, and end the run where P is the same after two of them."""
        run = self.run
        size = run.layout.size
        covariance = self.end["lanes"][0, :size, :size, 0]
        piece = range(size)  # with more states, P takes longer
        while piece.stop <= segments:
            before = covariance.copy()
            run.filter(self.end, piece, NOTHING_ADDED if piece.start else self.added)
            run.all_segments = range(piece.stop)
            deviations = run.deviations(self.end)[0, :, 0]
            if (np.abs(covariance - before) / deviations / deviations[:, None]).max() <= _SETTLED:
                self._step = self._last_step()
                left = np.linalg.matrix_power(self._step.closed_loop, piece.stop * run.layout.segment)
                if (np.abs(left) * deviations / deviations[:, None]).max() <= _FORGOTTEN:
                    return True
            piece = range(piece.stop, piece.stop + max(size, piece.stop // 2))
        return False

    def _last_point(self, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """Views of u ``(d,)`` and s ``(1,)`` at the last point of the plain filter."""
        place = 0, self.run.all_segments[-1], -1
        return record.rows["lanes"][place][: self.run.layout.size, 0], record.variances["lanes"][place]

    @property
    def _variance(self) -> float:
        return self._last_point(self.run.history.record)[1].item()

    @property
    def _count(self) -> int:
        return self._rest.stop - self._rest.start

    def _last_step(self) -> Step:
        packed = self.run.packed
        transition = np.zeros((packed.size, packed.size))
        i, j, slots = packed.pattern.transition.entries.T
        np.add.at(transition, (i, j), self._values(packed.values.steps, packed.step_slots.count)[slots])
        loading = np.zeros(packed.size)
        _, j, slots = packed.pattern.loading.T
        loading[j] = self._values(packed.values.points, packed.point_slots.count)[slots]
        covariances, variance = self._last_point(self.run.history.record)
        return Step(transition, loading, covariances / variance)

    def _values(self, table: np.ndarray, count: int) -> np.ndarray:
        """The ``count`` slots of a table of ``Addresses``, at any step but the first."""
        values = np.zeros(count)
        for slots, memory in slots_at(table, self.run.packed.rows[0, -1]):
            values[slots] = memory
        return values

    def _add(self, table: np.ndarray, gradients: np.ndarray) -> None:
        """The adjoint of ``_values``."""
        for slots, memory in slots_at(table, self.run.packed.rows[0, -1]):
            memory += gradients[slots]

    def sums(self) -> np.ndarray:
        sums = super().sums()
        sums[0, 0] += self._count * np.log(self._variance)
        sums[0, self.run.layout.size] += self._leaps.squares / self._variance
        return sums

    def undo(self, seeds: Seeds, gradients: Addresses) -> np.ndarray:
        """For the loss w Σ e² / s + λ L log s, with K = u / s: ū = K̄ / s and s̄ = (λ L − w Σ e² / s − K̄ᵀK) / s."""
        run = self.run
        size = run.layout.size
        variance = self._variance
        of_squares = seeds.sums["lanes"][0, 0, size, 0]
        of_logdet = seeds.sums["lanes"][0, 1, 0, 0]
        of_mean, of_gain = self._undo_leaps(of_squares / variance, gradients)

        record = run.layout._replace(segments=len(run.all_segments)).record(zeroed=True)
        of_covariances, of_variance = self._last_point(record)
        of_covariances += of_gain / variance
        of_variance += of_logdet * self._count - of_squares * self._leaps.squares / variance - of_gain @ self._step.gain
        of_variance /= variance
        pairs = run.new_pairs()
        pairs["lanes"][0, :size, size, 0] = of_mean
        run.undo(pairs, run.all_segments, self.added, seeds._replace(record=record), gradients)
        return pairs

    def _undo_leaps(self, weight: float, gradients: Addresses) -> tuple[np.ndarray, np.ndarray]:
        """Of ``weight`` × Σ e²: return the gradients in m and K, and add those in the targets, A and h."""
        packed = self.run.packed
        of_targets = floats_at(gradients.targets[0])[self._rest] if len(gradients.targets) else np.empty(0)
        of_mean, of_step = self._leaps.undo(weight, of_targets, only_gain=not gradient_needs(packed).tape)
        i, j, slots = packed.pattern.learned_transition.T
        self._add(gradients.steps, np.bincount(slots, of_step.transition[i, j], packed.step_slots.count))
        _, j, slots = packed.pattern.learned_loading.T
        self._add(gradients.points, np.bincount(slots, of_step.loading[j], packed.point_slots.count))
        return of_mean, of_step.gain
