"""Running one long series in eight lanes, as eight windows of time.

Most filters forget. Started from two different states, they agree to the last digits after some hundreds of points.
So all windows are first filtered at once from a guess. Then each starts again from where the one before it ended, and
goes on until it meets its first attempt. From there on, that attempt was already right. If some window never meets it,
as with a fixed coefficient, the series is filtered in one piece after all.

The recursions that follow the filter (its adjoint, the smoother, and the adjoint of that) are linear. Each window
first runs from zero. What comes out at its end is then handed to its neighbour, which adds the effect of that alone,
until it has faded.

Either way the result is that of the plain recursion, but for a change at each seam that is no larger than rounding.
"""

from collections.abc import Iterator

import numpy as np

from .filtered import Filtered, Sweep, Task
from .layouts import fits_in_lanes, lanes_for, series_stretches, threads_for
from .loops.data import ACCOUNT, FIRST, SERIES, STOP, Addresses
from .loops.filter_adjoint import Seeds
from .machine.lanes import WIDTH
from .runs import NOTHING_ADDED, Run

SHORTEST_WINDOW = 1024
"""Points. In a shorter one, too few would be left after the filter has forgotten its guess."""
_POINTS_PER_STATE = 256
"""Likewise: with more states, it takes longer to forget."""
_IN_STEP = 60
"""A window's length is a multiple of this, so that times which repeat up to six times do so in all lanes at once."""
_MET = 3e-14
"""The relative difference of two attempts, at most. Rounding alone can keep them some units of 1e-16 apart."""
_FADED = 1e-13
"""The share of what was handed over that may be dropped."""
_SEGMENTS_PER_STATE = 2
"""Between two tests, at least. A test costs as much as about a thousand small steps."""


def filter_points(task: Task, first: np.ndarray | int, stop: np.ndarray | int, lanes: int | None = None) -> Filtered:
    """Filter each series from its point ``first`` to the one before ``stop``, in windows where that is quicker.

    ``lanes`` is how many series run side by side, if that is settled already.
    """
    stretches = series_stretches(task.packed.series, lanes or lanes_for(task.packed, task.columns), first, stop)
    windows = _windows(task, stretches)
    if windows is not None:
        windowed = Windowed(task, windows)
        if windowed.has_met:
            return windowed
    return Filtered(task, stretches)


