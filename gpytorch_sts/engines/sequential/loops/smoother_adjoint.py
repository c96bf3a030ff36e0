"""The adjoint of the smoother. It runs forward in time, and leaves seeds for the adjoint of the filter.

It carries the pair W = [2 N̄ | r̄], the gradient in the smoother's Y = [N | r], and undoes the smoother's three steps
in the opposite order. The letters are those of ``smoothing.py`` and ``undoing.py``.

1. Y ← [Aᵀ N A | Aᵀ r] gives Ā = 2 N A N̄ + r r̄ᵀ, and W ← [A 2 N̄ Aᵀ | A r̄].

2. The observation added the push [p | q] = [½ π h − t | −z − c] to Y, where π = 1 / s + Kᵀt is the reported
   precision, q is the reported Σ⁻¹ y, and [t | c] = Kᵀ Y. The gradient in the push is [p̄ | q̄] = hᵀ W, plus the
   gradient that the loss has in Σ⁻¹ y. Then

       π̄ = ½ hᵀp̄ + the gradient that the loss has in π
       [t̄ | c̄] = [π̄ K − p̄ | −q̄]
       h̄ = 2 N̄ p + r̄ q + ½ π p̄
       K̄ = π̄ t + N t̄ + r c̄
       W ← W + [K t̄ᵀ + t̄ Kᵀ | K c̄ᵀ].

   Since [K | z] = [u | e] / s, the filter's seeds are [K̄ | c̄] / s in [u | e], and −(π̄ / s + KᵀK̄ + zᵀc̄) / s in s.

3. A readout took σᵀr and −σᵀNσ, for the spread σ = P w. Let m̄ and v̄ be the gradients in its mean and variance, and
   g = [−2 v̄ σ | m̄]. Then W ← W + σ gᵀ and σ̄ = Y g. The filter's seed in wᵀ [P | M] is [σ̄ + v̄ w | m̄].
"""

from ..machine.compiler import Loop, helper, inlined
from ..machine.lanes import where
from ..machine.ranges import up
from ..machine.views import View, column, strips
from .advancing import advance
from .algebra import add_multiple, add_symmetric, collect_products, combine, copy, dot, shared, state_part, tidy
from .data import Addresses, History, Model, Pattern, Record, Work
from .filter_adjoint import Seeds, collect_stationary, locate_readouts
from .filtering import recall, record_of
from .smoothing import Report, Request, has_readout, read_filter, smooth_steps, undo_point
from .staging import FORWARD, deposit, fetch, stage, stage_start, unstage, unstage_start


@helper
def _redo_observation(
    model: Model, group: int, step: int, work: Work, record: Record, loss: Report, seed: Record, pair: View
) -> None:
    """Steps 1 and 2."""
    pattern = model.pattern
    size = pattern.size
    rows = work.rows
    loading = work.loading.weights
    width = len(loading)
    later = work.smoother_tape[step + 1]
    earlier = work.state[0]
    precision = record.precisions[step]
    along = undo_point(pattern, work, step, record, 1.0, record.variances[step], later, earlier)

    row = work.places.step_rows[step]
    half = pair
    if work.places.moves[row]:
        advance(pair, pattern.transition, work.values.steps[row], work.room, True)
        half = work.room.half
    collect_products(pattern.learned_transition, earlier, half, work.gradients.steps[row])

    observed = work.places.observed[step] > 0.0
    push_gradient = rows.first
    combine(loading, size, pair, push_gradient)
    entries = pattern.learned_loading
    for entry in up(len(entries)):
        i = entries[entry, 1]
        gradient = dot(pair[i], rows.push, 0, width) + 0.5 * (precision + along) * push_gradient[i]
        shared(work.gradients.points, step)[entries[entry, 2]] += gradient
    add_multiple(where(observed, 0.0, 1.0), push_gradient, work.gradients.targets[step])  # a tilt is a push

    precision_gradient = 0.5 * dot(loading, push_gradient, 0, size)
    points = column(work.places.points, step)
    if len(loss.precision):
        fetch(loss.precision, model.stretches[group], points, 0, rows.third, 0)
        precision_gradient += rows.third[0]
    if len(loss.solved):
        state_part(0.0, loading, rows.in_state, rows.third)
        fetch(loss.solved, model.stretches[group], points, 0, rows.third, size)
        add_multiple(1.0, rows.third, push_gradient)

    carried_gradient = rows.second
    scaled_gradient = rows.third  # in [K | z]
    for strip in up(len(strips(loading))):
        gradient = precision_gradient * strips(rows.gain)[strip] - strips(push_gradient)[strip]
        strips(carried_gradient)[strip] = gradient
        strips(scaled_gradient)[strip] = gradient
    for i in up(size):
        scaled_gradient[i] = precision_gradient * rows.carried[i] + dot(later[i], carried_gradient, 0, width)
    add_symmetric(size, pair, rows.gain, carried_gradient, pair)

    through_scaled = dot(rows.gain, scaled_gradient, 0, size) + dot(rows.errors, scaled_gradient, size, width)
    add_multiple(precision, scaled_gradient, seed.rows[step])
    seed.variances[step] -= precision * (precision * precision_gradient + through_scaled)


