"""The adjoint of the filter: the gradient in everything that it read, from one pass back over the points.

It carries the pair Y = [2 P̄ | M̄]. What the loss takes directly from a point is called its *seed*: a gradient in its
row [u | e] and in its variance s. For the loss Σ w e z + λ log s, the seeds are 2 w z in e, and λ / s − w z² in s.

Differentiate the observation, [P | M] ← [P | M] − u [u | e]ᵀ / s, in which s = hᵀu + noise. With [t | c] = Kᵀ Y:

    s̄ = ½ Kᵀt + cᵀz + seed
    ū = −t − M̄ z + s̄ h + seed
    ē = −c + seed

Since [u | e] = [P h | Mᵀh − y], these give

    Y ← Y + [h ūᵀ + ū hᵀ | h ēᵀ],      which ``undoing.py`` computes, and calls [ū | ē] the push
    ȳ = −ē,    the noise gets s̄,    C̄ = ½ (h ūᵀ + ū hᵀ),    h̄ = s̄ u + P ū + M ē.

Then differentiate the prediction, [P | M] ← [A P Aᵀ + Q | A M]:

    Q̄ = P̄,    Ā = 2 P̄ A P + M̄ Mᵀ,    Y ← [Aᵀ 2 P̄ A | Aᵀ M̄].

Only h̄ and Ā need P and M. If neither is learned, the filter's record is enough.
"""

import math
from typing import NamedTuple

from ..machine.compiler import Loop, helper, inlined
from ..machine.lanes import where
from ..machine.ranges import down, up
from ..machine.views import Number, View, column, floats, strips
from .advancing import advance
from .algebra import (
    add_multiple,
    add_symmetric,
    collect_entries,
    collect_products,
    combine,
    dot,
    shared,
    tidy,
)
from .data import FIRST, NOISE_SLOT, SERIES, STOP, Addresses, History, Model, Pattern, Record, Start, Work
from .filtering import recall, record_of
from .staging import BACKWARD, fetch, read_loading, stage, stage_start, unstage, unstage_start
from .undoing import read_record, undo_observation


class Seeds(NamedTuple):
    """How the loss depends on the filter. Each is empty if it does not depend in that way."""

    sums: View
    """``(groups, 2, width)``: the rows [0 | w] and [λ, …]."""
    record: Record
    """Of every point. Its ``precisions`` are not used."""
    positions: View
    """``(series or 1, N)``: the number of the readout at each point, or −1."""
    weights: View
    """``(series or 1, readouts or 1, m, d)``: what is read there."""
    readouts: View
    """``(series, readouts, m, d + columns)``: the gradient in wᵀ [P | M], after the observation."""


@inlined
def locate_readouts(positions: View, stretches: View, points: View, out: View) -> bool:
    """Find the number of each lane's readout at one step, and say whether there is any."""
    any_readout = False
    for lane in up(len(stretches)):
        out[lane] = shared(positions, stretches[lane, SERIES])[points[lane]] if points[lane] >= 0 else -1
        any_readout |= out[lane] >= 0
    return any_readout


@helper
def _seed_readouts(size: int, stretches: View, step: int, work: Work, seeds: Seeds, pair: View) -> None:
    """A gradient [a | b] in wᵀ [P | M] adds [w aᵀ + a wᵀ | w bᵀ] to Y."""
    readouts = column(work.places.readouts, 0)
    if locate_readouts(seeds.positions, stretches, column(work.places.points, step), readouts):
        for part in up(len(seeds.weights[0, 0])):
            fetch(seeds.weights, stretches, readouts, part, work.readout.weights, 0)
            fetch(seeds.readouts, stretches, readouts, part, work.rows.fetched, 0)
            add_symmetric(size, pair, work.readout.weights, work.rows.fetched, pair)


@inlined
def collect_stationary(entries: View, vector: View, row: View, gradients: View) -> None:
    """Add ½ (a sᵀ + s aᵀ) to C̄, for ``vector`` [a | 0] and ``row`` [s | v]."""
    for entry in up(len(entries)):
        i = entries[entry, 0]
        j = entries[entry, 1]
        gradients[entries[entry, 2]] += 0.5 * (vector[i] * row[j] + row[i] * vector[j])


@helper
def _collect_loading(pattern: Pattern, work: Work, step: int, record: Record, variance_gradient: Number) -> None:
    """h̄ = s̄ u + P ū + M ē. The tape has P and M after the observation, which is u [K | z]ᵀ less than is wanted."""
    rows = work.rows
    width = len(rows.push)
    along = variance_gradient + dot(rows.gain, rows.push, 0, width) + dot(rows.errors, rows.push, 0, width)
    entries = pattern.learned_loading
    for entry in up(len(entries)):
        i = entries[entry, 1]
        gradient = along * record.rows[step, i] + dot(work.tape[step + 1, i], rows.push, 0, width)
        if len(work.stationary):
            gradient += dot(work.stationary[i], rows.push, 0, pattern.size)
        shared(work.gradients.points, step)[entries[entry, 2]] += gradient


