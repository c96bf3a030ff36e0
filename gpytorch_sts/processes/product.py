"""State-space forms of scaled and multiplied processes."""

import functools
from collections.abc import Sequence

from torch import Tensor

from ..engines.system import Block, Entry, Matrix, dense, dense_shock


def _times(entry: Entry, factor: Tensor, known: dict[int, Entry]) -> Entry:
    """``entry × factor``; zeros stay free, and entries that were one tensor remain one."""
    if not isinstance(entry, Tensor):
        return entry if entry == 0 else factor if entry == 1 else entry * factor
    if id(entry) not in known:
        known[id(entry)] = entry * factor
    return known[id(entry)]


def scale_matrix(matrix: Matrix, factor: Tensor, known: dict[int, Entry]) -> Matrix:
    if isinstance(matrix, Tensor):
        return matrix * factor[..., None, None]
    return [[_times(entry, factor, known) for entry in row] for row in matrix]


def scale_variance(blocks: Sequence[Block], factor: Tensor) -> list[Block]:
    """The blocks of the process whose covariance is multiplied by ``factor (*batch, 1)``."""
    scaled = functools.partial(scale_matrix, factor=factor, known={})
    return [b._replace(shock=None if b.shock is None else scaled(b.shock), initial=scaled(b.initial)) for b in blocks]


def scale_loading(blocks: Sequence[Block], factor: Tensor) -> list[Block]:
    """The blocks of the process multiplied by ``factor (*batch, N)`` at each point."""
    known: dict[int, Entry] = {}
    return [block._replace(loading=[_times(entry, factor, known) for entry in block.loading]) for block in blocks]


def _kron(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


def multiply(a: Block, b: Block, earlier: tuple[Tensor, Tensor] | None, like: Tensor) -> tuple[Block, Tensor | None]:
    """The block whose covariance is the product of two blocks', on the Kronecker product of their states.

    ``earlier`` holds the two state covariances at the start of each step, or is None if both are stationary.
    The product's own is returned beside it.
    """
    device = like.device
    first, second = dense(a.transition, device), dense(b.transition, device)
    initial = _kron(dense(a.initial, device), dense(b.initial, device))
    loading = [x * y for x in a.loading for y in b.loading]
    if earlier is None:
        frozen = [[0.0] * len(loading)] * len(loading)
        return Block(
            _kron(first, second), None if a.shock is None or b.shock is None else frozen, initial, loading
        ), None
    carried = first @ earlier[0] @ first.mT, second @ earlier[1] @ second.mT
    fresh = dense_shock(a, device), dense_shock(b, device)
    shock = _kron(fresh[0], carried[1] + fresh[1]) + _kron(carried[0], fresh[1])
    return Block(_kron(first, second), shock, initial, loading), _kron(*earlier)
