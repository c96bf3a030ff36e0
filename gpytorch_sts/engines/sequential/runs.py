"""One run of the filter over a stretch of each series, and the way back through it."""

from typing import NamedTuple

import numpy as np

from .layouts import Layout
from .loops.data import ACCOUNT, Addresses, History, Model
from .loops.filter_adjoint import Seeds, add_start_adjoint, run_filter_adjoint
from .loops.filtering import add_start, run_filter
from .packing import Ledger, Packed

_LARGEST_RECORD = 2**21
"""Numbers, 16 MB of them. A larger record would leave the cache, and it is as quick to filter each segment again."""

NO_INNOVATIONS = np.empty((0, 0, 0))
NO_READOUTS = np.empty((0, 0, 0, 0))
_NO_POSITIONS = np.empty((0, 0), np.int64)


class Needs(NamedTuple):
    """What will be asked of a run after the filter."""

    way_back: bool = False
    """The adjoint or the smoother."""
    record: bool = False
    """The record of every point at once."""
    tape: bool = False
    """The filter's pair at each point."""
    one_thread_a_series: bool = False
    """Something is added up over each series that the ledger does not hold."""


def gradient_needs(packed: Packed) -> Needs:
    """What the filter's adjoint needs, if anything is learned."""
    taped = len(packed.pattern.learned_transition) + len(packed.pattern.learned_loading) > 0
    return Needs(way_back=bool(packed.learned), tape=taped)


class Run:
    """The arrays of one run. Pairs go in and out as ``(groups, d + 1, width)``, in the run's own layout.

    Args:
        stretches: see ``Model``.
        columns: of means. Those after the targets' have no data.
    """

    def __init__(
        self,
        packed: Packed,
        stretches: np.ndarray,
        columns: int,
        needs: Needs,
        tilted: bool = False,
        split: bool = False,
    ) -> None:
        self.packed = packed
        self.model = Model(packed.pattern, packed.values, packed.rows, packed.observed, tilted, columns, stretches)
        self.layout = layout = Layout.of(packed, stretches, columns)
        self.works = [layout.work(packed, needs.tape) for _ in range(layout.threads)]
        record_size = layout.groups * layout.lanes * layout.segments * layout.segment * layout.width
        recorded = needs.record or (needs.way_back and not needs.tape and record_size <= _LARGEST_RECORD)
        checkpointed = split or needs.tape or (needs.way_back and not recorded)
        shapes = [
            (layout.groups * checkpointed, layout.segments, *layout.pair),
            (layout.groups, layout.segments, layout.width),
        ]
        checkpoints, self.segment_sums = layout.arrays(shapes, zeroed=False)
        self.history = History(checkpoints, layout.record(recorded, zeroed=False))

    def new_ledger(self) -> Ledger:
        return Ledger(self.packed, int(self.model.stretches[..., ACCOUNT].max(initial=-1)) + 1)

    def new_pairs(self) -> np.ndarray:
        return self.layout.zeros(self.layout.groups, *self.layout.pair)

    def adopt(self, pairs: np.ndarray) -> np.ndarray:
        """Another run's pairs, with the columns that both have. One series fills all lanes, or is the first lane."""
        adopted = self.new_pairs()
        width = min(self.layout.size + self.model.columns, pairs.shape[-1])
        adopted["lanes"][:, :, :width] = pairs["lanes"][: self.layout.groups, :, :width, : self.layout.lanes]
        return adopted

    def add_start(self, pairs: np.ndarray, initial: float, stationary: float) -> None:
        """Add these multiples of the blocks' initial covariance, and of the covariance of the stationary ones."""
        add_start(self.layout.groups, self.works, self.model, initial, stationary, pairs)

    def add_start_adjoint(self, pairs: np.ndarray, initial: float, stationary: float, gradients: Addresses) -> None:
        add_start_adjoint(self.layout.groups, self.works, self.model, initial, stationary, pairs, gradients)

    def filter(
        self, pairs: np.ndarray, segments: range, innovations: np.ndarray = NO_INNOVATIONS, keeps_ends: bool = False
    ) -> None:
        """Move ``pairs`` over these segments."""
        outputs = (self.history, self.segment_sums, innovations, keeps_ends)
        run_filter(self.layout.groups, self.works, self.model, segments.start, segments.stop, pairs, *outputs)

    def no_seeds(self) -> Seeds:
        layout = self.layout
        nothing = layout.record(False, zeroed=False)
        return Seeds(nothing.variances, nothing, _NO_POSITIONS, NO_READOUTS, NO_READOUTS)

    def undo(self, pairs: np.ndarray, segments: range, seeds: Seeds, gradients: Addresses) -> None:
        """Carry the gradient in the filter's pairs back over these segments."""
        arguments = (segments.start, segments.stop, pairs, self.history, seeds, gradients)
        run_filter_adjoint(self.layout.groups, self.works, self.model, *arguments)

    @property
    def all_segments(self) -> range:
        return range(self.layout.segments)
