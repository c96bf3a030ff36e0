"""The matrix steps that the filter, its adjoint and the smoother share.

They work on ``[P | M]``: a symmetric matrix of ``width × width`` with ``c`` columns of means beside it, both padded
with zeros to whole lanes, so that one pass over a row handles both.
"""

import numpy as np

from .compiler import helper, inlined
from .lanes import WIDTH, fma, load, store, times, total, transpose
from .packing import LOADING, STATIONARY, Layout

Array = np.ndarray


@inlined
def position(layout: Layout, entry: int, n: int) -> int:
    """Where the value of an entry at step or point ``n`` is. Unsigned, so numba adds no test for a negative index."""
    return layout.entries[entry, 2] + layout.entries[entry, 3] * np.uint64(n)


@inlined
def section(layout: Layout, name: int) -> range:
    return range(layout.sections[name], layout.sections[name + 1])


@inlined
def multiply(
    layout: Layout, values: Array, side: int, step: int, source: Array, out: Array, start: int, stop: int
) -> None:
    """``out = A source`` in the columns from ``start`` to ``stop``, with ``Aᵀ`` if ``side`` is TRANSPOSED."""
    entries = layout.entries
    for i in range(layout.size):
        first = layout.starts[side, i]
        second = first + np.uint32(1)
        a, b = values[position(layout, first, step)], values[position(layout, second, step)]
        k, m = entries[first, 1], entries[second, 1]
        for j in range(start, stop, WIDTH):
            store(out, i, j, fma(a, load(source, k, j), times(b, load(source, m, j))))
        for entry in range(first + np.uint32(2), layout.starts[side, i + 1]):
            a, k = values[position(layout, entry, step)], entries[entry, 1]
            if a != 0.0:
                for j in range(start, stop, WIDTH):
                    store(out, i, j, fma(a, load(source, k, j), load(out, i, j)))


@inlined
def advance(layout: Layout, values: Array, side: int, step: int, state: Array, out: Array) -> None:
    """``out = [A P Aᵀ | A M]``. Leaves ``[P Aᵀ | M]`` in ``state``."""
    multiply(layout, values, side, step, state, out, 0, state.shape[1])
    for i in range(0, layout.width, WIDTH):
        for j in range(0, layout.width, WIDTH):
            a, b, c, d = transpose(load(out, i, j), load(out, i + 1, j), load(out, i + 2, j), load(out, i + 3, j))
            store(state, j, i, a)
            store(state, j + 1, i, b)
            store(state, j + 2, i, c)
            store(state, j + 3, i, d)
    multiply(layout, values, side, step, state, out, 0, layout.width)


@inlined
def combine(weights: Array, row: int, count: int, source: Array, out: Array, at: int) -> None:
    """``out[at] = weights[row, :count] @ source[:count]``"""
    for j in range(0, source.shape[1], WIDTH):
        lanes = times(weights[row, 0], load(source, 0, j))
        for i in range(1, count):
            lanes = fma(weights[row, i], load(source, i, j), lanes)
        store(out, at, j, lanes)


@inlined
def dot(a: Array, i: int, b: Array, k: int, first: int, stop: int) -> float:
    """``a[i, first:stop] @ b[k, first:stop]``"""
    lanes = times(load(a, i, first), load(b, k, first))
    for j in range(first + WIDTH, stop, WIDTH):
        lanes = fma(load(a, i, j), load(b, k, j), lanes)
    return total(lanes)


@inlined
def add_symmetric(size: int, source: Array, vectors: Array, h: int, q: int, out: Array) -> None:
    """``out = source + h qᵀ + q hᵀ`` for two rows of ``vectors``; ``h`` is zero beside the means."""
    for i in range(size):
        a, b = vectors[h, i], vectors[q, i]
        for j in range(0, source.shape[1], WIDTH):
            store(out, i, j, fma(a, load(vectors, q, j), fma(b, load(vectors, h, j), load(source, i, j))))


@helper
def clear(matrices: Array) -> None:
    for k in range(matrices.shape[0]):
        matrix = matrices[k]
        for i in range(matrices.shape[1]):
            for j in range(0, matrices.shape[2], WIDTH):
                store(matrix, i, j, 0.0)


@helper
def copy(source: Array, out: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(0, source.shape[1], WIDTH):
            store(out, i, j, load(source, i, j))


@inlined
def read_loading(layout: Layout, values: Array, n: int, vectors: Array, at: int) -> None:
    for entry in section(layout, LOADING):
        vectors[at, layout.entries[entry, 1]] = values[position(layout, entry, n)]


@helper
def add_stationary(layout: Layout, values: Array, sign: float, out: Array) -> None:
    """Add or subtract ``C``, the covariance of the stationary blocks."""
    for entry in section(layout, STATIONARY):
        out[layout.entries[entry, 0], layout.entries[entry, 1]] += sign * values[position(layout, entry, 0)]


@helper
def tidy(size: int, state: Array) -> None:
    """Undo rounding's drift from symmetry, and zero what is decaying towards the slow denormal numbers."""
    for i in range(size):
        for j in range(i):
            state[i, j] = state[j, i] = 0.5 * (state[i, j] + state[j, i])
    for i in range(size):
        for j in range(state.shape[1]):
            if abs(state[i, j]) < 1e-140:
                state[i, j] = 0.0
