"""``Engine.smooth``: the state given all observations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .. import scan
from ..system import Readout, Smoothed, System
from .autograd import Derivative, Gradients, differentiable
from .filtered import Filtered, Task
from .layouts import lanes_for, series_stretches
from .loops.filter_adjoint import Seeds
from .loops.smoother_adjoint import run_smoother_adjoint
from .loops.smoothing import Report, Request, run_smoother
from .packing import Packed, batched_tensor, flat_array
from .runs import NO_READOUTS, Needs
from .starts import first_pairs, start_of
from .windows import filter_points

_NOTHING = Report(*[NO_READOUTS] * len(Report._fields))


def _task(system: System, packed: Packed, columns: int, needs: Needs) -> Task:
    return Task(packed, columns, needs, partial(first_pairs, system), start_of(system), tilted=True)


def _request(readout: Readout, packed: Packed) -> Request:
    points = flat_array(readout.points, packed.batch, 1, np.int64)
    positions = np.full((len(points), packed.points), -1)
    np.put_along_axis(positions, points, np.arange(points.shape[-1]), -1)
    return Request(positions, flat_array(readout.weights, packed.batch, 3), readout.scores)


def _report_shapes(packed: Packed, readout: Readout, columns: int) -> list[tuple[int, ...]]:
    read = (packed.series, readout.points.shape[-1], readout.weights.shape[-2])
    every_point = (packed.series, packed.points, 1)
    return [(*read, columns), (*read, 1), (*read, columns), (*read, 1), (*every_point, columns), (*every_point, 1)]


def _as_smoothed(report: Report, batch: torch.Size) -> Smoothed:
    return Smoothed(
        mean=batched_tensor(report.mean, batch),
        variance=batched_tensor(report.variance[..., 0], batch),
        filtered_mean=batched_tensor(report.filtered_mean, batch),
        filtered_variance=batched_tensor(report.filtered_variance[..., 0], batch),
        solved=batched_tensor(report.solved[:, :, 0], batch),
        precision=batched_tensor(report.precision[:, :, 0, 0], batch),
    )


def _mark_failures(filtered: Filtered, precision: np.ndarray) -> None:
    """A series whose covariance is not positive definite has NaN as its first ``precision``."""
    precision[np.isnan(filtered.sums()[:, 0]), :1] = np.nan


class _Smoother:
    """One run of the filter and the smoother."""

    def __init__(self, system: System, targets: Tensor, readout: Readout) -> None:
        columns = targets.shape[-1]
        self.packed = packed = Packed(system, targets.shape[:-2], targets)
        self.learns_weights = readout.weights.requires_grad and torch.is_grad_enabled()
        self.learned = [*packed.learned, *[readout.weights] * self.learns_weights]
        self.request = _request(readout, packed)
        self.shapes = _report_shapes(packed, readout, columns)
        needs = Needs(True, tape=True, smoother_tape=bool(self.learned), one_thread_a_series=self.learns_weights)
        self.filtered = filter_points(_task(system, packed, columns, needs), 0, packed.points)
        layout = self.filtered.run.layout
        self.checkpoints = layout.zeros(layout.groups * bool(self.learned), layout.segments, *layout.pair)

    def report(self) -> Report:
        run = self.filtered.run
        report = Report(*map(np.zeros, self.shapes))

        def sweep(pairs: np.ndarray, segments: range, seeded: bool) -> None:
            outputs = (self.request, report, float(seeded), self.checkpoints)
            arguments = (segments.start, segments.stop, pairs[:, None], run.history, *outputs)
            run_smoother(run.layout.groups, run.works_for(segments), run.model, *arguments)

        self.filtered.relay(sweep, backward=True)
        _mark_failures(self.filtered, report.precision)
        return report

    def adjoint(self, *of_results: Tensor | None) -> Gradients:
        run = self.filtered.run
        layout = run.layout
        ledger = run.new_ledger()
        addresses = ledger.addresses
        loss = Report(*map(_as_field, of_results, self.shapes))
        of_weights = np.zeros((self.packed.series * self.learns_weights, *self.request.weights.shape[1:]))
        of_readouts = np.zeros((*self.shapes[0][:3], layout.size + run.model.columns))
        record = layout.record(zeroed=True)
        seeds = Seeds(run.no_seeds.sums, record, self.request.positions, self.request.weights, of_readouts)

        def sweep(pairs: np.ndarray, segments: range, seeded: bool) -> None:
            inputs = (run.history, self.checkpoints, self.request, loss if seeded else _NOTHING, _NOTHING)
            arguments = (segments.start, segments.stop, pairs, *inputs, seeds, of_weights, addresses)
            run_smoother_adjoint(layout.groups, run.works_for(segments), run.model, *arguments)

        self.filtered.relay(sweep, backward=False)
        self.filtered.undo(seeds, addresses)
        gradients = ledger.totals()
        return [*gradients, batched_tensor(of_weights, self.packed.batch)] if self.learns_weights else gradients


def _as_field(gradient: Tensor | None, shape: tuple[int, ...]) -> np.ndarray:
    return NO_READOUTS if gradient is None else np.ascontiguousarray(gradient.numpy(force=True)).reshape(shape)


def smooth(system: System, targets: Tensor, readout: Readout) -> Smoothed:
    def in_torch(system: System, targets: Tensor, weights: Tensor) -> Smoothed:
        return scan.smooth(system, targets, readout._replace(weights=weights))

    smoother = _Smoother(system, targets, readout)
    results = _as_smoothed(smoother.report(), targets.shape[:-2])
    derivative = Derivative(smoother.learned, smoother.adjoint, in_torch, (system, targets, readout.weights))
    return Smoothed(*differentiable(results, derivative))


def smooth_in_pieces(
    system: System, targets: Tensor, readout: Readout, length: int
) -> Iterator[tuple[slice, Smoothed]]:
    """One pass back from the last point, which pauses to hand over what it has read. All series share the points."""
    columns = targets.shape[-1]
    packed = Packed(system, targets.shape[:-2], targets)
    stretches = series_stretches(packed.series, lanes_for(packed, columns), 0, packed.points)
    filtered = Filtered(_task(system, packed, columns, Needs(way_back=True, tape=True)), stretches)
    run = filtered.run
    solved, precision = map(np.zeros, _report_shapes(packed, readout, columns)[-2:])
    _mark_failures(filtered, precision)
    positions = _request(readout, packed).positions
    points = readout.points.numpy()
    pairs = run.new_pairs()[:, None]
    no_checkpoints = run.layout.zeros(0, 0, 0, 0)

    stop = len(points)
    later_segment = run.layout.segments
    while stop > 0:  # a piece starts with a segment
        segment = int(points[max(0, stop - length)]) // run.layout.segment
        piece = slice(int(np.searchsorted(points, segment * run.layout.segment)), stop)
        part = readout.part(piece)
        of_piece = slice(segment * run.layout.segment, later_segment * run.layout.segment)
        positions[:, of_piece] -= piece.start * (positions[:, of_piece] >= 0)
        request = Request(positions, flat_array(part.weights, packed.batch, 3), readout.scores)
        report = Report(*[*map(np.zeros, _report_shapes(packed, part, columns)[:4]), solved, precision])
        arguments = (segment, later_segment, pairs, run.history, request, report, 1.0, no_checkpoints)
        run_smoother(run.layout.groups, run.works, run.model, *arguments)
        yield piece, _as_smoothed(report, packed.batch)
        stop = piece.start
        later_segment = segment
