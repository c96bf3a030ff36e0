"""The operations on rows and pairs from which all the recursions are made."""

from ..machine.compiler import by_layout, helper, inlined
from ..machine.lanes import WIDTH, anywhere, where
from ..machine.ranges import up
from ..machine.views import Number, View, column, strip_of, strip_sum, strips, transpose_tile
from .data import Functional, Room, Sparse

_NEGLIGIBLE = 1e-140
"""What decays below this is set to zero, before it or its square becomes one of the slow denormal numbers."""


@inlined
def dot(first: View, second: View, start: int, stop: int) -> Number:
    """The inner product of two rows, one of which must be zero outside the entries from ``start`` to ``stop``."""
    total = 0.0
    for strip in up(strip_of(first, start), strip_of(first, stop - 1) + 1):
        total += strips(first)[strip] * strips(second)[strip]
    return strip_sum(first, total)


@inlined
def combine(weights: View, count: int, matrix: View, out: View) -> None:
    """``out = weights[:count] @ matrix[:count]``"""
    for strip in up(len(strips(out))):
        total = 0.0
        for i in up(count):
            total += weights[i] * strips(matrix)[i, strip]
        strips(out)[strip] = total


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


@helper
def copy(count: int, matrix: View, out: View) -> None:
    """``out[:count] = matrix[:count]``"""
    for i in up(count):
        for strip in up(len(strips(out)[i])):
            strips(out)[i, strip] = strips(matrix)[i, strip]


@helper
def tidy(size: int, pair: View) -> None:
    """Undo rounding's drift from symmetry, and zero what has become negligible."""
    for i in up(size):
        for j in up(i):
            mean = 0.5 * (pair[i, j] + pair[j, i])
            pair[i, j] = mean
            pair[j, i] = mean
    for i in up(size):
        row = strips(pair)[i]
        for strip in up(len(row)):
            row[strip] = where(abs(row[strip]) < _NEGLIGIBLE, 0.0, row[strip])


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
def _multiply_row(matrix: Sparse, values: View, i: int, source: View, start: int, stop: int, out: View) -> None:
    """``out[start:stop] = matrix[i] @ source[:, start:stop]``, in strips. Most rows have just two entries."""
    entries = matrix.entries
    first = matrix.starts[i]
    first_value = values[entries[first, 2]]
    first_row = source[entries[first, 1]]
    second_value = values[entries[first + 1, 2]]
    second_row = source[entries[first + 1, 1]]
    for strip in up(start, stop):
        out[strip] = first_value * first_row[strip] + second_value * second_row[strip]
    for entry in up(first + 2, matrix.starts[i + 1]):
        value = values[entries[entry, 2]]
        if anywhere(value != 0.0):
            row = source[entries[entry, 1]]
            for strip in up(start, stop):
                out[strip] += value * row[strip]


def _advance_one_series(pair: View, matrix: Sparse, values: View, room: Room, needs_half: bool) -> None:
    """Only whole rows can be combined quickly, so S Aᵀ is found by transposing A S."""
    size = len(matrix.block_ends)
    source = strips(pair)
    half = strips(room.half)
    width = len(source[0])
    state_strips = strip_of(pair, size - 1) + 1
    for i in up(size):
        _multiply_row(matrix, values, i, source, 0, state_strips, strips(room.spare)[i])
    for i in up(state_strips):
        for j in up(state_strips):
            transpose_tile(room.spare, WIDTH * i, WIDTH * j, room.half)
    for strip in up(strip_of(pair, size), width):
        in_state = strips(room.in_state)[strip] > 0.0
        for i in up(size):
            half[i, strip] = where(in_state, half[i, strip], source[i, strip])
    for i in up(size):
        _multiply_row(matrix, values, i, half, 0, width, source[i])


@inlined
def _advance_tiles(pair: View, tiles: View, values: View, half: View, needs_half: bool) -> None:
    """If A has only 2 × 2 blocks, each 2 × 2 tile of S moves on its own, and never leaves the registers meanwhile."""
    for tile in up(len(tiles)):
        i = tiles[tile, 0]
        k = tiles[tile, 1]
        a = values[tiles[tile, 2]]  # this block of A is [[a, b], [c, d]]
        b = values[tiles[tile, 3]]
        c = values[tiles[tile, 4]]
        d = values[tiles[tile, 5]]
        upper = pair[i]
        lower = pair[k]
        for other in up(tile, len(tiles)):
            j = tiles[other, 0]
            m = tiles[other, 1]
            e = values[tiles[other, 2]]  # and that one is [[e, f], [g, h]]
            f = values[tiles[other, 3]]
            g = values[tiles[other, 4]]
            h = values[tiles[other, 5]]
            upper_left = a * upper[j] + b * lower[j]
            upper_right = a * upper[m] + b * lower[m]
            lower_left = c * upper[j] + d * lower[j]
            lower_right = c * upper[m] + d * lower[m]
            if needs_half:
                half[i, j] = e * upper[j] + f * upper[m]
                half[i, m] = g * upper[j] + h * upper[m]
                half[k, j] = e * lower[j] + f * lower[m]
                half[k, m] = g * lower[j] + h * lower[m]
                half[j, i] = upper_left
                half[m, i] = upper_right
                half[j, k] = lower_left
                half[m, k] = lower_right
            upper[j] = pair[j, i] = e * upper_left + f * upper_right
            upper[m] = pair[m, i] = g * upper_left + h * upper_right
            lower[j] = pair[j, k] = e * lower_left + f * lower_right
            lower[m] = pair[m, k] = g * lower_left + h * lower_right
        for j in up(tiles[len(tiles) - 1, 1] + 1, len(upper)):
            upper_mean = upper[j]
            lower_mean = lower[j]
            if needs_half:
                half[i, j] = upper_mean
                half[k, j] = lower_mean
            upper[j] = a * upper_mean + b * lower_mean
            lower[j] = c * upper_mean + d * lower_mean


def _advance_eight_series(pair: View, matrix: Sparse, values: View, room: Room, needs_half: bool) -> None:
    """Any entry is as quick to reach as any other, so only the upper triangle is worked out, and then mirrored."""
    if len(matrix.tiles):
        _advance_tiles(pair, matrix.tiles, values, room.half, needs_half)
        return
    size = len(matrix.block_ends)
    half = room.half
    width = len(pair[0])
    for i in up(size):
        _multiply_row(matrix, values, i, pair, 0, size if needs_half else matrix.block_ends[i], column(half, i))
        for j in up(size, width):
            half[i, j] = pair[i, j]
    for i in up(size):
        _multiply_row(matrix, values, i, half, i, width, pair[i])
        for j in up(i):
            pair[i, j] = pair[j, i]


advance = by_layout(_advance_one_series, _advance_eight_series)
"""Turn ``pair`` = [S | V] into [A S Aᵀ | A V]. ``needs_half`` completes ``room.half``."""


@inlined
def collect_products(entries: View, left: View, right: View, gradients: View) -> None:
    """Add the entries of ``left @ right.T`` to their slots. A gradient in A is always such a product of two pairs."""
    for entry in up(len(entries)):
        row = left[entries[entry, 0]]
        gradients[entries[entry, 2]] += dot(row, right[entries[entry, 1]], 0, len(row))
