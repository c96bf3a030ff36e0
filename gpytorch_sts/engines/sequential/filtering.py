"""The compiled Kalman filter, and its adjoint.

The filter carries ``[P − C | M]``, where ``C`` is the covariance of the stationary blocks. Those blocks then need no
``Q`` at all: ``P − C`` just moves with ``A``.
"""

import math

from .algebra import (
    Array,
    add_stationary,
    add_symmetric,
    advance,
    clear,
    combine,
    copy,
    dot,
    position,
    read_loading,
    section,
    tidy,
)
from .compiler import helper, over_series
from .lanes import WIDTH, fma, load, store, times
from .packing import (
    INITIAL,
    LEARNED_LOADING,
    LEARNED_TRANSITION,
    LOADING,
    NOISE,
    SHOCK,
    STATIONARY,
    TRANSITION,
    TRANSPOSED,
    Layout,
)
from .series import (
    DIRECT,
    ERROR,
    GAIN,
    OWED,
    PREVIOUS,
    PUSH,
    ROW,
    SEGMENT,
    TARGET,
    Gradients,
    H,
    Series,
    observed_length,
    select,
)
from .steady import MOVED, SETTLED, change, coast, coast_back, is_regular
from .undo import undo_update


@helper
def begin(layout: Layout, values: Array, resumed: bool, state: Array, stationary: Array) -> None:
    """Complete the first state, and write ``C`` into ``stationary``."""
    add_stationary(layout, values, 1.0, stationary)
    if resumed:
        add_stationary(layout, values, -1.0, state)
    for entry in section(layout, INITIAL):
        state[layout.entries[entry, 0], layout.entries[entry, 1]] = values[position(layout, entry, 0)]


@helper
def _refine(layout: Layout, noise: float, variance: float, stationary: Array, state: Array, vectors: Array) -> None:
    """Remove the rounding that an update leaves along ``h`` when it cancels most of ``P`` (Joseph's form)."""
    along = 0.0
    for i in range(layout.size):
        vectors[GAIN, i] = vectors[ROW, i] / variance
        excess = dot(state, i, vectors, H, 0, layout.width) + dot(stationary, i, vectors, H, 0, layout.width)
        vectors[PUSH, i] = noise * vectors[GAIN, i] - excess
        along += vectors[H, i] * vectors[PUSH, i]
    for i in range(layout.size):
        vectors[PUSH, i] -= 0.5 * along * vectors[GAIN, i]
    add_symmetric(layout.size, state, vectors, GAIN, PUSH, state)


@helper
def run(layout: Layout, series: Series, first: int, stop: int, work: Array, vectors: Array, tape: Array) -> float:
    """Filter the points ``first … stop − 1``, and return the sum of their log variances (NaN if one has none).

    ``work`` holds the state, room for its prediction, and ``C``. A ``tape`` that is not empty receives, for each
    step, ``[P Aᵀ | M]`` and the prediction.
    """
    size, width, entries, values = layout.size, layout.width, layout.entries, series.values
    state, ahead, stationary = work[0], work[1], work[2]
    columns, full = series.targets.shape[1], state.shape[1]
    logdet, product, previous = 0.0, 1.0, vectors[PREVIOUS, 0]
    for n in range(first, stop):
        step, seen = series.rows[n], series.observed[n]
        for c in range(columns):
            vectors[TARGET, width + c] = -series.targets[n, c]
        advance(layout, values, TRANSITION, step, state, ahead)
        for entry in section(layout, SHOCK):
            ahead[entries[entry, 0], entries[entry, 1]] += values[position(layout, entry, step)]
        if len(tape):
            copy(state, tape[2 * (n - first)])
            copy(ahead, tape[2 * (n - first) + 1])

        for j in range(0, full, WIDTH):  # ROW = [P h | h M − y]
            lanes = load(vectors, TARGET, j)
            for entry in section(layout, LOADING):
                i, weight = entries[entry, 1], values[position(layout, entry, n)]
                lanes = fma(weight, load(ahead, i, j), fma(weight, load(stationary, i, j), lanes))
            store(vectors, ROW, j, lanes)
        if not seen:
            for i in range(size):
                spread = -vectors[ROW, i]
                for j in range(0, full, WIDTH):
                    store(state, i, j, fma(spread, load(vectors, TARGET, j), load(ahead, i, j)))
            for c in range(columns):
                series.innovations[n, c] = 0.0
        else:
            variance = noise = values[position(layout, layout.sections[NOISE], n)]
            for entry in section(layout, LOADING):
                variance += values[position(layout, entry, n)] * vectors[ROW, entries[entry, 1]]
            precision, deviation = 1.0 / variance, math.sqrt(variance)
            for i in range(size):
                gain = -precision * vectors[ROW, i]
                for j in range(0, full, WIDTH):
                    store(state, i, j, fma(gain, load(vectors, ROW, j), load(ahead, i, j)))
            if variance > 1e4 * noise:
                if variance > 100.0 * previous:
                    tidy(size, state)
                read_loading(layout, values, n, vectors, H)
                _refine(layout, noise, variance, stationary, state, vectors)
            for c in range(columns):
                series.innovations[n, c] = -vectors[ROW, width + c] * (deviation * precision)
            if len(series.deviations):
                series.deviations[n] = deviation
                for j in range(0, width, WIDTH):
                    store(series.gains, n, j, times(precision, load(vectors, ROW, j)))
            if not 0.0 < variance < math.inf or (noise == 0.0 and variance < 1e-15 * previous):
                logdet = math.nan
            product, previous = product * deviation, variance
            if not 1e-100 < product < 1e100:
                logdet, product = logdet + 2.0 * math.log(product), 1.0
        if n % SEGMENT == SEGMENT - 1:
            tidy(size, state)
    vectors[PREVIOUS, 0] = previous
    return logdet + 2.0 * math.log(product)