@inlined
def _fetch_gradient(means: View, variances: View, stretches: View, work: Work, part: int, size: int, out: View) -> None:
    """Make ``out`` the row [v̄, 0, … | m̄] of a readout."""
    readouts = column(work.places.readouts, 0)
    for strip in up(len(strips(out))):
        strips(out)[strip] = 0.0
    if len(variances):
        fetch(variances, stretches, readouts, part, out, 0)
    if len(means):
        fetch(means, stretches, readouts, part, out, size)


@helper
def _redo_readouts(
    pattern: Pattern,
    stretches: View,
    step: int,
    work: Work,
    request: Request,
    loss: Report,
    seeds: View,
    weight_gradients: View,
    pair: View,
) -> None:
    """Step 3. For scores the spread is w, and nothing of the filter enters the smoothed mean and variance."""
    size = pattern.size
    rows = work.rows
    readouts = column(work.places.readouts, 0)
    weights = work.readout.weights
    width = len(weights)
    spread = rows.second
    pull = rows.third  # g
    seed = rows.direct
    spread_gradient = rows.gain
    weight_gradient = rows.push
    for part in up(len(request.weights[0, 0])):
        read_filter(size, stretches, step, part, work, request)
        _fetch_gradient(loss.mean, loss.variance, stretches, work, part, size, pull)
        _fetch_gradient(loss.filtered_mean, loss.filtered_variance, stretches, work, part, size, seed)
        if not request.scores:
            add_multiple(1.0, pull, seed)
        variance_gradient = pull[0]
        filtered_variance_gradient = seed[0]
        pull[0] = 0.0
        seed[0] = 0.0
        add_multiple((2.0 if request.scores else -2.0) * variance_gradient, spread, pull)

        state_part(filtered_variance_gradient, weights, rows.in_state, spread_gradient)
        for i in up(size):
            add_multiple(spread[i], pull, pair[i])
            spread_gradient[i] += dot(work.smoother_tape[step + 1, i], pull, 0, width)
        state_part(filtered_variance_gradient, spread, rows.in_state, weight_gradient)
        add_multiple(1.0, spread_gradient, weight_gradient if request.scores else seed)
        deposit(seed, 0, stretches, readouts, part, seeds)
        collect_stationary(pattern.learned_stationary, weights, seed, work.gradients.start[0])

        if len(weight_gradients):
            for i in up(size):
                weight_gradient[i] += dot(work.tape[step + 1, i], seed, 0, width)
                if len(work.stationary):
                    weight_gradient[i] += dot(work.stationary[i], seed, 0, size)
            deposit(weight_gradient, 0, stretches, readouts, part, weight_gradients)


@Loop
def run_smoother_adjoint(
    group: int,
    work: Work,
    model: Model,
    first: int,
    stop: int,
    pairs: View,
    history: History,
    checkpoints: View,
    request: Request,
    loss: Report,
    nothing: Report,
    seeds: Seeds,
    weight_gradients: View,
    gradients: Addresses,
) -> None:
    """Carry ``pairs (groups, d + 1, width)`` from the segment ``first`` to ``stop``, adding to seeds and gradients.

    Args:
        checkpoints: those of ``run_smoother``.
        loss: its gradient in each field of the report, or an empty array.
        nothing: an empty report.
        weight_gradients: ``(series, readouts or 1, m, d)``, or empty.
    """
    pattern = model.pattern
    stretches = model.stretches[group]
    pair = pairs[group]
    stage_start(model, group, work)
    for segment in up(first, stop):
        steps = stage(model, group, segment, FORWARD, work.places, work.values)
        taped = has_readout(request.positions, stretches, steps, work)
        record = recall(pattern, group, segment, steps, work, history, taped)
        copy(pattern.size, checkpoints[group, segment], work.smoother_tape[steps])
        smooth_steps(model, group, steps, work, record, request, nothing, False, 1.0, work.smoother_tape)
        seed = record_of(seeds.record, group, segment)
        for step in up(steps):
            _redo_observation(model, group, step, work, record, loss, seed, pair)
            points = column(work.places.points, step)
            if locate_readouts(request.positions, stretches, points, column(work.places.readouts, 0)):
                _redo_readouts(pattern, stretches, step, work, request, loss, seeds.readouts, weight_gradients, pair)
        unstage(stretches, steps, work.places, work.gradients, gradients)
        tidy(pattern.size, pair)
    unstage_start(model, group, work, gradients)
