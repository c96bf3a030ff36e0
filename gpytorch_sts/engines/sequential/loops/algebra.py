"""The operations on rows and pairs from which all the recursions are made."""

from ..machine.compiler import by_layout, helper, inlined
from ..machine.lanes import WIDTH, anywhere, where
from ..machine.views import Number, View, column, strip_of, strip_sum, strips, transpose_tile
from .data import Functional, Room, Sparse

_NEGLIGIBLE = 1e-140
"""What decays below this is set to zero, before it or its square becomes one of the slow denormal numbers."""


@inlined
def dot(first: View, second: View, start: int, stop: int) -> Number:
    """The inner product of two rows, one of which must be zero outside the entries from ``start`` to ``stop``."""
    total = 0.0
    for strip in range(strip_of(first, start), strip_of(first, stop - 1) + 1):
        total += strips(first)[strip] * strips(second)[strip]
    return strip_sum(first, total)


@inlined
def combine(weights: View, count: int, matrix: View, out: View) -> None:
    """``out = weights[:count] @ matrix[:count]``"""
    for strip in range(len(strips(out))):
        total = 0.0
        for i in range(count):
            total += weights[i] * strips(matrix)[i, strip]
        strips(out)[strip] = total


@inlined
def add_multiple(factor: Number, row: View, out: View) -> None:
    """``out += factor × row``"""
    for strip in range(len(strips(out))):
        strips(out)[strip] += factor * strips(row)[strip]


@inlined
def state_part(factor: Number, row: View, in_state: View, out: View) -> None:
    """``out = factor × [s | 0]`` for the row [s | v]."""
    for strip in range(len(strips(out))):
        strips(out)[strip] = where(strips(in_state)[strip] > 0.0, factor * strips(row)[strip], 0.0)


@inlined
def add_symmetric(size: int, pair: View, vector: View, row: View, out: View) -> None:
    """``out = pair + [a sᵀ + s aᵀ | a vᵀ]``, for ``vector`` [a | 0] and ``row`` [s | v]."""
    for i in range(size):
        of_vector = vector[i]
        of_row = row[i]
        for strip in range(len(strips(row))):
            total = strips(pair)[i, strip] + of_vector * strips(row)[strip]
            strips(out)[i, strip] = total + of_row * strips(vector)[strip]


@helper
def copy(count: int, matrix: View, out: View) -> None:
    """``out[:count] = matrix[:count]``"""
    for i in range(count):
        for strip in range(len(strips(out)[i])):
            strips(out)[i, strip] = strips(matrix)[i, strip]


@helper
def tidy(size: int, pair: View) -> None:
    """Undo rounding's drift from symmetry, and zero what has become negligible."""
    for i in range(size):
        for j in range(i):
            mean = 0.5 * (pair[i, j] + pair[j, i])
            pair[i, j] = mean
            pair[j, i] = mean
    for i in range(size):
        row = strips(pair)[i]
        for strip in range(len(row)):
            row[strip] = where(abs(row[strip]) < _NEGLIGIBLE, 0.0, row[strip])


@inlined
def add_entries(entries: View, factor: float, values: View, matrix: View) -> None:
    """Add ``factor`` times a sparse matrix."""
    for entry in range(len(entries)):
        matrix[entries[entry, 0], entries[entry, 1]] += factor * values[entries[entry, 2]]


@inlined
def collect_entries(entries: View, factor: float, matrix: View, gradients: View) -> None:
    """The adjoint of ``add_entries``."""
    for entry in range(len(entries)):
        gradients[entries[entry, 2]] += factor * matrix[entries[entry, 0], entries[entry, 1]]


@inlined
def project(functional: Functional, pair: View, out: View) -> None:
    """``out = wᵀ (pair + [C | 0])``"""
    used = functional.used
    for strip in range(len(strips(out))):
        total = strips(functional.offset)[strip]
        for place in range(1, used[0] + 1):
            total += functional.weights[used[place]] * strips(pair)[used[place], strip]
        strips(out)[strip] = total


@helper
def prepare(functional: Functional, size: int, stationary: View) -> None:
    """Complete a functional whose weights have changed. ``stationary`` may have no rows, which stands for C = 0."""
    count = 0
    for i in range(size):
        functional.used[count + 1] = i
        count += anywhere(functional.weights[i] != 0.0)
    functional.used[0] = count
    if len(stationary):
        combine(functional.weights, size, stationary, functional.offset)


@inlined
def _multiply_row(matrix: Sparse, values: View, i: int, source: View, start: int, stop: int, out: View) -> None:
    """``out[start:stop] = matrix[i] @ source[:, start:stop]``, in strips. Most rows have just two entries."""
    entries = matrix.entries
    first = matrix.starts[i]
    first_value = values[entries[first, 2]]
    first_row = source[entries[first, 1]]
    second_value = values[entries[first + 1, 2]]
    second_row = source[entries[first + 1, 1]]
    for strip in range(start, stop):
        out[strip] = first_value * first_row[strip] + second_value * second_row[strip]
    for entry in range(first + 2, matrix.starts[i + 1]):
        value = values[entries[entry, 2]]
        if anywhere(value != 0.0):
            row = source[entries[entry, 1]]
            for strip in range(start, stop):
                out[strip] += value * row[strip]


def _advance_one_series(pair: View, matrix: Sparse, values: View, room: Room, needs_half: bool, out: View) -> None:
    """Only whole rows can be combined quickly, so S Aᵀ is found by transposing A S."""
    size = len(matrix.block_ends)
    source = strips(pair)
    half = strips(room.half)
    width = len(source[0])
    for i in range(size):
        _multiply_row(matrix, values, i, source, 0, strip_of(pair, size - 1) + 1, strips(room.spare)[i])
    for i in range(0, size, WIDTH):
        for j in range(0, size, WIDTH):
            transpose_tile(room.spare, i, j, room.half)
    for strip in range(strip_of(pair, size), width):
        in_state = strips(room.in_state)[strip] > 0.0
        for i in range(size):
            half[i, strip] = where(in_state, half[i, strip], source[i, strip])
    for i in range(size):
        _multiply_row(matrix, values, i, half, 0, width, strips(out)[i])


def _advance_eight_series(pair: View, matrix: Sparse, values: View, room: Room, needs_half: bool, out: View) -> None:
    """Any entry is as quick to reach as any other, so only the upper triangle is worked out, and then mirrored."""
    size = len(matrix.block_ends)
    half = room.half
    width = len(pair[0])
    for i in range(size):
        _multiply_row(matrix, values, i, pair, 0, size if needs_half else matrix.block_ends[i], column(half, i))
        for j in range(size, width):
            half[i, j] = pair[i, j]
    for i in range(size):
        _multiply_row(matrix, values, i, half, i, width, out[i])
        for j in range(i):
            out[i, j] = out[j, i]


advance = by_layout(_advance_one_series, _advance_eight_series)
"""``out = [A S Aᵀ | A V]`` for ``pair`` [S | V], which may be ``out`` too. ``needs_half`` completes ``room.half``."""


@inlined
def collect_products(entries: View, left: View, right: View, gradients: View) -> None:
    """Add the entries of ``left @ right.T`` to their slots. A gradient in A is always such a product of two pairs."""
    for entry in range(len(entries)):
        row = left[entries[entry, 0]]
        gradients[entries[entry, 2]] += dot(row, right[entries[entry, 1]], 0, len(row))
