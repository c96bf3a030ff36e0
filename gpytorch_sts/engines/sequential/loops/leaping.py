"""The mean of a filter whose gain no longer changes, eight points at a time.

A *leap* takes the mean m before eight points, and their targets y, both as rows:

    r = y − m F         how far the targets are from what m forecasts
    e = r W             their one-step errors
    m ← m A⁸ᵀ + r G     the mean after them

The loss is Σ e². With ē = 2 e, and m̄ the gradient in the later mean, the adjoint is

    r̄ = ē Wᵀ + m̄ Gᵀ,    ȳ = r̄,    m̄ ← m̄ A⁸ − r̄ Fᵀ,

and the gradient in each matrix is the sum of the outer products of the row that goes in with the gradient in the row
that comes out. ``leaps.py`` builds the matrices.
"""

from typing import NamedTuple

from ..machine.compiler import Loop, inlined, vectorised
from ..machine.lanes import WIDTH
from ..machine.ranges import down, up
from ..machine.views import View, strip_sum, strips
from .algebra import add_combination, add_multiple, combine, copy_row, drop_negligible, shared
from .data import Work


class Leap(NamedTuple):
    """The matrices of a leap, their transposes, or their gradients. Rows are padded to whole strips."""

    forecast: View
    """``(d, 8)``: −F."""
    carry: View
    """``(d, d)``: A⁸ᵀ."""
    whiten: View
    """``(8, 8)``: W."""
    correct: View
    """``(8, d)``: G."""


class Tape(NamedTuple):
    """The rows of a *course*: as many leaps in a row as stay in the cache."""

    means: View
    """``(leaps + 1, d)``: m before each leap, and after the last."""
    surprises: View
    """``(leaps, 8)``: r."""
    errors: View
    """``(leaps, 8)``: e."""


@vectorised
def _run_course(leap: Leap, targets: View, course: int, tape: Tape) -> int:
    """Fill the tape from its first mean, and return the number of leaps. The last may pass the end of the targets."""
    size = len(leap.carry)
    first = course * len(tape.errors) * WIDTH
    leaps = min(len(tape.errors), (len(targets) - first + WIDTH - 1) // WIDTH)
    for k in up(leaps):
        point = first + k * WIDTH
        combine(tape.means[k], size, leap.forecast, tape.surprises[k])
        for j in up(WIDTH):
            tape.surprises[k, j] += shared(targets, point + j)
        combine(tape.surprises[k], WIDTH, leap.whiten, tape.errors[k])
        combine(tape.means[k], size, leap.carry, tape.means[k + 1])
        add_combination(tape.surprises[k], WIDTH, leap.correct, tape.means[k + 1])
        drop_negligible(tape.means[k + 1])
    for j in up(len(targets) - first - (leaps - 1) * WIDTH, WIDTH):  # past the end, nothing counts
        tape.errors[leaps - 1, j] = 0.0
    return leaps


@Loop
def run_leaps(group: int, work: Work, leap: Leap, targets: View, tape: Tape, checkpoints: View, squares: View) -> None:
    """From the first of the ``checkpoints``, find the mean after each course, and the Σ e² of that course."""
    for course in up(len(squares)):
        copy_row(checkpoints[course], tape.means[0])
        leaps = _run_course(leap, targets, course, tape)
        copy_row(tape.means[leaps], checkpoints[course + 1])
        total = 0.0
        for k in up(leaps):
            errors = strips(tape.errors)[k, 0]
            total += errors * errors
        squares[course] = strip_sum(tape.errors, total)


@inlined
def _add_outer(left: View, right: View, matrix: View) -> None:
    """``matrix += leftᵀ right``"""
    for i in up(len(matrix)):
        add_multiple(left[i], right, matrix[i])


@Loop
def run_leaps_adjoint(
    group: int,
    work: Work,
    leap: Leap,
    targets: View,
    tape: Tape,
    checkpoints: View,
    transposed: Leap,
    weight: float,
    rows: Tape,
    gradients: Leap,
    of_targets: View,
) -> None:
    """Add the gradients of ``weight`` × Σ e². The first of ``rows.means`` ends as that in the first mean.

    Args:
        rows: a tape of one leap, which holds m̄, r̄ and ē. It starts as zeros.
        gradients: its ``forecast`` and ``carry`` have no rows if they are not wanted.
        of_targets: empty if it is not wanted.
    """
    size = len(leap.carry)
    of_mean = rows.means[0]
    of_later_mean = rows.means[1]
    of_surprises = rows.surprises[0]
    of_errors = rows.errors[0]
    for course in down(len(checkpoints) - 1):
        copy_row(checkpoints[course], tape.means[0])
        for k in down(_run_course(leap, targets, course, tape)):
            copy_row(of_mean, of_later_mean)
            strips(of_errors)[0] = 2.0 * weight * strips(tape.errors)[k, 0]
            combine(of_errors, WIDTH, transposed.whiten, of_surprises)
            add_combination(of_later_mean, size, transposed.correct, of_surprises)
            combine(of_later_mean, size, transposed.carry, of_mean)
            add_combination(of_surprises, WIDTH, transposed.forecast, of_mean)
            drop_negligible(of_mean)

            _add_outer(tape.means[k], of_surprises, gradients.forecast)
            _add_outer(tape.means[k], of_later_mean, gradients.carry)
            _add_outer(tape.surprises[k], of_errors, gradients.whiten)
            _add_outer(tape.surprises[k], of_later_mean, gradients.correct)
            point = (course * len(tape.errors) + k) * WIDTH
            for j in up(min(WIDTH, len(of_targets) - point)):
                of_targets[point + j] += of_surprises[j]
