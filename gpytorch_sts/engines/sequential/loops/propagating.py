"""The recursion of the sampler, and its adjoint. They take one series at a time, with a column for each draw.

forward:     z ← A z + shock,   signal = hᵀz
backward:    z̄ ← z̄ + h × the gradient in the signal,   which is also the gradient in the shock
             h̄ = z × the gradient in the signal,   Ā = z̄ zᵀ with the z of the point before,   z̄ ← Aᵀ z̄
"""

from ..machine.compiler import Loop, inlined
from ..machine.ranges import down, up
from ..machine.views import View
from .algebra import shared
from .data import Addresses, Model, Work
from .staging import BACKWARD, FORWARD, stage, stage_start, unstage, unstage_start


@inlined
def _add_multiple(factor: float, draws: View, out: View) -> None:
    for draw in up(len(out)):
        out[draw] += factor * draws[draw]


@inlined
def _dot(first: View, second: View) -> float:
    total = 0.0
    for draw in up(len(first)):
        total += first[draw] * second[draw]
    return total


@inlined
def _add_product(entries: View, values: View, state: View, out: View) -> None:
    """``out += matrix @ state``, for a sparse matrix."""
    for entry in up(len(entries)):
        value = values[entries[entry, 2]]
        if value != 0.0:
            _add_multiple(value, state[entries[entry, 1]], out[entries[entry, 0]])


@Loop
def run_propagation(series: int, work: Work, model: Model, segments: int, states: View, signals: View) -> None:
    """Turn the shocks in ``states (series, N, d, draws)`` into states, and add up ``signals (series, N, draws)``."""
    pattern = model.pattern
    stage_start(model, series, work)
    for segment in up(segments):
        for step in up(stage(model, series, segment, FORWARD, work.places, work.values)):
            point = work.places.points[0, step]
            state = states[series, point]
            if point > 0:
                values = work.values.steps[work.places.step_rows[step]]
                _add_product(pattern.transition.entries, values, states[series, point - 1], state)
            for entry in up(len(pattern.loading)):
                loading = shared(work.values.points, step)[pattern.loading[entry, 2]]
                _add_multiple(loading, state[pattern.loading[entry, 1]], signals[series, point])


@Loop
def run_propagation_adjoint(
    series: int,
    work: Work,
    model: Model,
    segments: int,
    states: View,
    signal_gradients: View,
    state_gradients: View,
    gradients: Addresses,
) -> None:
    """Fill ``state_gradients``, which start as zeros, and add to the gradients of the system."""
    pattern = model.pattern
    stage_start(model, series, work)
    for segment in down(segments):
        steps = stage(model, series, segment, BACKWARD, work.places, work.values)
        for step in down(steps):
            point = work.places.points[0, step]
            row = work.places.step_rows[step]
            state_gradient = state_gradients[series, point]
            signal_gradient = signal_gradients[series, point]
            for entry in up(len(pattern.loading)):
                i = pattern.loading[entry, 1]
                slot = pattern.loading[entry, 2]
                _add_multiple(shared(work.values.points, step)[slot], signal_gradient, state_gradient[i])
                shared(work.gradients.points, step)[slot] += _dot(states[series, point, i], signal_gradient)
            if point == 0:
                continue
            entries = pattern.learned_transition
            for entry in up(len(entries)):
                earlier = states[series, point - 1, entries[entry, 1]]
                work.gradients.steps[row, entries[entry, 2]] += _dot(state_gradient[entries[entry, 0]], earlier)
            earlier_gradient = state_gradients[series, point - 1]
            _add_product(pattern.transposed.entries, work.values.steps[row], state_gradient, earlier_gradient)
        unstage(model.stretches[series], steps, work.places, work.gradients, gradients)
    unstage_start(model, series, work, gradients)
