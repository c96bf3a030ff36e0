"""Carrying a curvature and a score back through an observation, as the adjoint and the smoother both do."""

from .algebra import Array, add_symmetric, combine, dot, position, tidy
from .compiler import helper, inlined
from .lanes import WIDTH, fma, load, store
from .packing import NOISE, Layout
from .series import DIRECT, GAIN, PUSH, ROW, H, Series


@helper
def _exactly(layout: Layout, series: Series, n: int, share: float, after: Array, before: Array, vectors: Array) -> None:
    """After a long gap ``L`` cancels nearly everything along the gain ``K``, where ``L K = share K`` says what is left.

    ``GAIN`` holds each of three symmetric steps: ``L`` alone, the repair, and the observation's own part.
    """
    size, width, full = layout.size, layout.width, after.shape[1]
    along = dot(series.gains, n, vectors, ROW, 0, width)
    for j in range(full):
        vectors[GAIN, j] = 0.5 * along * vectors[H, j] - vectors[ROW, j]
    add_symmetric(size, after, vectors, H, GAIN, before)
    combine(series.gains, n, size, before, vectors, GAIN)
    for j in range(full):
        vectors[GAIN, j] = share * (vectors[ROW, j] - along * vectors[H, j]) - vectors[GAIN, j]
    along = dot(series.gains, n, vectors, GAIN, 0, width)
    for j in range(width):
        vectors[GAIN, j] -= 0.5 * along * vectors[H, j]
    add_symmetric(size, before, vectors, H, GAIN, before)
    add_symmetric(size, before, vectors, H, DIRECT, before)


@inlined
def undo_update(
    layout: Layout, series: Series, n: int, later: float, after: Array, before: Array, vectors: Array
) -> None:
    """``before = Lᵀ after L + h DIRECTᵀ + DIRECT hᵀ``, with ``L = I − K hᵀ``, given ``ROW = Kᵀ after``.

    Leaves in ``PUSH`` the vector for which ``before = after + h PUSHᵀ + PUSH hᵀ``. ``later`` is the deviation of the
    next observation's error.
    """
    half, deviation = 0.5 * dot(series.gains, n, vectors, ROW, 0, layout.width), series.deviations[n]
    for j in range(0, after.shape[1], WIDTH):
        store(
            vectors, PUSH, j, fma(half, load(vectors, H, j), fma(-1.0, load(vectors, ROW, j), load(vectors, DIRECT, j)))
        )
    noise = series.values[position(layout, layout.sections[NOISE], n)]
    if deviation > 10.0 * later and deviation * deviation > 1e4 * noise:
        tidy(layout.size, after)
        combine(series.gains, n, layout.size, after, vectors, ROW)
        _exactly(layout, series, n, noise / (deviation * deviation), after, before, vectors)
    else:
        add_symmetric(layout.size, after, vectors, H, PUSH, before)
