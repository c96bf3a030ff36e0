"""The compiled smoother (Bryson and Frazier's form, which inverts nothing) and the sampler's recursion."""

import math
from typing import NamedTuple

from .algebra import (
    Array,
    add_symmetric,
    advance,
    clear,
    combine,
    copy,
    dot,
    multiply,
    position,
    read_loading,
    section,
    tidy,
)
from .compiler import helper, over_series
from .filtering import begin, run
from .packing import LOADING, TRANSITION, TRANSPOSED, Layout
from .series import DIRECT, PUSH, ROW, SEGMENT, H, Series, select
from .undo import undo_update


class Report(NamedTuple):
    """A ``Readout``, then the fields of ``Smoothed``. The leading batch dimension goes in ``_select``."""

    points: Array
    weights: Array
    mean: Array
    variance: Array
    filtered_mean: Array
    filtered_variance: Array
    solved: Array
    precision: Array


@helper
def _select(batch: Report, b: int) -> Report:
    return Report(
        batch.points[b % len(batch.points)],
        batch.weights[b % len(batch.weights)],
        batch.mean[b],
        batch.variance[b],
        batch.filtered_mean[b],
        batch.filtered_variance[b],
        batch.solved[b],
        batch.precision[b],
    )


@helper
def _read_filtered(
    layout: Layout, report: Report, at: int, scores: bool, work: Array, out: Array, spreads: Array
) -> None:
    """Report the filtered state at one point, and keep ``weights P`` for the way back."""
    weights = report.weights[at % len(report.weights)]
    for m in range(len(weights)):
        combine(weights, m, layout.size, work[0], out, 0)
        combine(weights, m, layout.size, work[2], out, 1)
        variance = 0.0
        for i in range(layout.size):
            spreads[m, i] = weights[m, i] if scores else out[0, i] + out[1, i]
            variance += spreads[m, i] * weights[m, i]
        report.filtered_variance[at, m] = variance
        for c in range(report.mean.shape[2]):
            report.filtered_mean[at, m, c] = out[0, layout.width + c]


@helper
def _backward(
    layout: Layout, series: Series, report: Report, scores: bool, work: Array, vectors: Array, spreads: Array
) -> None:
    """Carry ``[N | r]``, the curvature and the score of the later data in the state, from the last point back."""
    size, width, columns = layout.size, layout.width, series.targets.shape[1]
    before, after = work[0], work[1]
    at, later = len(report.points) - 1, 0.0
    for n in range(len(series.rows) - 1, -1, -1):
        if at >= 0 and report.points[at] == n:
            spread = spreads[at]
            for m in range(len(spread)):
                combine(spread, m, size, after, vectors, ROW)
                gained = dot(spread, m, vectors, ROW, 0, width)
                report.variance[at, m] = gained if scores else report.filtered_variance[at, m] - gained
                for c in range(columns):
                    base = 0.0 if scores else report.filtered_mean[at, m, c]
                    report.mean[at, m, c] = base + vectors[ROW, width + c]
            at -= 1
        read_loading(layout, series.values, n, vectors, H)
        if series.observed[n]:
            inverse = 1.0 / series.deviations[n]
            combine(series.gains, n, size, after, vectors, ROW)
            report.precision[n] = inverse * inverse + dot(series.gains, n, vectors, ROW, 0, width)
            for i in range(size):
                vectors[DIRECT, i] = 0.5 * inverse * inverse * vectors[H, i]
            for c in range(columns):
                vectors[DIRECT, width + c] = series.innovations[n, c] * inverse
                report.solved[n, c] = vectors[DIRECT, width + c] - vectors[ROW, width + c]
            undo_update(layout, series, n, later, after, before, vectors)
            later = series.deviations[n]
        else:
            for i in range(size):
                vectors[PUSH, i] = 0.0
            for c in range(columns):
                vectors[PUSH, width + c] = series.targets[n, c]
            add_symmetric(size, after, vectors, H, PUSH, before)
        advance(layout, series.values, TRANSPOSED, series.rows[n], before, after)
        if n % SEGMENT == 0:
            tidy(size, after)


@over_series
def smoother(
    first: int,
    stop: int,
    work: Array,
    rows: Array,
    tape: Array,
    spreads: Array,
    layout: Layout,
    batch: Series,
    resumed: bool,
    states: Array,
    reports: Report,
    scores: bool,
) -> None:
    """Fill ``reports``. A series whose covariance is not positive definite gets NaN as its first ``precision``."""
    for b in range(first, stop):
        clear(work)
        clear(rows)
        series, report, vectors, out = select(batch, b), _select(reports, b), rows[0], rows[1]
        copy(states[b], work[0])
        begin(layout, series.values, resumed, work[0], work[2])
        done, logdet = 0, 0.0
        for at in range(len(report.points) + 1):
            end = report.points[at] + 1 if at < len(report.points) else len(series.rows)
            logdet += run(layout, series, done, end, work, vectors, tape)
            if at < len(report.points):
                _read_filtered(layout, report, at, scores, work, out, spreads[at])
            done = end
        clear(work)
        clear(rows)
        _backward(layout, series, report, scores, work, vectors, spreads)
        if math.isnan(logdet):
            report.precision[0] = math.nan


@over_series
def propagator(
    first: int, stop: int, work: Array, layout: Layout, values: Array, rows: Array, shocks: Array, out: Array
) -> None:
    """Add ``h · z`` to ``out`` for ``z ← A z + shocks``."""
    columns, full = shocks.shape[3], work.shape[2]
    for b in range(first, stop):
        clear(work)
        state, ahead, own = work[0], work[1], values[b]
        for n in range(shocks.shape[1]):
            multiply(layout, own, TRANSITION, rows[b % len(rows), n], state, ahead, 0, full)
            for i in range(layout.size):
                for c in range(columns):
                    state[i, c] = ahead[i, c] + shocks[b, n, i, c]
            for entry in section(layout, LOADING):
                for c in range(columns):
                    out[b, n, c] += own[position(layout, entry, n)] * state[layout.entries[entry, 1], c]