@inlined
def _undo_prediction(pattern: Pattern, work: Work, step: int, pair: View) -> None:
    row = work.places.step_rows[step]
    gradients = work.gradients.steps[row]
    collect_entries(pattern.learned_shock, 0.5, pair, gradients)
    half = pair
    learns_transition = len(pattern.learned_transition) > 0
    if work.places.moves[row]:
        advance(pair, pattern.transposed, work.values.steps[row], work.room, learns_transition)
        half = work.room.half
    if learns_transition:
        collect_products(pattern.learned_transition, half, work.tape[step], gradients)


@helper
def _undo_segment(
    model: Model,
    group: int,
    steps: int,
    work: Work,
    record: Record,
    seeds: Seeds,
    seed: Record,
    learns_targets: bool,
    pair: View,
) -> None:
    """Carry Y back over the staged segment. ``seed`` is that segment of ``seeds.record``, if there is one."""
    pattern = model.pattern
    size = pattern.size
    rows = work.rows
    loading = work.loading.weights
    width = len(loading)
    later_variance = 0.0
    for step in down(steps):
        if len(seeds.readouts):
            _seed_readouts(size, model.stretches[group], step, work, seeds, pair)
        at_point = shared(work.values.points, step)
        if len(work.values.points) > 1:
            read_loading(pattern, at_point, work.stationary, work.loading)
        observed = work.places.observed[step] > 0.0
        along = read_record(size, record, step, pair, rows)

        for strip in up(len(strips(loading))):
            strips(rows.direct)[strip] = 0.0
        for i in up(size):
            rows.direct[i] = -dot(pair[i], rows.errors, size, width)
        direct_variance = dot(rows.carried, rows.errors, size, width)
        if len(seeds.sums):
            weighted = rows.first
            for strip in up(len(strips(loading))):
                strips(weighted)[strip] = strips(seeds.sums[group, 0])[strip] * strips(rows.errors)[strip]
            add_multiple(2.0, weighted, rows.direct)
            direct_variance += seeds.sums[group, 1, 0] * record.precisions[step]
            direct_variance -= dot(weighted, rows.errors, size, width)
        if len(seeds.record.rows):
            add_multiple(1.0, seed.rows[step], rows.direct)
            direct_variance += seed.variances[step]
        add_multiple(direct_variance, loading, rows.direct)

        if learns_targets and model.tilted:  # a tilt adds u yᵀ to M, so its gradient is M̄ᵀu
            combine(record.rows[step], size, pair, rows.first)
            add_multiple(where(observed, 0.0, 1.0), rows.first, work.gradients.targets[step])
        variance = record.variances[step]
        undo_observation(size, loading, at_point[NOISE_SLOT], variance, later_variance, along, pair, rows, pair)
        later_variance = where(observed, variance, later_variance)

        variance_gradient = direct_variance + 0.5 * along
        shared(work.gradients.points, step)[NOISE_SLOT] += variance_gradient
        if learns_targets:
            add_multiple(-1.0, rows.push, work.gradients.targets[step])
        collect_stationary(pattern.learned_stationary, loading, rows.push, work.gradients.start[0])
        if len(pattern.learned_loading):
            _collect_loading(pattern, work, step, record, variance_gradient)
        _undo_prediction(pattern, work, step, pair)


@Loop
def run_filter_adjoint(
    group: int,
    work: Work,
    model: Model,
    first: int,
    stop: int,
    pairs: View,
    added: Start,
    history: History,
    seeds: Seeds,
    gradients: Addresses,
) -> None:
    """Carry ``pairs (groups, d + 1, width)`` back from the segment ``stop`` to ``first``, adding to the gradients."""
    pattern = model.pattern
    taped = len(pattern.learned_transition) + len(pattern.learned_loading) > 0
    stage_start(model, group, work)
    for segment in down(first, stop):
        steps = stage(model, group, segment, BACKWARD, work.places, work.values)
        record = recall(pattern, group, segment, steps, work, history, taped)
        seed = record_of(seeds.record, group, segment) if len(seeds.record.rows) else record
        _undo_segment(model, group, steps, work, record, seeds, seed, len(gradients.targets) > 0, pairs[group])
        unstage(model.stretches[group], steps, work.places, work.gradients, gradients)
        tidy(pattern.size, pairs[group])
    collect_entries(pattern.initial, 0.5 * added.initial, pairs[group], work.gradients.start[0])
    collect_entries(pattern.stationary, 0.5 * added.stationary, pairs[group], work.gradients.start[0])
    unstage_start(model, group, work, gradients)


@Loop
def seed_innovations(group: int, work: Work, model: Model, gradient: View, record: Record, seeds: Record) -> None:
    """Turn a ``gradient (series, N, columns)`` g in the innovations −e / √s into seeds: −g / √s, and ½ gᵀz / √s."""
    size = model.pattern.size
    stretches = model.stretches[group]
    length = len(work.places.observed)
    for lane in up(len(stretches)):
        for point in up(stretches[lane, FIRST], stretches[lane, STOP]):
            segment, step = divmod(point - stretches[lane, FIRST], length)
            inverse_deviation = math.sqrt(floats(record.precisions)[group, segment, step, lane])
            variance_seed = 0.0
            for j in up(model.columns):
                scaled = inverse_deviation * gradient[stretches[lane, SERIES], point, j]
                floats(seeds.rows)[group, segment, step, size + j, lane] = -scaled
                variance_seed += 0.5 * scaled * floats(record.rows)[group, segment, step, size + j, lane]
            floats(seeds.variances)[group, segment, step, lane] = variance_seed
