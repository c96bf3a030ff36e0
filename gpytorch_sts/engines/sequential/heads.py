"""The first points of each series under a flat prior.

The filter starts with a column for each flat state. It runs a short *head* of the points that way, until they determine
those states well. It then collapses the columns, and can run the *tail* without them.
"""

import numpy as np

from .. import diffuse
from ..system import Flat, System
from .layouts import COST_OF_A_STEP, lanes_for, one_by_one, series_stretches
from .loops.collapsing import INFORMATION, PIVOT, REACH, VARIANCE, collapse, collapse_adjoint
from .loops.data import Addresses
from .packing import Packed, flat_array
from .runs import Run, gradient_needs
from .starts import first_pairs, in_lanes, start_of

SMALLEST_COLLAPSED = 200_000
"""Entries of the flat columns, over all points. Carrying fewer to the end is quicker than starting a second run."""
_WELL_DETERMINED = 3e4
"""At the collapse, later points may still shrink the variance of a flat state by this factor at most. The tail loses
that much precision, which leaves eleven digits."""
_HEAD_GROWTH = 3
"""A head that proves too short is run again, this many times as long."""


class Head:
    """The filter over the first ``length`` points with the flat columns, and their collapse.

    Args:
        count: of the columns of targets.
        ends: for each series or for all, the point after the last observation.
    """

    def __init__(self, packed: Packed, system: System, flat: Flat, count: int, ends: np.ndarray, length: int) -> None:
        self.length = length
        self.ends = ends
        self.added = start_of(system)
        is_flat = np.zeros(system.size, bool)
        is_flat[flat.states] = True
        flat_states = np.flatnonzero(is_flat[packed.states])  # numbered among those that can reach an observation
        kept = np.searchsorted(flat.states, packed.states[flat_states])
        columns = count + len(flat_states)
        stretches = series_stretches(packed.series, lanes_for(packed, columns), 0, np.minimum(ends, length))
        self.run = run = Run(packed, stretches, columns, gradient_needs(packed)._replace(record=True))

        self.pairs = first_pairs(system, run)
        flat_columns = packed.size + count + np.arange(len(flat_states))
        self.pairs["lanes"][:, flat_states, flat_columns] = in_lanes(flat.sizes, 1, run)[:, kept]
        run.filter(self.pairs, run.all_segments, self.added)
        self._collapse(len(flat_states))

        self.seen = self.summary[:, INFORMATION] > diffuse.UNSEEN
        self.weak = self.seen & (self.summary[:, PIVOT] <= diffuse.WEAK * self.summary[:, INFORMATION])
        log_sizes = np.log(flat_array(flat.sizes, packed.batch, 1)[:, kept])
        self.sums[:, 0] -= 2 * (log_sizes * self.seen).sum(-1)  # the information is on states in units of their sizes

    def _collapse(self, flat_count: int) -> None:
        run = self.run
        groups = run.layout.groups
        width = run.layout.width
        shapes = [(groups, flat_count, width), (groups, 4, flat_count), (groups, width)]
        self.solutions, summaries, sums = run.layout.arrays(shapes)
        outputs = (self.pairs, self.solutions, summaries, sums)
        collapse(groups, run.works, run.model, run.history.record, diffuse.UNSEEN, diffuse.WEAK, *outputs)
        sums["lanes"][:, 0] += run.segment_sums["lanes"][:, :, 0].sum(1)
        self.sums = one_by_one(sums["lanes"], run.packed.series)
        self.summary = one_by_one(summaries["lanes"], run.packed.series)

    @property
    def is_long_enough(self) -> bool:
        """Whether each series has ended, or has failed, or determines well all the states that it may yet see."""
        reach = self.summary[:, REACH]
        open_states = np.where(self.seen, self.summary[:, VARIANCE] * reach > _WELL_DETERMINED, reach > 0)
        goes_on = (self.ends > self.length) & ~np.isnan(self.sums[:, 0])
        return not ((open_states | self.weak).any(-1) & goes_on).any()

    def undo(self, pairs: np.ndarray, sums: np.ndarray, gradients: Addresses) -> None:
        """Carry the gradient in the collapsed ``pairs`` back to the start. ``sums`` is as in ``Seeds``."""
        run = self.run
        layout = run.layout
        record = layout.record(zeroed=True)
        mixing = layout.zeros(len(run.works), run.model.columns, layout.width)
        collapse_adjoint(
            layout.groups, run.works, run.model, run.history.record, self.solutions, sums, pairs, mixing, record
        )
        sums["lanes"][:, 0] = 0.0  # the seeds of the squares are in the record now
        run.undo(pairs, run.all_segments, self.added, run.no_seeds._replace(sums=sums, record=record), gradients)


def shortest_head(packed: Packed, system: System, flat: Flat, count: int, ends: np.ndarray) -> Head:
    longest = int(ends.max(initial=0))
    length = 5 * len(flat.states) // 4 + 4  # a quarter more than the fewest that could do, and a few for gaps
    if packed.series * longest * (packed.size * len(flat.states) + COST_OF_A_STEP) < SMALLEST_COLLAPSED:
        length = longest
    while True:
        head = Head(packed, system, flat, count, ends, longest if 2 * length > longest else length)
        if head.is_long_enough:
            return head
        length *= _HEAD_GROWTH