@over_series
def forward(
    first: int,
    stop: int,
    work: Array,
    rows: Array,
    tape: Array,
    layout: Layout,
    batch: Series,
    resumed: bool,
    saved: Array,
    sources: Array,
    states: Array,
    logdets: Array,
) -> None:
    """Filter each series from ``states``, and leave its last state there.

    Unless they are empty, ``saved`` receives a checkpoint for each segment, and ``sources`` the point whose gain the
    segment kept in the steady state, or zero.
    """
    for b in range(first, stop):
        clear(work)
        clear(rows)
        series, vectors, state, earlier = select(batch, b), rows[0], work[0], states[b]
        copy(earlier, state)
        begin(layout, series.values, resumed, state, work[2])
        count, source, moved = observed_length(series), 0, False
        for start in range(0, count, SEGMENT):
            end, regular = min(start + SEGMENT, count), False
            if saved.shape[1]:
                copy(state, saved[b, start // SEGMENT])
            if sources.shape[1]:
                regular = is_regular(series, start, end)
                copy(state, earlier)
            if source and regular:
                sources[b, start // SEGMENT] = source
                logdets[b] += coast(layout, series, start, end, work, vectors)
                tidy(layout.size, state)
                continue
            logdets[b] += run(layout, series, start, end, work, vectors, tape)
            source = 0
            if sources.shape[1] and (regular or not moved):
                difference = change(layout.size, state, earlier, work[2])
                if regular and moved and difference < SETTLED:
                    source = end - 1
                moved |= difference > MOVED
        for n in range(count, len(series.observed)):
            for c in range(series.targets.shape[1]):
                series.innovations[n, c] = 0.0
        add_stationary(layout, series.values, 1.0, state)
        copy(state, states[b])


@helper
def _reverse(
    layout: Layout, series: Series, first: int, stop: int, grads: Gradients, work: Array, vectors: Array, tape: Array
) -> None:
    """Undo ``run``. ``work`` holds room for a step, the gradient in ``[P | M]``, and ``C``.

    Only the gradients in ``A`` and ``h`` read the tape; the others need just the gains.
    """
    size, width, entries, values = layout.size, layout.width, layout.entries, series.values
    before, after, stationary = work[0], work[1], work[2]
    columns, full = series.targets.shape[1], after.shape[1]
    for n in range(stop - 1, first - 1, -1):
        step = series.rows[n]
        if series.observed[n]:
            deviation = series.deviations[n]
            inverse = 1.0 / deviation
            precision = inverse * inverse
            read_loading(layout, values, n, vectors, H)
            combine(series.gains, n, size, after, vectors, ROW)
            scaled = grads.logdet + vectors[OWED, width]  # the gradient in the variance, times the variance
            for c in range(columns):
                white, pull, carried = series.innovations[n, c], grads.innovations[n, c], vectors[ROW, width + c]
                vectors[ERROR, width + c] = 0.5 * white * inverse
                grads.targets[n, c] = pull * inverse + carried
                vectors[DIRECT, width + c] = -pull * inverse
                scaled -= white * (0.5 * pull + deviation * carried)
            in_variance = scaled * precision + dot(series.gains, n, vectors, ROW, 0, width)
            for i in range(size):
                through_mean = dot(after, i, vectors, ERROR, width, full) + vectors[OWED, i]
                vectors[DIRECT, i] = through_mean + 0.5 * scaled * precision * vectors[H, i]
            for j in range(0, width + WIDTH, WIDTH):
                store(vectors, OWED, j, 0.0)
            undo_update(layout, series, n, vectors[PREVIOUS, 0], after, before, vectors)
            vectors[PREVIOUS, 0] = deviation  # and PUSH is [half the gradient in P h | the gradient in h M]

            grads.values[position(layout, layout.sections[NOISE], n)] += in_variance
            for entry in section(layout, STATIONARY):
                i, j = entries[entry, 0], entries[entry, 1]
                both = vectors[PUSH, i] * vectors[H, j] + vectors[H, i] * vectors[PUSH, j]
                grads.values[position(layout, entry, 0)] += both
            for entry in section(layout, LEARNED_LOADING):
                i, ahead = entries[entry, 1], tape[2 * (n - first) + 1]
                spread = dot(ahead, i, vectors, PUSH, 0, width) + dot(stationary, i, vectors, PUSH, 0, width)
                through_mean = dot(ahead, i, vectors, PUSH, width, full)
                direct = in_variance * series.gains[n, i] / precision
                grads.values[position(layout, entry, n)] += direct + 2.0 * spread + through_mean
        else:
            copy(after, before)

        for entry in section(layout, SHOCK):
            grads.values[position(layout, entry, step)] += before[entries[entry, 0], entries[entry, 1]]
        for entry in section(layout, LEARNED_TRANSITION):
            i, j, earlier = entries[entry, 0], entries[entry, 1], tape[2 * (n - first)]
            both = 2.0 * dot(before, i, earlier, j, 0, width) + dot(before, i, earlier, j, width, full)
            grads.values[position(layout, entry, step)] += both
        advance(layout, values, TRANSPOSED, step, before, after)


@over_series
def adjoint(
    first: int,
    stop: int,
    work: Array,
    rows: Array,
    tape: Array,
    replay: Array,
    layout: Layout,
    batch: Series,
    resumed: bool,
    saved: Array,
    sources: Array,
    in_innovations: Array,
    in_logdets: Array,
    in_values: Array,
    in_targets: Array,
) -> None:
    """Add each series' gradients to ``in_values`` and ``in_targets``, replaying the filter from its checkpoints."""
    for b in range(first, stop):
        clear(work)
        clear(rows)
        clear(replay)
        series, vectors = select(batch, b), rows[0]
        grads = Gradients(in_innovations[b], in_logdets[b], in_values[b], in_targets[b])
        add_stationary(layout, series.values, 1.0, work[2])
        copy(work[2], replay[2])
        count = observed_length(series)
        for start in range((count - 1) // SEGMENT * SEGMENT, -1, -SEGMENT):
            end = min(start + SEGMENT, count)
            if len(tape):
                copy(saved[b, start // SEGMENT], replay[0])
                run(layout, series, start, end, replay, rows[1], tape)
            if sources.shape[1] and sources[b, start // SEGMENT]:
                coast_back(layout, series, start, end, sources[b, start // SEGMENT], grads, work, vectors)
            else:
                _reverse(layout, series, start, end, grads, work, vectors, tape)
            tidy(layout.size, work[1])
        for entry in section(layout, STATIONARY if resumed else INITIAL):
            gradient = work[1, layout.entries[entry, 0], layout.entries[entry, 1]]
            grads.values[position(layout, entry, 0)] += -gradient if resumed else gradient
