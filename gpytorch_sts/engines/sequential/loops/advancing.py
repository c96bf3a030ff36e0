"""The product A S Aᵀ, which is most of the work of a step. It is the one operation that differs between the layouts."""

from ..machine.compiler import by_layout, inlined
from ..machine.lanes import WIDTH, anywhere, left_neighbours, right_neighbours, where
from ..machine.ranges import up
from ..machine.views import View, column, strip_of, strips, transpose_tile
from .algebra import shared
from .data import Room, Sparse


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


@inlined
def _advance_tiles_of_one(pair: View, tiles: View, values: View, room: Room, needs_half: bool) -> None:
    """If A has only 2 × 2 blocks, it is tridiagonal. Each entry of S Aᵀ then comes from its neighbours in a row."""
    diagonal = room.spare[0]
    above = room.spare[1]
    below = room.spare[2]
    width = len(strips(diagonal))
    for strip in up(width):
        strips(diagonal)[strip] = 1.0 - strips(room.in_state)[strip]  # the ones leave V as it is
    for tile in up(len(tiles)):
        diagonal[tiles[tile, 0]] = values[tiles[tile, 2]]
        above[tiles[tile, 0]] = values[tiles[tile, 3]]
        below[tiles[tile, 1]] = values[tiles[tile, 4]]
        diagonal[tiles[tile, 1]] = values[tiles[tile, 5]]
    for tile in up(len(tiles)):
        a = values[tiles[tile, 2]]  # this block of A is [[a, b], [c, d]]
        b = values[tiles[tile, 3]]
        c = values[tiles[tile, 4]]
        d = values[tiles[tile, 5]]
        upper_row = strips(pair)[tiles[tile, 0]]
        lower_row = strips(pair)[tiles[tile, 1]]
        upper = upper_before = upper_row[0]  # what lies beyond either end of a row is multiplied by zero
        lower = lower_before = lower_row[0]
        for strip in up(width):
            upper_after = shared(upper_row, strip + 1)
            lower_after = shared(lower_row, strip + 1)
            upper_half = strips(diagonal)[strip] * upper
            upper_half += strips(above)[strip] * right_neighbours(upper, upper_after)
            upper_half += strips(below)[strip] * left_neighbours(upper_before, upper)
            lower_half = strips(diagonal)[strip] * lower
            lower_half += strips(above)[strip] * right_neighbours(lower, lower_after)
            lower_half += strips(below)[strip] * left_neighbours(lower_before, lower)
            if needs_half:
                strips(room.half)[tiles[tile, 0], strip] = upper_half
                strips(room.half)[tiles[tile, 1], strip] = lower_half
            upper_row[strip] = a * upper_half + b * lower_half
            lower_row[strip] = c * upper_half + d * lower_half
            upper_before = upper
            lower_before = lower
            upper = upper_after
            lower = lower_after


def _advance_one_series(pair: View, matrix: Sparse, values: View, room: Room, needs_half: bool) -> None:
    """Only whole rows can be combined quickly, so S Aᵀ is found by transposing A S."""
    if len(matrix.tiles):
        _advance_tiles_of_one(pair, matrix.tiles, values, room, needs_half)
        return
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
def _advance_tiles_of_eight(pair: View, tiles: View, values: View, half: View, needs_half: bool) -> None:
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
        _advance_tiles_of_eight(pair, matrix.tiles, values, room.half, needs_half)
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
