"""The Kalman filter.

It carries the pair [P − C | M]. P is the covariance of the state, and M holds its mean for each column of targets.
C is the covariance of the stationary blocks. Their Q is C − A C Aᵀ, so P − C moves with A alone, and that Q is never
needed. Each point takes two steps:

    predict:    P ← A P Aᵀ + Q,   M ← A M

    observe:    [u | e] = [P h | Mᵀh − y]       the covariance of the state with the signal, and the errors
                s = hᵀu + noise                 the variance of an error
                [K | z] = [u | e] / s           the gain, and the errors over their variance
                [P | M] ← [P | M] − u [K | z]ᵀ

A point that is not observed has K = 0 and z = −y. That changes nothing if y is zero, and is the tilt of
``Engine.smooth`` if it is not. The density of the targets needs only Σ e z and Σ log s.
"""

import math

from ..machine.compiler import Loop, helper, inlined
from ..machine.lanes import anywhere, where
from ..machine.ranges import up
from ..machine.views import Number, View, floats, strip_of, strips
from .advancing import advance
from .algebra import add_entries, add_multiple, add_symmetric, copy, dot, project, shared, state_part, tidy
from .data import FIRST, NOISE_SLOT, SERIES, STOP, Functional, History, Model, Pattern, Record, Rows, Start, Work
from .staging import FORWARD, read_loading, stage, stage_start

CANCELS = 1e4
"""An observation with s over this many times its noise cancels four digits of P, which are then restored."""
JUMP = 100.0
"""An s of this many times that of its neighbour marks the end of a long gap."""
_VANISHED = 1e-15
"""Without noise, an s below this share of the one before is only rounding: the point was already known exactly."""
_LARGE_PRODUCT = 1e100
"""Variances are multiplied, to save logarithms, until the product is this far from 1. Then it might soon overflow."""


@helper
def _restore_digits(size: int, loading: Functional, noise: Number, gain: View, rows: Rows, pair: View) -> None:
    """Remove the rounding that an observation leaves in P when it cancels most of it. This is Joseph's form.

    The new P must have P h = noise × K. If the shortfall is x, then adding K qᵀ + q Kᵀ with q = x − ½ (hᵀx) K makes
    it up, since hᵀK is very nearly 1.
    """
    shortfall = rows.second
    project(loading, pair, shortfall)
    state_part(-1.0, shortfall, rows.in_state, shortfall)
    add_multiple(noise, gain, shortfall)
    add_multiple(-0.5 * dot(loading.weights, shortfall, 0, size), gain, shortfall)
    add_symmetric(size, pair, gain, shortfall, pair)


@helper
def filter_steps(pattern: Pattern, work: Work, first: int, stop: int, tape: View, record: Record) -> None:
    """Filter some steps of the staged segment. The pair moves along the ``tape``, or stays in its only place."""
    size = pattern.size
    places = work.places
    loading = work.loading
    projected = work.rows.first
    scaled = work.rows.push
    previous_variance = 0.0
    for step in up(first, stop):
        pair = shared(tape, step + 1)
        if len(tape) > 1:
            copy(size, tape[step], pair)
        row = places.step_rows[step]
        if places.moves[row]:
            advance(pair, pattern.transition, work.values.steps[row], work.room, False)
            add_entries(pattern.shock, 1.0, work.values.steps[row], pair)

        at_point = shared(work.values.points, step)
        if len(work.values.points) > 1:
            read_loading(pattern, at_point, work.stationary, loading)
        noise = at_point[NOISE_SLOT]
        observed = places.observed[step] > 0.0
        project(loading, pair, projected)
        variance = where(observed, noise + dot(loading.weights, projected, 0, size), 0.0)
        precision = where(observed, 1.0 / variance, 0.0)
        for strip in up(len(strips(scaled))):
            target = strips(work.values.targets)[step, strip]
            entries = strips(projected)[strip]
            weighted = where(observed, precision * (entries - target), -target)
            strips(scaled)[strip] = weighted
            strips(record.rows)[step, strip] = where(strips(work.rows.in_state)[strip] > 0.0, entries, weighted)
        record.variances[step] = variance
        record.precisions[step] = precision

        for i in up(size):
            add_multiple(-projected[i], scaled, pair[i])

        if anywhere(variance > CANCELS * noise):
            if anywhere(variance > JUMP * previous_variance):
                tidy(size, pair)  # the rounding of the huge P before is not symmetric
            state_part(1.0, scaled, work.rows.in_state, scaled)
            _restore_digits(size, loading, noise, scaled, work.rows, pair)
        previous_variance = where(observed, variance, previous_variance)


