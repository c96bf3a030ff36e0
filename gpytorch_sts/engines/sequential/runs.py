"""One run of the filter over a stretch of each series, and the way back through it."""

import functools
from typing import NamedTuple

import numpy as np

from .layouts import Layout
from .loops.data import ACCOUNT, Addresses, History, Model, Record, Start
from .loops.filter_adjoint import Seeds, run_filter_adjoint
from .loops.filtering import run_filter
from .machine.arguments import Scratch
from .machine.views import NUMBERS
from .packing import Ledger, Packed

LARGEST_RECORD = 3_400_000
"""Numbers, 27 MB of them. A larger record would need fresh pages in each step, which is as slow as filtering again."""

NO_INNOVATIONS = np.empty((0, 0, 0))
NO_READOUTS = np.empty((0, 0, 0, 0))
NOTHING_ADDED = Start()


@functools.cache
def no_seeds(lanes: int) -> Seeds:
    """Those of a loss that depends on nothing."""
    empty = np.empty((0, 0, 0), NUMBERS[lanes])
    return Seeds(empty, Record(empty[None][:0], empty, empty), np.empty((0, 0), np.int64), NO_READOUTS, NO_READOUTS)


class Needs(NamedTuple):
    """What will be asked of a run after the filter."""

    way_back: bool = False
    """The adjoint or the smoother."""
    record: bool = False
    """The record of every point at once."""
    checkpoints: bool = False
    """The filter's pair before each segment."""
    tape: bool = False
    """The filter's pair at each point."""
    smoother_tape: bool = False
    """The smoother's pair as well."""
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
    ) -> None:
        self.packed = packed
        self.model = Model(packed.pattern, packed.values, packed.rows, packed.observed, tilted, columns, stretches)
        self.layout = layout = Layout.of(packed, stretches, columns)
        self.works = layout.works(packed, needs.tape + needs.smoother_tape)
        self.no_seeds = no_seeds(layout.lanes)
        self.all_segments = range(layout.segments)
        record_size = layout.groups * layout.lanes * layout.segments * layout.segment * layout.width
        recorded = needs.record or (needs.way_back and not needs.tape and record_size <= LARGEST_RECORD)
        checkpointed = needs.checkpoints or needs.tape or (needs.way_back and not recorded)
        shapes = [
            (layout.groups * checkpointed, layout.segments, *layout.pair),
            (layout.groups, layout.segments, layout.width),
        ]
        checkpoints, self.segment_sums = layout.arrays(shapes, zeroed=False)
        self.history = History(checkpoints, layout.record(zeroed=False) if recorded else self.no_seeds.record)

    def works_for(self, segments: range) -> list[Scratch]:
        """Of as many threads as are worth starting for so many segments."""
        if len(self.works) == 1:
            return self.works
        return self.works[: self.layout._replace(segments=len(segments)).threads]

    def new_ledger(self) -> Ledger:
        return Ledger(self.packed, int(self.model.stretches[-1, -1, ACCOUNT]) + 1 if self.layout.groups else 0)

    def new_pairs(self) -> np.ndarray:
        return self.layout.zeros(self.layout.groups, *self.layout.pair)

    def adopt(self, pairs: np.ndarray) -> np.ndarray:
        """Another run's pairs, with the columns that both have. One series fills all lanes, or is the first lane."""
        adopted = self.new_pairs()
        width = min(self.layout.size + self.model.columns, pairs.shape[-1])
        adopted["lanes"][:, :, :width] = pairs["lanes"][: self.layout.groups, :, :width, : self.layout.lanes]
        return adopted

    def filter(
        self,
        pairs: np.ndarray,
        segments: range,
        added: Start = NOTHING_ADDED,
        innovations: np.ndarray = NO_INNOVATIONS,
        keeps_ends: bool = False,
    ) -> None:
        """Add to ``pairs``, and then move them over these segments."""
        arguments = (segments.start, segments.stop, pairs, added, self.history, self.segment_sums)
        run_filter(self.layout.groups, self.works_for(segments), self.model, *arguments, innovations, keeps_ends)

    def undo(self, pairs: np.ndarray, segments: range, added: Start, seeds: Seeds, gradients: Addresses) -> None:
        """The adjoint of ``filter``, which carries the gradient in the filter's pairs back."""
        arguments = (segments.start, segments.stop, pairs, added, self.history, seeds, gradients)
        run_filter_adjoint(self.layout.groups, self.works_for(segments), self.model, *arguments)

    def deviations(self, pairs: np.ndarray) -> np.ndarray:
        """``(groups, d, lanes)``: the scale of each state in the filter's pairs, which hold P − C."""
        return np.sqrt(np.abs(self._diagonal(pairs)) + self._stationary_variances)

    @functools.cached_property
    def _stationary_variances(self) -> np.ndarray | float:
        if not len(self.packed.pattern.stationary):
            return 0.0
        stationary = self.new_pairs()
        self.filter(stationary, range(0), Start(stationary=1.0))
        return self._diagonal(stationary)

    def _diagonal(self, pairs: np.ndarray) -> np.ndarray:
        states = np.arange(self.layout.size)
        return pairs["lanes"][:, states, states]

    def sums(self) -> np.ndarray:
        """``(groups, width, lanes)``: the rows [Σ log s, 0, … | Σ e z] over all segments."""
        sums = self.segment_sums["lanes"][:, : len(self.all_segments)]
        sums[:, :, 1 : self.layout.size] = 0.0
        return sums.sum(1)
