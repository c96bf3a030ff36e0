"""The operations on rows and pairs from which all the recursions are made."""

from ..machine.compiler import helper, inlined
from ..machine.lanes import anywhere, where
from ..machine.ranges import up
from ..machine.views import Number, View, strip_of, strip_sum, strips
from .data import Functional

_NEGLIGIBLE = 1e-140
"""What decays below this is set to zero, before it or its square becomes one of the slow denormal numbers."""
_MANY_ROWS = 24
"""A sum down a column waits for each term in turn. Over fewer rows, the processor overlaps the sums of several."""


@inlined
def shared(array: View, index: int) -> View:
    """``array[index]``, where the last entry stands for all later ones. So a dimension of length one serves all."""
    return array[min(index, len(array) - 1)]


@inlined
def dot(first: View, second: View, start: int, stop: int) -> Number:
    """The inner product of two rows, one of which must be zero outside the entries from ``start`` to ``stop``."""
    total = 0.0
    for strip in up(strip_of(first, start), strip_of(first, stop - 1) + 1):
        total += strips(first)[strip] * strips(second)[strip]
    return strip_sum(first, total)


@helper
def _combine_by_rows(weights: View, count: int, matrix: View, out: View) -> None:
    """``combine``, four rows at a time, which reads a large matrix in the order of its memory."""
    total = strips(out)
    rows = strips(matrix)
    for strip in up(len(total)):
        total[strip] = 0.0
    for group in up(count // 4):
        i = 4 * group
        a = weights[i]
        b = weights[i + 1]
        c = weights[i + 2]
        d = weights[i + 3]
        for strip in up(len(total)):
            first_two = a * rows[i, strip] + b * rows[i + 1, strip]
            last_two = c * rows[i + 2, strip] + d * rows[i + 3, strip]
            total[strip] += first_two + last_two
    for i in up(count // 4 * 4, count):
        add_multiple(weights[i], matrix[i], out)


@inlined
def combine(weights: View, count: int, matrix: View, out: View) -> None:
    """``out = weights[:count] @ matrix[:count]``"""
    if count >= _MANY_ROWS:
        _combine_by_rows(weights, count, matrix, out)
        return
    for strip in up(len(strips(out))):
        total = 0.0
        for i in up(count):
            total += weights[i] * strips(matrix)[i, strip]
        strips(out)[strip] = total


@inlined
def add_combination(weights: View, count: int, matrix: View, out: View) -> None:
    """``out += weights[:count] @ matrix[:count]``"""
    for strip in up(len(strips(out))):
        total = 0.0
        for i in up(count):
            total += weights[i] * strips(matrix)[i, strip]
        strips(out)[strip] += total


@inlined
def add_multiple(factor: Number, row: View, out: View) -> None:
    """``out += factor × row``"""
    for strip in up(len(strips(out))):
        strips(out)[strip] += factor * strips(row)[strip]


@inlined
def state_part(factor: Number, row: View, in_state: View, out: View) -> None:
    """``out = factor × [s | 0]`` for the row [s | v]."""
    for strip in up(len(strips(out))):
        strips(out)[strip] = where(strips(in_state)[strip] > 0.0, factor * strips(row)[strip], 0.0)


@inlined
def add_symmetric(size: int, pair: View, vector: View, row: View, out: View) -> None:
    """``out = pair + [a sᵀ + s aᵀ | a vᵀ]``, for ``vector`` [a | 0] and ``row`` [s | v]."""
    for i in up(size):
        of_vector = vector[i]
        of_row = row[i]
        for strip in up(len(strips(row))):
            total = strips(pair)[i, strip] + of_vector * strips(row)[strip]
            strips(out)[i, strip] = total + of_row * strips(vector)[strip]


@inlined
def copy_row(row: View, out: View) -> None:
    for strip in up(len(strips(out))):
        strips(out)[strip] = strips(row)[strip]


@helper
def copy(count: int, matrix: View, out: View) -> None:
    """``out[:count] = matrix[:count]``"""
    for i in up(count):
        copy_row(matrix[i], out[i])


@inlined
def drop_negligible(row: View) -> None:
    for strip in up(len(strips(row))):
        strips(row)[strip] = where(abs(strips(row)[strip]) < _NEGLIGIBLE, 0.0, strips(row)[strip])


@helper
def tidy(size: int, pair: View) -> None:
    """Undo rounding's drift from symmetry, and zero what has become negligible."""
    for i in up(size):
        for j in up(i):
            mean = 0.5 * (pair[i, j] + pair[j, i])
            pair[i, j] = mean
            pair[j, i] = mean
    for i in up(size):
        drop_negligible(pair[i])


@inlined
def add_entries(entries: View, factor: float, values: View, matrix: View) -> None:
    """Add ``factor`` times a sparse matrix."""
    for entry in up(len(entries)):
        matrix[entries[entry, 0], entries[entry, 1]] += factor * values[entries[entry, 2]]


@inlined
def collect_entries(entries: View, factor: float, matrix: View, gradients: View) -> None:
    """The adjoint of ``add_entries``."""
    for entry in up(len(entries)):
        gradients[entries[entry, 2]] += factor * matrix[entries[entry, 0], entries[entry, 1]]


@inlined
def project(functional: Functional, pair: View, out: View) -> None:
    """``out = wᵀ (pair + [C | 0])``"""
    used = functional.used
    earlier = strips(functional.offset)
    for half_place in up((used[0] + 1) // 2):  # two rows at a time, which halves the passes over the result
        first = used[2 * half_place + 1]
        second = used[2 * half_place + 2]
        first_weight = functional.weights[first]
        second_weight = functional.weights[second] if first < second else 0.0
        for strip in up(len(earlier)):
            total = earlier[strip] + first_weight * strips(pair)[first, strip]
            strips(out)[strip] = total + second_weight * strips(pair)[second, strip]
        earlier = strips(out)


@helper
def prepare(functional: Functional, size: int, stationary: View) -> None:
    """Complete a functional whose weights have changed. ``stationary`` may have no rows, which stands for C = 0."""
    count = 0
    for i in up(size):
        functional.used[count + 1] = i
        count += anywhere(functional.weights[i] != 0.0)
    count = max(count, 1)  # with no weight at all, the last state stands in
    functional.used[0] = count
    functional.used[count + 1] = functional.used[count]
    if len(stationary):
        combine(functional.weights, size, stationary, functional.offset)


@inlined
def collect_products(entries: View, left: View, right: View, gradients: View) -> None:
    """Add the entries of ``left @ right.T`` to their slots. A gradient in A is always such a product of two pairs."""
    for entry in up(len(entries)):
        row = left[entries[entry, 0]]
        gradients[entries[entry, 2]] += dot(row, right[entries[entry, 1]], 0, len(row))