@inlined
def _add_up(size: int, steps: int, points: View, record: Record, last_variance: View, sums: View) -> None:
    """Make ``sums`` the row [Σ log s, … | Σ e z] of a segment. The first is NaN if a variance is not positive."""
    for strip in up(strip_of(sums, size), len(strips(sums))):
        squares = 0.0
        for step in up(steps):
            scaled = strips(record.rows)[step, strip]
            squares += record.variances[step] * scaled * scaled
        strips(sums)[strip] = squares

    logdet = 0.0
    product = 1.0
    previous = last_variance[0]
    for step in up(steps):
        variance = record.variances[step]
        observed = (variance != 0.0) | (record.precisions[step] != 0.0)
        least = where(shared(points, step)[NOISE_SLOT] == 0.0, _VANISHED * previous, 0.0)
        product *= where(observed, where((variance > least) & (variance < math.inf), variance, math.nan), 1.0)
        previous = where(observed, variance, previous)
        if anywhere((product > _LARGE_PRODUCT) | (product < 1.0 / _LARGE_PRODUCT)):
            logdet += math.log(product)
            product = 1.0
    sums[0] = logdet + math.log(product)
    last_variance[0] = previous


@inlined
def _write_innovations(size: int, steps: int, stretches: View, points: View, record: Record, out: View) -> None:
    """The innovations are −e / √s, which is −z √s."""
    for lane in up(len(stretches)):
        for step in up(steps):
            if points[lane, step] >= 0:
                innovations = out[stretches[lane, SERIES], points[lane, step]]
                deviation = math.sqrt(floats(record.variances)[step, lane])
                for j in up(len(innovations)):
                    innovations[j] = -deviation * floats(record.rows)[step, size + j, lane]


@inlined
def record_of(record: Record, group: int, segment: int) -> Record:
    """One segment of a record of everything."""
    return Record(record.rows[group, segment], record.variances[group, segment], record.precisions[group, segment])


@inlined
def _keep_ended_lanes(stretches: View, done: int, pair: View, out: View) -> int:
    """Copy the pair of the lanes that have just ``done`` steps, and return when the next lane will end."""
    next_end = 2**62
    for lane in up(len(stretches)):
        steps = stretches[lane, STOP] - stretches[lane, FIRST]
        if steps > done:
            next_end = min(next_end, steps)
        if steps == done:
            for i in up(len(pair)):
                for j in up(len(pair[i])):
                    floats(out)[i, j, lane] = floats(pair)[i, j, lane]
    return next_end


@Loop
def run_filter(
    group: int,
    work: Work,
    model: Model,
    first: int,
    stop: int,
    states: View,
    added: Start,
    history: History,
    sums: View,
    innovations: View,
    keeps_ends: bool,
) -> None:
    """Filter the segments from ``first`` to ``stop``.

    Args:
        states: ``(groups, d + 1, width)``: the pairs to start from, which are replaced by those reached.
        added: what to add to them first.
        sums: ``(groups, segments, width)``: receives what ``_add_up`` gives for each segment.
        innovations: ``(series, N, columns)`` to fill, or empty.
        keeps_ends: stop each lane's pair at the end of its own stretch. Otherwise it is lost in the shorter lanes.
    """
    size = model.pattern.size
    stretches = model.stretches[group]
    pair = work.state[0]
    stage_start(model, group, work)
    add_entries(model.pattern.initial, added.initial, work.values.start[0], states[group])
    add_entries(model.pattern.stationary, added.stationary, work.values.start[0], states[group])
    copy(size + 1, states[group], pair)
    for segment in up(first, stop):
        if len(history.checkpoints):
            copy(size + 1, pair, history.checkpoints[group, segment])
        record = record_of(history.record, group, segment) if len(history.record.rows) else work.record
        steps = stage(model, group, segment, FORWARD, work.places, work.values)
        before = segment * len(work.places.observed)
        done = 0
        until = _keep_ended_lanes(stretches, before, pair, states[group]) - before if keeps_ends else steps
        while done < steps:
            filter_steps(model.pattern, work, done, min(until, steps), work.state, record)
            done = until
            if keeps_ends and done <= steps:
                until = _keep_ended_lanes(stretches, before + done, pair, states[group]) - before
        _add_up(size, steps, work.values.points, record, pair[size], sums[group, segment])
        if len(innovations):
            _write_innovations(size, steps, stretches, work.places.points, record, innovations)
        tidy(size, pair)
    if not keeps_ends:
        copy(size + 1, pair, states[group])


@helper
def recall(pattern: Pattern, group: int, segment: int, steps: int, work: Work, history: History, taped: bool) -> Record:
    """The record of the staged segment. If it was not kept, or ``work.tape`` is wanted, the filter runs it again."""
    if len(history.record.rows) and not taped:
        return record_of(history.record, group, segment)
    tape = work.tape if taped else work.state
    copy(pattern.size, history.checkpoints[group, segment], tape[0])
    filter_steps(pattern, work, 0, steps, tape, work.record)
    return work.record
