"""A model's training data: its own copy, which can grow at no cost in its length."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..foundation.snapshots import snapshot, unchanged
from ..foundation.tensors import join
from ..foundation.transforms import active_transform


class Chunk(NamedTuple):
    x: Tensor
    """``(*batch, N, D)``"""
    y: Tensor
    """``(*batch, N)``, or ``(*batch, N, T)`` for several outputs."""


class History:
    """Rows in the order in which they came. They are kept in chunks, and joined only when they are read whole.

    The tensors are private until ``lend`` hands them out, as ``train_inputs`` and ``train_targets`` must. From then
    until the next ``append``, the borrower may write to them, so ``revision`` compares them with a copy.

    Args:
        row_dim: the dimension of ``y`` that counts the rows, from the end.
    """

    def __init__(self, x: Tensor, y: Tensor, lent: bool = False, row_dim: int = -1) -> None:
        self._chunks = [Chunk(x, y)]
        self._row_dim = row_dim
        self.rows = x.shape[-2]
        self._revision = 0
        self._lent = lent or x.requires_grad or y.requires_grad  # an optimiser may hold those
        self._as_last_seen: Any = None

    @property
    def first(self) -> Chunk:
        """The first rows, which show the columns, the dtype and the device."""
        return self._chunks[0]

    def whole(self) -> Chunk:
        """For reading only."""
        if active_transform():  # what is made under a transform may not be kept
            return self._joined(self._chunks)
        if len(self._chunks) > 1:
            with torch.inference_mode(False):  # which also records gradients, should the data need them
                self._chunks = [self._joined(self._chunks)]
        return self._chunks[0]

    def since(self, row: int) -> Chunk:
        """The rows from ``row`` on, for reading only. The cost depends on their number alone."""
        if row == 0:
            return self.whole()
        latest: list[Chunk] = []
        missing = self.rows - row
        for x, y in reversed(self._chunks):
            start = max(0, x.shape[-2] - missing)
            latest.append(Chunk(x[..., start:, :], y.narrow(self._row_dim, start, x.shape[-2] - start)))
            missing -= x.shape[-2] - start
            if missing == 0:
                break
        return self._joined(latest[::-1])

    def _joined(self, chunks: list[Chunk]) -> Chunk:
        if len(chunks) == 1:
            return chunks[0]
        x = join(*(chunk.x for chunk in chunks), dim=-2)
        y = join(*(chunk.y for chunk in chunks), dim=self._row_dim)
        return Chunk(x, y)

    def lend(self) -> Chunk:
        """All rows, for someone who may change them."""
        whole = self.whole()
        if active_transform():
            return whole
        if not self._lent:  # the borrower gets a copy, because a fork may share the private tensors
            self._lent = True
            self._as_last_seen = list(whole)
            with torch.inference_mode(False):
                self._chunks = [Chunk(*map(torch.clone, whole))]
        return self._chunks[0]

    def revision(self) -> int:
        """A number that changes when a row does, though not when rows are added."""
        if self._lent and not unchanged(self._as_last_seen, list(self._chunks[0])):
            self._revision += 1
            self._as_last_seen = self._snapshot()
        return self._revision

    def append(self, x: Tensor, y: Tensor) -> None:
        """Add rows. Tensors that were lent no longer hold all the data, and stop being the model's."""
        is_learned = any(tensor.requires_grad for tensor in self.first)
        if self._lent and not is_learned:
            self.revision()
            self._chunks[0] = Chunk(*self._as_last_seen)
            self._lent = False
            self._as_last_seen = None
        self._chunks.append(Chunk(x.clone(), y.clone()))
        self.rows += x.shape[-2]

    def _snapshot(self) -> list[Tensor]:
        with torch.inference_mode(False), torch.no_grad():
            return snapshot(list(self._chunks[0]))

    def fork(self) -> "History":
        """A history with the same rows and revision, which goes its own way."""
        revision = self.revision()
        chunks = [Chunk(*self._as_last_seen), *self._chunks[1:]] if self._lent else list(self._chunks)
        fork = History(*chunks[0], row_dim=self._row_dim)
        fork._chunks = chunks
        fork.rows = self.rows
        fork._revision = revision
        return fork
