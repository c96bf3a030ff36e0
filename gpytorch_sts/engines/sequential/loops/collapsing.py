"""Collapsing the columns of the flat states into the filter's mean and covariance, and the adjoint of that.

``engines/diffuse.py`` explains the columns. After some points, let E hold the innovations of the flat columns and e
those of the targets, and let F be the flat columns of the mean. The flat states δ then have the information S = EᵀE,
and the estimate δ = −S⁻¹ Eᵀe. Integrating them out leaves

    the squares of the residuals ρ = e + E δ,    the term log |S|,    the mean M + F δ,    the covariance P + F S⁻¹ Fᵀ,

and the filter can go on without their columns. All of this comes from one Gauss-Jordan elimination, which turns the
rows [Fᵀ | −Eᵀe | S] into the *solution* [S⁻¹Fᵀ | δ | S⁻¹].

For the adjoint, let Y = [2 P̄ | M̄] be the gradient in the collapsed pair, and let the loss hold w ρᵀρ + λ log |S|. With
[B | U] = S⁻¹Fᵀ Y, differentiating the four formulas gives

    F̄ = 2 P̄ F S⁻¹ + M̄ δᵀ
    ē = 2 w ρ − E U
    Ē = ρ (2 w δ − U)ᵀ + E (2 λ S⁻¹ − B F S⁻¹ − U δᵀ).
"""

import math

from ..machine.compiler import Loop, inlined
from ..machine.lanes import where
from ..machine.ranges import up
from ..machine.views import Number, View, strip_of, strips
from .algebra import add_multiple, combine, dot
from .data import FIRST, STOP, Model, Record, Work
from .staging import stage_start

INFORMATION, PIVOT, VARIANCE, REACH = range(4)
"""The rows of a summary. For each flat state: its diagonal entry of S, its pivot, its entry of S⁻¹, and the largest
F² / P over the states. That reach is about the most information that later points can add."""


@inlined
def _steps_of(stretches: View) -> int:
    steps = 0
    for lane in up(len(stretches)):
        steps = max(steps, stretches[lane, STOP] - stretches[lane, FIRST])
    return steps


@inlined
def _residual(row: View, first_flat: int, solution: View, place: int) -> Number:
    """The entry ``place`` of a row, once δ has been put in for the flat states."""
    residual = row[place]
    for k in up(len(solution)):
        residual += row[first_flat + k] * solution[k, place]
    return residual


@inlined
def _eliminate(first_flat: int, unseen: float, weak: float, solution: View, summary: View) -> Number:
    """Turn the rows into the solution, and return log |S|. States that are not determined get rows of zeros."""
    logdet = 0.0
    for k in up(len(solution)):
        pivot = solution[k, first_flat + k]
        information = summary[INFORMATION, k]
        summary[PIVOT, k] = pivot
        determined = (information > unseen) & (pivot > weak * information)
        logdet += math.log(where(determined, pivot, 1.0))
        inverse = where(determined, 1.0 / pivot, 0.0)
        solution[k, first_flat + k] = 1.0
        for strip in up(len(strips(solution)[k])):
            strips(solution)[k, strip] *= inverse
        for other in up(len(solution)):
            if other != k:
                factor = solution[other, first_flat + k]
                solution[other, first_flat + k] = 0.0
                add_multiple(-factor, solution[k], solution[other])
    for k in up(len(solution)):
        summary[VARIANCE, k] = solution[k, first_flat + k]
    return logdet


