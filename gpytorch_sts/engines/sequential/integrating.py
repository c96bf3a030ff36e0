"""``engines.integrate``: the terms of the density, with no array of innovations."""

from functools import partial

import numpy as np
from torch import Tensor

from .. import diffuse, scan
from ..system import Flat, System, Terms
from .autograd import Derivative, Gradients, differentiable
from .filtered import Filtered, Task
from .heads import Head, shortest_head
from .packing import Packed, batched_tensor
from .runs import NOTHING_ADDED, Run, gradient_needs
from .settled import settled_filter
from .starts import first_pairs, start_of, sum_seeds
from .whitening import whiten
from .windows import filter_points


def integrate(system: System, targets: Tensor, flat: Flat | None) -> Terms:
    batch = targets.shape[:-2]
    count = targets.shape[-1]
    packed = Packed(system, batch, targets, drops_hidden=True)
    ends = packed.observed_lengths()
    head = None if flat is None else shortest_head(packed, system, flat, count, ends)
    if head is not None and head.weak.any():  # some flat states cannot be told apart, which takes eigenvectors
        return diffuse.integrate(whiten, system, targets, flat)
    tail = _tail(packed, system, count, ends, head)

    sums = np.zeros((packed.series, packed.size + count))  # rows of [Σ log s, 0, … | Σ e z], where Σ e z starts at d
    rank = np.zeros(packed.series)
    if head is not None:
        sums += head.sums[:, : packed.size + count]
        rank += head.seen.sum(-1)
    if tail is not None:
        sums += tail.sums()[:, : packed.size + count]

    def in_torch(system: System, targets: Tensor) -> Terms:
        return diffuse.integrate(scan.whiten, system, targets, flat)

    results = batched_tensor(sums[:, packed.size :].copy(), batch), batched_tensor(sums[:, 0].copy(), batch)
    derivative = Derivative(packed.learned, partial(_adjoint, head, tail), in_torch, (system, targets))
    squares, logdet = differentiable(results, derivative)
    return Terms(squares, logdet, batched_tensor(rank, batch))


def _tail(packed: Packed, system: System, count: int, ends: np.ndarray, head: Head | None) -> Filtered | None:
    """The filter over the points after the head, if there are any."""
    needs = gradient_needs(packed)
    longest = int(ends.max(initial=0))
    if head is None:
        task = Task(packed, count, needs, partial(first_pairs, system), start_of(system))
        return settled_filter(task, 0, longest) or filter_points(task, 0, ends)
    if head.length >= longest:
        return None
    task = Task(packed, count, needs, partial(Run.adopt, pairs=head.pairs), NOTHING_ADDED)
    firsts = np.minimum(ends, head.length)
    return settled_filter(task, head.length, longest) or filter_points(task, firsts, ends, head.run.layout.lanes)


def _adjoint(head: Head | None, tail: Filtered | None, *of_results: Tensor | None) -> Gradients:
    runs = [part.run for part in (head, tail) if part is not None]
    ledger = runs[-1].new_ledger()
    pairs = None
    if tail is not None:
        pairs = tail.undo(tail.run.no_seeds._replace(sums=sum_seeds(tail.run, *of_results)), ledger.addresses)
    if head is not None:
        pairs = head.run.new_pairs() if pairs is None else head.run.adopt(pairs)
        head.undo(pairs, sum_seeds(head.run, *of_results), ledger.addresses)
    return ledger.totals()