def _windows(task: Task, stretches: np.ndarray) -> np.ndarray | None:
    """``Model.stretches`` for windows, if these series run one at a time, are long and equally so, and may forget.

    Each series is one group. A single series is a group for each thread, which follow each other in time.
    """
    packed = task.packed
    shortest = WIDTH * max(SHORTEST_WINDOW, _POINTS_PER_STATE * packed.size)
    if packed.points < shortest or packed.has_static_block or not fits_in_lanes(packed.size, task.columns):
        return None
    limits = {(first, stop) for _, first, stop, _ in stretches[:, 0].tolist()}
    if stretches.shape[1] > 1 or len(limits) != 1:
        return None
    first, stop = limits.pop()
    threads = 1
    if packed.series == 1 and not task.needs.one_thread_a_series:
        threads = threads_for(stop - first, packed.size, packed.size + task.columns)
    groups = min(threads, (stop - first) // shortest)
    if not groups:
        return None
    length = -(-(stop - first) // (groups * WIDTH))
    if length > 2 * groups * WIDTH * _IN_STEP:  # or else rounding up could leave the last window too short
        length = -(-length // _IN_STEP) * _IN_STEP
    windows = np.empty((packed.series * groups, WIDTH, 4), np.int64)
    windows[..., ACCOUNT] = np.arange(len(windows))[:, None]
    windows[..., SERIES] = windows[..., ACCOUNT] // groups
    windows[..., FIRST] = first + length * np.arange(groups * WIDTH).reshape(groups, WIDTH)
    windows[..., STOP] = np.minimum(windows[..., FIRST] + length, stop)
    return windows


def _pieces(segments: int, size: int) -> Iterator[range]:
    """The segments of a window, in the pieces between two tests. They grow, so that the tests stay few."""
    first = 0
    while first < segments:
        count = max(_SEGMENTS_PER_STATE * size, first // 2)
        yield range(first, min(first + count, segments))
        first += count


class Windowed(Filtered):
    """The filter in windows. It holds only if it ``has_met``."""

    def __init__(self, task: Task, stretches: np.ndarray) -> None:
        self.added = task.added
        self.run = run = Run(task.packed, stretches, task.columns, task.needs._replace(checkpoints=True), task.tilted)
        start = task.first_pairs(run)  # it is the guess of the later windows too
        run.filter(start, range(0), task.added)
        self.end = run.adopt(start)
        run.filter(self.end, run.all_segments, innovations=task.innovations, keeps_ends=True)
        self.has_met = self._second_attempt(start, task.innovations)

    def _second_attempt(self, start: np.ndarray, innovations: np.ndarray) -> bool:
        """Whether every window, started where the one before it ended, meets its first attempt before its end."""
        series = self.run.packed.series
        pairs = self._handed_over(self.end, backward=False)
        pairs["lanes"][:series, ..., 0] = start["lanes"][:series, ..., 0]
        last_window = self.run.model.stretches[-1, -1]  # it is the shortest
        segments = (last_window[STOP] - last_window[FIRST] - 1) // self.run.layout.segment
        for piece in _pieces(int(segments), self.run.layout.size):
            self.run.filter(pairs, piece, innovations=innovations)
            if self._have_met(pairs, piece.stop, start):
                return True
        return False

    def _deviations(self, segment: int) -> np.ndarray:
        """``(groups, d, lanes)``: the scale of each state before a segment."""
        checkpoints = self.run.history.checkpoints[:, min(segment, self.run.layout.segments - 1)]
        return self.run.deviations(checkpoints)

    @np.errstate(all="ignore")  # a state without variance gives NaN, and so never meets
    def _have_met(self, pairs: np.ndarray, segment: int, start: np.ndarray) -> bool:
        """Covariances are compared as correlations, and means beside the largest in their column."""
        size = self.run.layout.size
        deviations = self._deviations(segment)
        first_attempt = self.run.history.checkpoints["lanes"][:, segment, :size]
        difference = np.abs(pairs["lanes"][:, :size] - first_attempt) / deviations[:, :, None]
        means = np.maximum(np.abs(first_attempt[:, :, size:]), np.abs(start["lanes"][:, :size, size:]))
        largest = (means / deviations[:, :, None]).max(1)
        return bool((difference <= _MET * np.concatenate([deviations, largest], 1)[:, None]).all())

    @np.errstate(all="ignore")
    def _sizes(self, pairs: np.ndarray, segment: int, power: int) -> np.ndarray:
        """``(groups, 1 + columns, lanes)``: the largest entry of the matrix and of each column, free of units."""
        size = self.run.layout.size
        units = self._deviations(segment) ** power
        largest = (np.abs(pairs["lanes"][:, :size]) * units[:, :, None]).max(1)
        return np.concatenate([(largest[:, :size] * units).max(1, keepdims=True), largest[:, size:]], 1)

    def relay(self, sweep: Sweep, backward: bool) -> np.ndarray:
        """A pair that goes backward has the units of a gradient in the state, and otherwise those of a state."""
        pairs = super().relay(sweep, backward)
        segments = self.run.layout.segments
        power = 1 if backward else -1
        total = pairs.copy()
        for _ in range(pairs.shape[0] * WIDTH - 1):
            pairs = self._handed_over(pairs, backward)
            handed = self._sizes(pairs, segments if backward else 0, power)
            for piece in _pieces(segments, self.run.layout.size):
                if backward:
                    piece = range(segments - piece.stop, segments - piece.start)
                sweep(pairs, piece, False)
                if (self._sizes(pairs, piece.start if backward else piece.stop, power) <= _FADED * handed).all():
                    return total
            total["lanes"] += pairs["lanes"]
        return total

    def _handed_over(self, pairs: np.ndarray, backward: bool) -> np.ndarray:
        """Each window's pair in the lane of its neighbour. The window that has none to get from gets zeros."""
        handed = self.run.new_pairs()
        order = slice(None, None, -1 if backward else 1)
        source = pairs["lanes"][order, ..., order]
        target = handed["lanes"][order, ..., order]
        target[..., 1:] = source[..., :-1]
        if self.run.packed.series == 1:
            target[1:, ..., 0] = source[:-1, ..., -1]
        return handed

    def undo(self, seeds: Seeds, gradients: Addresses) -> np.ndarray:
        run = self.run

        def sweep(pairs: np.ndarray, segments: range, seeded: bool) -> None:
            run.undo(pairs, segments, NOTHING_ADDED, seeds if seeded else run.no_seeds, gradients)

        pairs = self.relay(sweep, backward=True)
        pairs["lanes"][..., 1:] = 0.0  # only the first window starts at the start
        pairs["lanes"][run.packed.series :] = 0.0
        run.undo(pairs, range(0), self.added, run.no_seeds, gradients)
        return pairs

    def last_pairs(self) -> np.ndarray:
        return self.end["lanes"][-self.run.packed.series :, ..., -1].copy()

    def sums(self) -> np.ndarray:
        return self.run.sums().reshape(self.run.packed.series, -1, self.run.layout.width, WIDTH).sum((1, 3))