@Loop
def collapse(
    group: int,
    work: Work,
    model: Model,
    record: Record,
    unseen: float,
    weak: float,
    states: View,
    solutions: View,
    summaries: View,
    sums: View,
) -> None:
    """Collapse ``states``. What is left in their flat columns means nothing.

    Args:
        unseen: the information below which a flat state is left out.
        weak: likewise, for its pivot over its information.
        solutions: ``(groups, r, width)``, zeros to fill.
        summaries: ``(groups, 4, r)``, zeros to fill.
        sums: ``(groups, width)``, zeros that become [log |S|, … | ρᵀρ].
    """
    size = model.pattern.size
    pair = states[group]
    solution = solutions[group]
    summary = summaries[group]
    first_flat = size + model.columns - len(solution)
    steps = _steps_of(model.stretches[group])
    length = len(work.places.observed)
    stage_start(model, group, work)

    for step in up(steps):  # the innovations are −z √s
        row = record.rows[group, step // length, step % length]
        variance = record.variances[group, step // length, step % length]
        for k in up(len(solution)):
            factor = variance * row[first_flat + k]
            for strip in up(strip_of(row, size), strip_of(row, first_flat + k) + 1):
                strips(solution)[k, strip] += factor * strips(row)[strip]
    for k in up(len(solution)):
        summary[INFORMATION, k] = solution[k, first_flat + k]
        for other in up(k):
            solution[other, first_flat + k] = solution[k, first_flat + other]
        for i in up(size):
            solution[k, i] = pair[i, first_flat + k]
            variance = pair[i, i] + (work.stationary[i, i] if len(work.stationary) else 0.0)
            reach = where(variance > 0.0, solution[k, i] * solution[k, i] / variance, 0.0)
            summary[REACH, k] = where(reach > summary[REACH, k], reach, summary[REACH, k])
        for j in up(size, first_flat):
            solution[k, j] = -solution[k, j]
    sums[group, 0] = _eliminate(first_flat, unseen, weak, solution, summary)

    for step in up(steps):  # the squares could be read off the elimination, but would lose digits there
        row = record.rows[group, step // length, step % length]
        for j in up(size, first_flat):
            residual = _residual(row, first_flat, solution, j)
            sums[group, j] += record.variances[group, step // length, step % length] * residual * residual
    flat_means = work.rows.first
    for i in up(size):
        for k in up(len(solution)):
            flat_means[k] = pair[i, first_flat + k]
        combine(flat_means, len(solution), solution, work.rows.second)
        add_multiple(1.0, work.rows.second, pair[i])


@Loop
def collapse_adjoint(
    group: int,
    work: Work,
    model: Model,
    record: Record,
    solutions: View,
    sum_gradients: View,
    pairs: View,
    mixing: View,
    seeds: Record,
) -> None:
    """Put F̄ into the empty flat columns of ``pairs``, and fill the seeds of the points before the collapse.

    Args:
        sum_gradients: ``(groups, 2, width)``: the rows [0 | w] and [λ, …].
        mixing: ``(threads, columns, width)``: room for the matrix that turns [ρ, E] into [0 | ē, Ē].
    """
    size = model.pattern.size
    pair = pairs[group]
    solution = solutions[group]
    mixer = mixing[group % len(mixing)]
    count = model.columns - len(solution)
    first_flat = size + count
    weights = sum_gradients[group, 0]
    logdet_gradient = sum_gradients[group, 1, 0]

    pulled = work.rows.first  # a row of [B | U | 0]
    for k in up(len(solution)):
        combine(solution[k], size, pair, pulled)
        for j in up(count):
            mixer[j, size + j] = 2.0 * weights[size + j]
            mixer[j, first_flat + k] = 2.0 * weights[size + j] * solution[k, size + j] - pulled[size + j]
            mixer[count + k, size + j] = -pulled[size + j]
        for other in up(len(solution)):
            direct = 2.0 * logdet_gradient * solution[k, first_flat + other]
            mixer[count + k, first_flat + other] = direct - dot(pulled, solution[other], 0, first_flat)
    for i in up(size):
        for k in up(len(solution)):
            pulled[k] = dot(pair[i], solution[k], 0, first_flat)
        for k in up(len(solution)):
            pair[i, first_flat + k] = pulled[k]

    # The innovations are −e / √s. So the same matrix turns a row of z into the seed in e, and that in s is −½ zᵀ seed.
    length = len(work.places.observed)
    mixed = work.rows.first
    for step in up(_steps_of(model.stretches[group])):
        row = record.rows[group, step // length, step % length]
        seed = seeds.rows[group, step // length, step % length]
        for j in up(model.columns):
            mixed[j] = _residual(row, first_flat, solution, size + j) if j < count else row[size + j]
        for strip in up(strip_of(row, size), len(strips(row))):
            total = 0.0
            for j in up(model.columns):
                total += mixed[j] * strips(mixer)[j, strip]
            strips(seed)[strip] = total
        seeds.variances[group, step // length, step % length] = -0.5 * dot(seed, row, size, len(row))
