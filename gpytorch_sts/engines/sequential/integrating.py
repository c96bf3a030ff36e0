"""``engines.integrate``: the terms of the density, with no array of innovations.

Under a flat prior, the filter starts with a column for each flat state. It runs a short *head* of the points that way,
until they determine those states well. It then collapses the columns, and runs the *tail* without them.
"""

from functools import partial

import numpy as np
from torch import Tensor

from .. import diffuse, scan
from ..system import Flat, System, Terms
from .autograd import Derivative, Gradients, differentiable
from .layouts import COST_OF_A_STEP, lanes_for, one_by_one, series_stretches
from .loops.collapsing import INFORMATION, PIVOT, REACH, VARIANCE, collapse, collapse_adjoint
from .loops.data import Addresses
from .packing import Packed, batched_tensor, flat_array
from .runs import NOTHING_ADDED, Run, gradient_needs
from .starts import first_pairs, in_lanes, start_of, sum_seeds
from .whitening import whiten
from .windows import Filtered

SMALLEST_COLLAPSED = 200_000
"""Entries of the flat columns, over all points. Carrying fewer to the end is quicker than starting a second run."""
_WELL_DETERMINED = 300.0
"""The largest variance of a flat state at the collapse, in its ordinary size. The tail loses that much precision."""
_HEAD_GROWTH = 3
"""A head that proves too short is run again, this many times as long."""


class _Head:
    """The filter over the first ``length`` points with the flat columns, and their collapse."""

    def __init__(self, packed: Packed, system: System, flat: Flat, count: int, ends: np.ndarray, length: int) -> None:
        self.length = length
        self.ends = ends
        has_state = np.zeros(system.size, bool)
        has_state[flat.states] = True
        flat_states = np.flatnonzero(has_state[packed.states])
        self.kept = np.searchsorted(flat.states, packed.states[flat_states])
        """Which of the flat states can reach an observation."""
        columns = count + len(flat_states)
        stretches = series_stretches(packed.series, lanes_for(packed, columns), 0, np.minimum(ends, length))
        self.run = run = Run(packed, stretches, columns, gradient_needs(packed)._replace(record=True))
        self.pairs = first_pairs(system, run)
        flat_columns = packed.size + count + np.arange(len(flat_states))
        self.pairs["lanes"][:, flat_states, flat_columns] = in_lanes(flat.sizes, 1, run)[:, self.kept]
        self.added = start_of(system)
        run.filter(self.pairs, run.all_segments, self.added)

        layout = run.layout
        shapes = [
            (layout.groups, len(flat_states), layout.width),
            (layout.groups, 4, len(flat_states)),
            (layout.groups, layout.width),
        ]
        self.solutions, summaries, sums = layout.arrays(shapes)
        outputs = (self.pairs, self.solutions, summaries, sums)
        collapse(layout.groups, run.works, run.model, run.history.record, diffuse.UNSEEN, diffuse.WEAK, *outputs)
        sums["lanes"][:, 0] += run.segment_sums["lanes"][:, :, 0].sum(1)
        self.sums = one_by_one(sums["lanes"], packed.series)
        self.summary = one_by_one(summaries["lanes"], packed.series)
        self.seen = self.summary[:, INFORMATION] > diffuse.UNSEEN
        self.weak = self.seen & (self.summary[:, PIVOT] <= diffuse.WEAK * self.summary[:, INFORMATION])

    @property
    def is_long_enough(self) -> bool:
        """Whether each series has ended, or has failed, or determines well all the states that it may yet see."""
        open_states = np.where(self.seen, self.summary[:, VARIANCE] > _WELL_DETERMINED, self.summary[:, REACH] > 0)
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


def _shortest_head(packed: Packed, system: System, flat: Flat, count: int, ends: np.ndarray) -> _Head:
    longest = int(ends.max(initial=0))
    length = 2 * len(flat.states) + 4  # twice the fewest that could do, and a few for gaps
    if packed.series * longest * (packed.size * len(flat.states) + COST_OF_A_STEP) < SMALLEST_COLLAPSED:
        length = longest
    while True:
        head = _Head(packed, system, flat, count, ends, longest if 2 * length > longest else length)
        if head.is_long_enough:
            return head
        length *= _HEAD_GROWTH


def integrate(system: System, targets: Tensor, flat: Flat | None) -> Terms:
    batch = targets.shape[:-2]
    count = targets.shape[-1]
    packed = Packed(system, batch, targets, drops_hidden=True)
    ends = packed.observed_lengths()
    needs = gradient_needs(packed)
    columns = slice(packed.size, packed.size + count)
    head = None
    tail = None
    rank = np.zeros(packed.series)
    if flat is None:
        tail = Filtered(packed, 0, ends, count, needs, partial(first_pairs, system), start_of(system))
        sums = tail.sums()
    else:
        head = _shortest_head(packed, system, flat, count, ends)
        if head.weak.any():  # some flat states cannot be told apart, which takes an eigendecomposition
            return diffuse.integrate(whiten, system, targets, flat)
        rank = head.seen.sum(-1, dtype=np.float64)
        sums = head.sums[:, : columns.stop]
        sums[:, 0] -= 2 * (np.log(flat_array(flat.sizes, batch, 1)[:, head.kept]) * head.seen).sum(-1)
        if head.length < ends.max(initial=0):
            start = partial(Run.adopt, pairs=head.pairs)
            first = np.minimum(ends, head.length)
            tail = Filtered(packed, first, ends, count, needs, start, NOTHING_ADDED, head.run.layout.lanes)
            sums += tail.sums()[:, : columns.stop]

    def in_torch(system: System, targets: Tensor) -> Terms:
        return diffuse.integrate(scan.whiten, system, targets, flat)

    results = batched_tensor(sums[:, columns].copy(), batch), batched_tensor(sums[:, 0].copy(), batch)
    derivative = Derivative(packed.learned, partial(_adjoint, head, tail), in_torch, (system, targets))
    squares, logdet = differentiable(results, derivative)
    return Terms(squares, logdet, batched_tensor(rank, batch))


def _adjoint(head: _Head | None, tail: Filtered | None, *of_results: Tensor | None) -> Gradients:
    runs = [part.run for part in (head, tail) if part is not None]
    ledger = runs[-1].new_ledger()
    pairs = None
    if tail is not None:
        pairs = tail.undo(tail.run.no_seeds._replace(sums=sum_seeds(tail.run, *of_results)), ledger.addresses)
    if head is not None:
        pairs = head.run.new_pairs() if pairs is None else head.run.adopt(pairs)
        head.undo(pairs, sum_seeds(head.run, *of_results), ledger.addresses)
    return ledger.totals()
