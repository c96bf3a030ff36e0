"""The smoother, in the form of Bryson and Frazier, which inverts nothing.

It carries the pair Y = [N | r] back from the last point. r is the gradient of the log density of all later targets in
the filter's mean, and N is minus its second derivative. So after the filter has observed a point,

    the smoothed mean is M + P r,    and the smoothed covariance is P − P N P.

An observation is undone as in ``undoing.py``, with the direct part [½ h / s | −z]. A prediction is undone by
Y ← [Aᵀ N A | Aᵀ r]. On the way, with [t | c] = Kᵀ Y, each observed point gives its entry of

    Σ⁻¹ y = −z − c,    and of the diagonal of Σ⁻¹, which is 1 / s + Kᵀt,

where Σ is the covariance of the observations. P and M are not stored. Where they are needed, the filter runs that one
segment again from its checkpoint.
"""

from typing import NamedTuple

from ..machine.compiler import Loop, helper, inlined
from ..machine.lanes import where
from ..machine.ranges import down, up
from ..machine.views import Number, View, column, floats, strips
from .advancing import advance
from .algebra import add_multiple, combine, dot, prepare, project, shared, state_part, tidy
from .data import NOISE_SLOT, SERIES, History, Model, Pattern, Record, Work
from .filter_adjoint import locate_readouts
from .filtering import recall
from .staging import BACKWARD, deposit, fetch, read_loading, stage, stage_start
from .undoing import read_record, undo_observation


class Request(NamedTuple):
    """A ``Readout``."""

    positions: View
    """``(series or 1, N)``: the number of the readout at each point, or −1."""
    weights: View
    """``(series or 1, readouts or 1, m, d)``"""
    scores: bool


class Report(NamedTuple):
    """The fields of ``Smoothed``, or the gradients in them. Each has four dimensions, the first two for the place."""

    mean: View
    variance: View
    filtered_mean: View
    filtered_variance: View
    solved: View
    precision: View


@inlined
def has_readout(positions: View, stretches: View, steps: int, work: Work) -> bool:
    """Whether anything is read in the staged segment."""
    for lane in up(len(stretches)):
        of_series = shared(positions, stretches[lane, SERIES])
        points = work.places.points[lane]
        for step in up(steps):
            if points[step] >= 0 and of_series[points[step]] >= 0:
                return True
    return False


@helper
def read_filter(size: int, stretches: View, step: int, part: int, work: Work, request: Request) -> None:
    """Fetch the weights w. Fill ``rows.first`` with wᵀ [P | M], and ``rows.second`` with the spread [P w | 0].

    For scores, the spread is w itself.
    """
    readout = work.readout
    fetch(request.weights, stretches, column(work.places.readouts, 0), part, readout.weights, 0)
    prepare(readout, size, work.stationary)
    project(readout, work.tape[step + 1], work.rows.first)
    state_part(1.0, readout.weights if request.scores else work.rows.first, work.rows.in_state, work.rows.second)


@helper
def _report_readouts(
    size: int, stretches: View, step: int, work: Work, request: Request, report: Report, seeded: float, pair: View
) -> None:
    """With the spread σ, the mean is wᵀM + σᵀr and the variance is σᵀw − σᵀNσ. Scores are σᵀr and σᵀNσ."""
    readouts = column(work.places.readouts, 0)
    filtered = work.rows.first
    spread = work.rows.second
    smoothed = work.rows.third
    for part in up(len(request.weights[0, 0])):
        read_filter(size, stretches, step, part, work, request)
        combine(spread, size, pair, smoothed)
        explained = dot(spread, smoothed, 0, size)
        filtered_variance = seeded * dot(spread, work.readout.weights, 0, size)
        if not request.scores:
            add_multiple(seeded, filtered, smoothed)
        smoothed[0] = explained if request.scores else filtered_variance - explained
        deposit(smoothed, 0, stretches, readouts, part, report.variance)
        deposit(smoothed, size, stretches, readouts, part, report.mean)
        if seeded:
            filtered[0] = filtered_variance
            deposit(filtered, 0, stretches, readouts, part, report.filtered_variance)
            deposit(filtered, size, stretches, readouts, part, report.filtered_mean)


