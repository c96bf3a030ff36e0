"""A system as the compiled code reads it: one array of values, and sparse patterns that point into it."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..system import Matrix, System
from .lanes import WIDTH

# The sections of the pattern. The LEARNED ones repeat the entries that need a gradient.
TRANSITION, TRANSPOSED, SHOCK, STATIONARY, INITIAL, LOADING, NOISE, LEARNED_TRANSITION, LEARNED_LOADING = range(9)


class Layout(NamedTuple):
    entries: np.ndarray
    """Rows of ``i, j, offset, stride``: entry ``(i, j)`` at step or point ``n`` is ``values[offset + stride n]``."""
    sections: np.ndarray
    """Where each section starts in ``entries``."""
    starts: np.ndarray
    """Where each row of ``A`` and of ``Aᵀ`` starts in ``entries``. Every row has at least two entries."""
    size: int
    """``d``"""
    width: int
    """``d``, padded to whole lanes."""


class Packed(NamedTuple):
    layout: Layout
    constants: np.ndarray
    """The first values."""
    tensors: list[Tensor]
    """The other values, each tensor once."""
    spans: list[tuple[slice, tuple[int, ...]]]
    """Where each tensor goes among the values, and its shape without the batch."""

    @property
    def is_constant(self) -> bool:
        """Whether all points have the same loading and noise."""
        return not self.layout.entries[self.layout.sections[LOADING] : self.layout.sections[NOISE + 1], 3].any()

    def values(self, batch: tuple[int, ...]) -> np.ndarray:
        """``(series, values)``"""
        values = np.empty((*batch, self.spans[-1][0].stop))
        values[..., : len(self.constants)] = self.constants
        for tensor, (span, shape) in zip(self.tensors, self.spans, strict=True):
            array = tensor.detach().numpy()
            values[..., span] = array.reshape(*array.shape[:-3], -1) if len(shape) == 3 else array
        return values.reshape(-1, values.shape[-1])

    def unpack(self, values: np.ndarray, batch: tuple[int, ...]) -> list[np.ndarray]:
        """A view of ``values`` for each tensor."""
        return [values[:, span].reshape(*batch, *shape) for span, shape in self.spans]


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def pack(system: System) -> Packed:
    tensors: list[Tensor] = []
    slots: dict[int, int] = {}
    kinds: list[tuple[tuple[int, ...], bool]] = []

    def slot(tensor: Any, dims: int = 1) -> int:
        if id(tensor) not in slots:
            slots[id(tensor)] = len(tensors)
            tensors.append(tensor)
            kinds.append((tuple(tensor.shape)[-dims:] or (1,), tensor.requires_grad))
        return slots[id(tensor)]

    def describe(matrix: Matrix | None) -> Any:
        """Tensors become their slots, and numbers become 1-tuples, so that the two never hash alike."""
        if not isinstance(matrix, (list, tuple)):
            return None if matrix is None else slot(matrix, 3)
        return tuple([tuple([(e,) if isinstance(e, (int, float)) else slot(e) for e in row]) for row in matrix])

    blocks = tuple(tuple(map(describe, (*block[:3], [block.loading]))) for block in system.blocks)
    noise = describe([[system.noise]])
    layout, constants, spans = _plan(blocks, noise, tuple(kinds), system.covariance is not None)
    return Packed(layout, constants, tensors, spans)


@functools.lru_cache(maxsize=64)
def _plan(
    blocks: tuple[Any, ...], noise: Any, kinds: tuple[tuple[tuple[int, ...], bool], ...], resumed: bool
) -> tuple[Layout, np.ndarray, list[tuple[slice, tuple[int, ...]]]]:
    listed = [matrix for block in blocks for matrix in block if isinstance(matrix, tuple)]
    numbers = [0.0, *{e[0] for matrix in listed for row in matrix for e in row if isinstance(e, tuple)} - {0.0}]
    ends = np.cumsum([len(numbers), *(math.prod(shape) for shape, _ in kinds)]).tolist()
    spans = [(slice(ends[k], ends[k + 1]), shape) for k, (shape, _) in enumerate(kinds)]
    if ends[-1] >= 2**32:
        raise ValueError("The transitions of this model take over 32 GB. Use fewer points or fewer states.")

    def place(matrix: Any, corner: int) -> list[tuple[int, ...]]:
        """``i, j, offset, stride, needs a gradient`` for each entry that is not a plain zero."""
        if isinstance(matrix, int):
            (steps, k, _), learned = kinds[matrix]
            stride = k * k * (steps > 1)
            return [(corner + e // k, corner + e % k, ends[matrix] + e, stride, learned) for e in range(k * k)]
        return [
            (corner + i, corner + j, numbers.index(entry[0]), 0, False)
            if isinstance(entry, tuple)
            else (corner + i, corner + j, ends[entry], kinds[entry][0][0] > 1, kinds[entry][1])
            for i, row in enumerate(matrix)
            for j, entry in enumerate(row)
            if entry != (0,)
        ]

    parts: list[list[tuple[int, ...]]] = [[] for _ in range(LEARNED_LOADING + 1)]
    size = 0
    for transition, shock, initial, loading in blocks:
        parts[TRANSITION] += place(transition, size)
        parts[LOADING] += place(loading, size)
        if shock is None:
            parts[STATIONARY] += place(initial, size)
        else:
            parts[SHOCK] += place(shock, size)
            parts[INITIAL] += [] if resumed else place(initial, size)
        size += len(loading[0])
    parts[NOISE] = place(noise, 0)
    parts[LEARNED_TRANSITION] = [entry for entry in parts[TRANSITION] if entry[4]]
    parts[LEARNED_LOADING] = [entry for entry in parts[LOADING] if entry[4]]
    parts[TRANSPOSED], columns = _by_row([(j, i, *rest) for i, j, *rest in parts[TRANSITION]], size)
    parts[TRANSITION], rows = _by_row(parts[TRANSITION], size)

    sections = np.cumsum([0, *map(len, parts)])
    entries = np.array([entry[:4] for part in parts for entry in part], dtype=np.uint32)
    starts = np.array([rows, columns + sections[TRANSPOSED]], dtype=np.uint32)
    return Layout(entries, sections.astype(np.uint32), starts, size, padded(size)), np.array(numbers), spans


def _by_row(entries: Sequence[tuple[int, ...]], size: int) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """Entries sorted by row, each row filled up to two with zeros, and where each row starts."""
    rows: list[list[tuple[int, ...]]] = [[] for _ in range(size)]
    for entry in entries:
        rows[entry[0]].append(entry)
    for i, row in enumerate(rows):
        row += [(i, i, 0, 0, False)] * (2 - len(row))
    return [entry for row in rows for entry in row], np.cumsum([0, *map(len, rows)])
