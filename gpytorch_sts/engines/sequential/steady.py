"""The steady state: once the covariance has stopped changing on a regular stretch, only the means need to move.

The filter then keeps the gain of its last full step, and the adjoint hands that step the gradients of all that
followed. Both agree with the plain recursion to about 1e-12.
"""

import math

from .algebra import Array, multiply, position, section
from .compiler import helper
from .lanes import WIDTH, fma, load, store
from .packing import LOADING, NOISE, TRANSITION, TRANSPOSED, Layout
from .series import ERROR, GAIN, OWED, ROW, TARGET, Gradients, Series

SETTLED = 1e-14
"""The relative change of the covariance over one segment below which it has stopped."""
MOVED = 1e-4
"""A change that it must have shown before. One that starts at its limit says nothing of its derivatives' limit."""


@helper
def is_regular(series: Series, first: int, stop: int) -> bool:
    """Whether these points are all observed, and each is as far from the one before as that one is from its own."""
    regular = first > 0
    for n in range(first + (not regular), stop):
        regular &= series.observed[n] & (series.rows[n] == series.rows[n - 1])
    return regular


@helper
def change(size: int, state: Array, earlier: Array, stationary: Array) -> float:
    """The largest change of the covariance, on the scale of correlations; infinite if a state has no variance."""
    largest = 0.0
    for i in range(size):
        for j in range(i + 1):
            scale = (abs(state[i, i]) + stationary[i, i]) * (abs(state[j, j]) + stationary[j, j])
            moved = state[i, j] - earlier[i, j]
            if not moved * moved < largest * scale:
                largest = moved * moved / scale if scale > 0 else math.inf
    return math.sqrt(largest)


@helper
def coast(layout: Layout, series: Series, first: int, stop: int, work: Array, vectors: Array) -> float:
    """As ``run``, but with the ``P h`` that its last step left in ``vectors``."""
    width, entries, values, state, ahead = layout.width, layout.entries, series.values, work[0], work[1]
    full, variance = state.shape[1], values[position(layout, layout.sections[NOISE], 0)]
    for entry in section(layout, LOADING):
        variance += values[position(layout, entry, 0)] * vectors[ROW, entries[entry, 1]]
    for i in range(layout.size):
        vectors[GAIN, i] = vectors[ROW, i] / variance
    inverse = 1.0 / math.sqrt(variance)
    for n in range(first, stop):
        multiply(layout, values, TRANSITION, series.rows[n], state, ahead, width, full)
        for c in range(series.targets.shape[1]):
            vectors[TARGET, width + c] = series.targets[n, c]
        for j in range(width, full, WIDTH):
            error = load(vectors, TARGET, j)
            for entry in section(layout, LOADING):
                error = fma(-values[position(layout, entry, 0)], load(ahead, entries[entry, 1], j), error)
            store(vectors, ERROR, j, error)
            for i in range(layout.size):
                store(state, i, j, fma(vectors[GAIN, i], error, load(ahead, i, j)))
        for c in range(series.targets.shape[1]):
            series.innovations[n, c] = vectors[ERROR, width + c] * inverse
    return (stop - first) * math.log(variance)


@helper
def coast_back(
    layout: Layout, series: Series, first: int, stop: int, source: int, grads: Gradients, work: Array, vectors: Array
) -> None:
    """Undo ``coast``, which used the gain of the point ``source``. What that point is owed adds up in ``vectors``."""
    width, entries, values, before, after = layout.width, layout.entries, series.values, work[0], work[1]
    full, deviation, scaled = after.shape[1], series.deviations[source], (stop - first) * grads.logdet
    inverse = 1.0 / deviation
    for n in range(stop - 1, first - 1, -1):
        for c in range(series.targets.shape[1]):
            white, pull, carried = series.innovations[n, c], grads.innovations[n, c], 0.0
            for i in range(layout.size):
                carried += series.gains[source, i] * after[i, width + c]
                vectors[OWED, i] += 0.5 * white * inverse * after[i, width + c]
            grads.targets[n, c] = in_error = pull * inverse + carried
            scaled -= white * (0.5 * pull + deviation * carried)
            for entry in section(layout, LOADING):
                after[entries[entry, 1], width + c] -= values[position(layout, entry, 0)] * in_error
        multiply(layout, values, TRANSPOSED, series.rows[n], after, before, width, full)
        for i in range(layout.size):
            for j in range(width, full, WIDTH):
                store(after, i, j, load(before, i, j))
    vectors[OWED, width] += scaled
