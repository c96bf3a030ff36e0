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

from collections.abc import Callable, Iterator

import numpy as np

from .layouts import fits_in_lanes, lanes_for, one_by_one, series_stretches, threads_for
from .loops.data import ACCOUNT, FIRST, SERIES, STOP, Addresses, Start
from .loops.filter_adjoint import Seeds
from .machine.lanes import WIDTH
from .packing import Packed
from .runs import NO_INNOVATIONS, NOTHING_ADDED, Needs, Run

SHORTEST_WINDOW = 1024
"""Points. In a shorter one, too few would be left after the filter has forgotten its guess."""
_POINTS_PER_STATE = 256
"""Likewise: with more states, it takes longer to forget."""
_IN_STEP = 60
"""A window's length is a multiple of this, so that times which repeat up to six times do so in all lanes at once."""
_MET = 3e-14
"""The relative difference of two attempts, at most. Rounding alone keeps them about a tenth of this apart."""
_FADED = 1e-14
"""The share of what was handed over that may be dropped."""
_CHECKS = 12
"""How often a window is tested over its length. Each test costs as much as about a thousand small steps."""
_LONGEST_UNCHECKED = 16
"""Segments that may pass before the first test, however long the window is."""

Sweep = Callable[[np.ndarray, range, bool], None]
"""Carries pairs over some segments. The last argument says whether the points add anything of their own."""


def _windows(packed: Packed, stretches: np.ndarray, columns: int, needs: Needs) -> np.ndarray | None:
    """``Model.stretches`` for windows, if these series run one at a time, are long and equally so, and may forget.

    Each series is one group. A single series is a group for each thread, which follow each other in time.
    """
    shortest = WIDTH * max(SHORTEST_WINDOW, _POINTS_PER_STATE * packed.size)
    if packed.points < shortest or packed.has_static_block or not fits_in_lanes(packed.size, columns):
        return None
    if (
        needs.in_order
        or stretches.shape[1] > 1
        or len({(first, stop) for _, first, stop, _ in stretches[:, 0].tolist()}) != 1
    ):
        return None
    first, stop = stretches[0, 0, [FIRST, STOP]].tolist()
    threads = 1
    if packed.series == 1 and not needs.one_thread_a_series:
        threads = threads_for(stop - first, packed.size, packed.size + columns)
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


def _pieces(segments: int) -> Iterator[range]:
    """The segments of a window, in the pieces between two tests."""
    first = 0
    while first < segments:
        count = max(1, min(segments // _CHECKS, max(first, _LONGEST_UNCHECKED)))
        yield range(first, min(first + count, segments))
        first += count


class Filtered:
    """The filter over the points from ``first`` to ``stop`` of each series, in windows where that is quicker.

    Args:
        start: gives the pairs to start from, for a run with a lane for each series or with windows.
        added: what to add to those.
        lanes: how many series run side by side, if that is settled already.
        innovations: an array to fill. If there is one, ``end`` holds each series' last pair.
    """

    def __init__(
        self,
        packed: Packed,
        first: np.ndarray | int,
        stop: np.ndarray | int,
        columns: int,
        needs: Needs,
        start: Callable[[Run], np.ndarray],
        added: Start,
        lanes: int | None = None,
        tilted: bool = False,
        innovations: np.ndarray = NO_INNOVATIONS,
    ) -> None:
        stretches = series_stretches(packed.series, lanes or lanes_for(packed, columns), first, stop)
        windows = _windows(packed, stretches, columns, needs)
        self._added = added
        self.split = False
        if windows is not None:
            self.run = Run(packed, windows, columns, needs, tilted, split=True)
            self.split = self._filter_windows(start(self.run), innovations)
        if not self.split:
            self.run = Run(packed, stretches, columns, needs, tilted)
            self.end = start(self.run)
            self.run.filter(self.end, self.run.all_segments, added, innovations, keeps_ends=len(innovations) > 0)

    def _filter_windows(self, start: np.ndarray, innovations: np.ndarray) -> bool:
        """Whether every window met its first attempt."""
        run = self.run
        stationary = run.new_pairs()
        run.filter(stationary, range(0), Start(stationary=1.0))
        run.filter(start, range(0), self._added)
        self._stationary_variances = _diagonal(stationary, run.layout.size)
        self.end = run.adopt(start)
        run.filter(self.end, run.all_segments, innovations=innovations, keeps_ends=True)
        pairs = self._handed_over(self.end, backward=False)
        pairs["lanes"][: run.packed.series, ..., 0] = start["lanes"][: run.packed.series, ..., 0]
        for piece in _pieces(run.layout.segments // 2):
            run.filter(pairs, piece, innovations=innovations)
            if self._have_met(pairs, piece.stop, start):
                return True
        return False

    def _deviations(self, segment: int) -> np.ndarray:
        """``(groups, d, lanes)``: the scale of each state before a segment."""
        checkpoints = self.run.history.checkpoints[:, min(segment, self.run.layout.segments - 1)]
        return np.sqrt(np.abs(_diagonal(checkpoints, self.run.layout.size)) + self._stationary_variances)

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
        """Run a linear recursion from zero over all points, and return its last pairs. Going back, these are in lane 0.

        A pair that goes backward has the units of a gradient in the state, and one that goes forward those of a state.
        """
        pairs = self.run.new_pairs()
        sweep(pairs, self.run.all_segments, True)
        if not self.split:
            return pairs
        segments = self.run.layout.segments
        power = 1 if backward else -1
        total = pairs.copy()
        for _ in range(pairs.shape[0] * WIDTH - 1):
            pairs = self._handed_over(pairs, backward)
            handed = self._sizes(pairs, segments if backward else 0, power)
            for piece in _pieces(segments):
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
        """Run the filter's adjoint, and return the gradient in the pairs that it started from."""

        def sweep(pairs: np.ndarray, segments: range, seeded: bool) -> None:
            added = NOTHING_ADDED if self.split else self._added
            run.undo(pairs, segments, added, seeds if seeded else run.no_seeds, gradients)

        run = self.run
        pairs = self.relay(sweep, backward=True)
        if self.split:  # only the first window starts at the start
            pairs["lanes"][..., 1:] = 0.0
            pairs["lanes"][run.packed.series :] = 0.0
            run.undo(pairs, range(0), self._added, run.no_seeds, gradients)
        return pairs

    def by_series(self, values: np.ndarray) -> np.ndarray:
        """``(series, ...)`` from floats ``(groups, ..., lanes)``, added over each series' windows."""
        series = self.run.packed.series
        if not self.split:
            return one_by_one(values, series)
        return values.reshape(series, -1, *values.shape[1:]).sum((1, -1))

    def last_pairs(self) -> np.ndarray:
        """``(series, d + 1, width)``"""
        if not self.split:
            return self.by_series(self.end["lanes"])
        return self.end["lanes"][-self.run.packed.series :, ..., -1].copy()

    def sums(self) -> np.ndarray:
        """``(series, width)``: the rows [Σ log s, … | Σ e z]."""
        sums = self.run.segment_sums["lanes"]
        size = self.run.layout.size
        sums[:, :, 1:size] = 0.0
        return self.by_series(sums.sum(1))


def _diagonal(pairs: np.ndarray, size: int) -> np.ndarray:
    states = np.arange(size)
    return pairs["lanes"][:, states, states]
