"""From the entries of a system's blocks to the sparse patterns that the loops follow."""

import functools
from typing import NamedTuple

import numpy as np

from .loops.data import ZERO_SLOT, Pattern, Sparse

_LARGEST_REMEMBERED = 32
"""States in a dense block whose pattern is remembered. That of a larger one takes much memory, and saves little."""


class Entries(NamedTuple):
    """The entries of a block-diagonal matrix that are not zero, and the slots that hold their values."""

    single: tuple[tuple[int, int, int], ...]
    """``i, j, slot``"""
    dense: tuple[tuple[int, int, int], ...]
    """For each dense block: its first state, its size, and its first slot."""
    learned: tuple[tuple[int, int], ...]
    """The slots that need a gradient, as a first slot and a count."""


class Outline(NamedTuple):
    """All that a pattern depends on. It holds none of the model's numbers."""

    block_sizes: tuple[int, ...]
    transition: Entries
    shock: Entries
    loading: Entries
    initial: Entries
    stationary: Entries


class Structure(NamedTuple):
    pattern: Pattern
    states: np.ndarray
    """Which of the system's states the pattern has."""
    has_static_block: bool
    """Whether some block is never shocked, as a fixed coefficient is not."""


def structure_of(outline: Outline, drops_hidden: bool) -> Structure:
    """The pattern of a system. If it ``drops_hidden`` states, it has only those that can reach an observation."""
    dense_sizes = [size for matrix in outline[1:] for _, size, _ in matrix.dense]
    build = _build if max(dense_sizes, default=0) > _LARGEST_REMEMBERED else _remembered
    return build(outline, drops_hidden)


def _listed(matrix: Entries) -> np.ndarray:
    """Rows of ``i, j, slot``."""
    parts = [np.array(matrix.single, np.int32).reshape(-1, 3)]
    for corner, size, slot in matrix.dense:
        places = np.arange(size * size, dtype=np.int32)
        parts.append(np.column_stack([corner + places // size, corner + places % size, slot + places]))
    return np.concatenate(parts)


def _learned(entries: np.ndarray, matrix: Entries) -> np.ndarray:
    wanted = np.zeros(len(entries), bool)
    for slot, count in matrix.learned:
        wanted |= (entries[:, 2] >= slot) & (entries[:, 2] < slot + count)
    return entries[wanted]


def _visible(size: int, transition: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """A mask of the states that are loaded, or that move one which is visible. A system keeps at least one state."""
    visible = np.zeros(size, bool)
    visible[loading[:, 1] if len(loading) else 0] = True
    while not visible[movers := transition[visible[transition[:, 0]], 1]].all():
        visible[movers] = True
    return visible


def _tiles(entries: np.ndarray, block_ends: np.ndarray) -> np.ndarray:
    """A block of one state with the entry a counts as [[a, 0], [0, a]], with that state in both places."""
    lasts = np.unique(block_ends) - 1
    firsts = np.concatenate([[0], lasts[:-1] + 1])
    if (lasts - firsts > 1).any():
        return np.empty((0, 6))
    slot_of = {(i, j): slot for i, j, slot in entries.tolist()}
    tiles = []
    for i, k in zip(firsts.tolist(), lasts.tolist(), strict=True):
        places = [(i, i), (i, k), (k, i), (k, k)] if i < k else [(i, i), None, None, (i, i)]
        tiles.append([i, k, *(slot_of.get(place, ZERO_SLOT) for place in places)])  # type: ignore[arg-type]
    return np.array(tiles)


def _by_rows(entries: np.ndarray, block_ends: np.ndarray) -> Sparse:
    """Each row is filled up to two entries with zeros on the diagonal."""
    size = len(block_ends)
    tiles = _tiles(entries, block_ends)
    short_rows = np.repeat(np.arange(size), np.maximum(2 - np.bincount(entries[:, 0], minlength=size), 0))
    entries = np.concatenate([entries, np.column_stack([short_rows, short_rows, np.full_like(short_rows, ZERO_SLOT)])])
    entries = entries[entries[:, 0].argsort(kind="stable")]
    starts = np.searchsorted(entries[:, 0], np.arange(size + 1))
    return Sparse(*(np.ascontiguousarray(part, np.int32) for part in (entries, starts, block_ends, tiles)))


def _build(outline: Outline, drops_hidden: bool) -> Structure:
    size = sum(outline.block_sizes)
    kept = np.ones(size, bool)
    if drops_hidden:
        kept = _visible(size, _listed(outline.transition), _listed(outline.loading))
    new_number = kept.cumsum() - 1

    def renumbered(matrix: Entries) -> np.ndarray:
        entries = _listed(matrix)
        entries = entries[kept[entries[:, 0]] & kept[entries[:, 1]]]
        entries[:, :2] = new_number[entries[:, :2]]
        return entries

    transition = renumbered(outline.transition)
    shock = renumbered(outline.shock)
    loading = renumbered(outline.loading)
    stationary = renumbered(outline.stationary)
    blocks = np.repeat(np.arange(len(outline.block_sizes)), outline.block_sizes)[kept]
    block_ends = np.searchsorted(blocks, blocks, side="right")
    pattern = Pattern(
        size=len(blocks),
        transition=_by_rows(transition, block_ends),
        transposed=_by_rows(transition[:, [1, 0, 2]], block_ends),
        shock=shock,
        loading=loading,
        initial=renumbered(outline.initial),
        stationary=stationary,
        learned_transition=_learned(transition, outline.transition),
        learned_shock=_learned(shock, outline.shock),
        learned_loading=_learned(loading, outline.loading),
        learned_stationary=_learned(stationary, outline.stationary),
    )
    shocked_blocks = {*blocks[shock[:, 0]].tolist(), *blocks[stationary[:, 0]].tolist()}
    return Structure(pattern, np.flatnonzero(kept), shocked_blocks != set(blocks.tolist()))


_remembered = functools.lru_cache(maxsize=32)(_build)