@helper
def _report_solved(size: int, stretches: View, steps: int, work: Work, report: Report) -> None:
    """From the rows [diagonal of Σ⁻¹, … | Σ⁻¹ y], for which the staged gradients of the targets lend their room."""
    rows = floats(work.gradients.targets)
    for lane in up(len(stretches)):
        precision = report.precision[stretches[lane, SERIES]]
        solved = report.solved[stretches[lane, SERIES]]
        points = work.places.points[lane]
        for step in up(steps):
            if points[step] >= 0:
                precision[points[step], 0, 0] += rows[step, 0, lane]
                for j in up(len(solved[0, 0])):
                    solved[points[step], 0, j] += rows[step, size + j, lane]
    for step in up(steps):  # the adjoint adds to this room, and expects zeros
        for strip in up(len(strips(work.gradients.targets)[step])):
            strips(work.gradients.targets)[step, strip] = 0.0


@helper
def undo_point(
    pattern: Pattern, work: Work, step: int, record: Record, seeded: float, later: Number, pair: View, out: View
) -> Number:
    """Carry Y back through one observation, and return Kᵀt. ``later`` is the s of the next observation, or zero."""
    rows = work.rows
    at_point = shared(work.values.points, step)
    if len(work.values.points) > 1:
        read_loading(pattern, at_point, work.stationary, work.loading)
    loading = work.loading.weights
    along = read_record(pattern.size, record, step, pair, rows)
    for strip in up(len(strips(loading))):
        direct = 0.5 * record.precisions[step] * strips(loading)[strip] - strips(rows.errors)[strip]
        strips(rows.direct)[strip] = seeded * direct
    undo_observation(pattern.size, loading, at_point[NOISE_SLOT], record.variances[step], later, along, pair, rows, out)
    return along


@helper
def smooth_steps(
    model: Model,
    group: int,
    steps: int,
    work: Work,
    record: Record,
    request: Request,
    report: Report,
    reads: bool,
    seeded: float,
    tape: View,
) -> None:
    """Carry Y back over the staged segment, along the ``tape`` or in its only place. An empty report is not filled.

    ``reads`` says whether there are readouts to report in this segment.
    """
    pattern = model.pattern
    stretches = model.stretches[group]
    places = work.places
    later_variance = 0.0 * record.variances[0]
    for step in down(steps):
        later = shared(tape, step + 1)
        pair = shared(tape, step)
        points = column(places.points, step)
        if reads and locate_readouts(request.positions, stretches, points, column(places.readouts, 0)):
            _report_readouts(pattern.size, stretches, step, work, request, report, seeded, later)

        along = undo_point(pattern, work, step, record, seeded, later_variance, later, pair)
        observed = places.observed[step] > 0.0
        later_variance = where(observed, record.variances[step], later_variance)
        if len(report.solved):
            solved = work.gradients.targets[step]
            for strip in up(len(strips(solved))):  # the column part of the push is −z − c
                strips(solved)[strip] = where(observed, strips(work.rows.push)[strip], 0.0)
            solved[0] = where(observed, seeded * record.precisions[step] + along, 0.0)

        row = places.step_rows[step]
        if places.moves[row]:
            advance(pair, pattern.transposed, work.values.steps[row], work.room, False)
    if len(report.solved):
        _report_solved(pattern.size, stretches, steps, work, report)


@Loop
def run_smoother(
    group: int,
    work: Work,
    model: Model,
    first: int,
    stop: int,
    pairs: View,
    history: History,
    request: Request,
    report: Report,
    seeded: float,
    checkpoints: View,
) -> None:
    """Carry ``pairs (groups, 1, d + 1, width)`` back from the segment ``stop`` to ``first``, adding to the report.

    Args:
        seeded: 1, or else 0 to add only what the pairs bring with them, and nothing of these points themselves.
        checkpoints: ``(groups, segments, d + 1, width)``, to which Y at the end of each segment is added, or empty.
    """
    size = model.pattern.size
    pair = pairs[group, 0]
    stage_start(model, group, work)
    for segment in down(first, stop):
        if len(checkpoints):
            for i in up(size):
                add_multiple(1.0, pair[i], checkpoints[group, segment, i])
        steps = stage(model, group, segment, BACKWARD, work.places, work.values)
        reads = has_readout(request.positions, model.stretches[group], steps, work)
        record = recall(model.pattern, group, segment, steps, work, history, reads)
        smooth_steps(model, group, steps, work, record, request, report, reads, seeded, pairs[group])
        tidy(size, pair)
