"""A system cut into short stretches of points, which run side by side.

Inside a stretch, the filter and the smoother take their plain steps, each for all stretches at once. Prefix scans only
carry the state from one stretch to the next. So no matrix is ever held for every point, and most points need no
inverse.

There are ``S`` stretches of ``K`` points in all, those of one series after those of another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...foundation.tensors import join, sent_to
from ..system import Entry, Matrix, System, dense_shock

LENGTH = 2
"""K. Longer stretches take less memory and less arithmetic, but more operations, each of which a GPU must launch."""
_LONG_MULTIPLE = 4 * LENGTH
"""A long series is filled up to a multiple of this, so that the largest levels of a scan need no padded copy."""
_LONG = 128
"""From this many points on, that adds 5% at most."""


class Table(NamedTuple):
    """A matrix for each point, with one copy of those that are equal."""

    matrices: Tensor
    """``(rows, d, d)``"""
    rows: Tensor
    """``(S, K)``"""

    def at(self, step: int) -> Tensor:
        """``(S, d, d)``: the matrix at this step of each stretch."""
        return self.matrices.index_select(0, self.rows[:, step])


class Stretches(NamedTuple):
    """A system in dense tensors. Missing points fill up the end of each series."""

    transition: Table
    shock: Table
    initial: Tensor
    """``(series, d, d)``"""
    loading: Tensor
    """``(S, K, d)``"""
    noise: Tensor
    """``(S, K, 1)``, zero where missing."""
    missing: Tensor
    """``(S, K, 1)``"""

    @property
    def series(self) -> int:
        return self.initial.shape[0]

    @property
    def size(self) -> int:
        return self.initial.shape[-1]

    def select(self, chosen: Tensor) -> "Stretches":
        """One stretch of each series."""
        transition = self.transition._replace(rows=self.transition.rows[chosen])
        shock = self.shock._replace(rows=self.shock.rows[chosen])
        of_points = [self.loading, self.noise, self.missing]
        return Stretches(transition, shock, self.initial, *(values[chosen] for values in of_points))


class Cut(NamedTuple):
    """How ``(*batch, N)`` points are cut into stretches."""

    batch: torch.Size
    points: int

    def split(self, values: Tensor) -> Tensor:
        """``(*batch, N or 1, c)`` as ``(S, K, c)``. Values for each point are filled up with zeros."""
        filler = -self.points % (_LONG_MULTIPLE if self.points >= _LONG else LENGTH)
        if filler and values.shape[-2] == self.points:
            values = torch.nn.functional.pad(values, (0, 0, 0, filler))
        columns = values.shape[-1]
        return values.expand(*self.batch, self.points + filler, columns).reshape(-1, LENGTH, columns)

    def joined(self, values: Tensor) -> Tensor:
        """``(S, K, ...)`` as ``(*batch, N, ...)``."""
        return values.reshape(*self.batch, -1, *values.shape[2:]).narrow(len(self.batch), 0, self.points)

    def by_series(self, matrices: Tensor) -> Tensor:
        """``(*batch, ·, ·)`` as ``(series, ·, ·)``."""
        return matrices.expand(*self.batch, -1, -1).reshape(-1, *matrices.shape[-2:])

    def with_batch(self, matrices: Tensor) -> Tensor:
        """``(series, ·, ·)`` as ``(*batch, ·, ·)``."""
        return matrices.reshape(*self.batch, *matrices.shape[1:])

    def stretches(self, system: System) -> Stretches:
        device = system.noise.device
        blocks = system.blocks
        shocks = [dense_shock(block, device) if block.shock is None else block.shock for block in blocks]
        initial = system.covariance
        if initial is None:
            initial = _block_diagonal([block.initial for block in blocks], device).squeeze(-3)
        rows = self.split(system.rows[..., None]).squeeze(-1)
        missing = ~self.split(system.observed[..., None].expand(*self.batch, self.points, 1))
        return Stretches(
            transition=self._table(_block_diagonal([block.transition for block in blocks], device), rows),
            shock=self._table(_block_diagonal(shocks, device), rows),
            initial=self.by_series(initial),
            loading=self.split(_gathered([entry for block in blocks for entry in block.loading], device)),
            noise=self.split(system.noise[..., None]).masked_fill(missing, 0.0),
            missing=missing,
        )

    def _table(self, matrices: Tensor, rows: Tensor) -> Table:
        """Of ``matrices (*batch, G or 1, d, d)``, and the row of each point in the table of its own series."""
        *batch, length, _, _ = matrices.shape
        if length == 1:
            rows = torch.zeros_like(rows)
        if batch:
            starts = torch.arange(0, matrices.shape[:-2].numel(), length, device=rows.device).view(batch)
            rows = (rows.reshape(*self.batch, -1) + starts[..., None]).reshape(rows.shape)
        return Table(matrices.flatten(0, -3), rows)


def _block_diagonal(blocks: Sequence[Matrix], device: torch.device) -> Tensor:
    """The blocks as one tensor, ``(*batch, G or 1, d, d)``."""
    sizes = [block.shape[-1] if isinstance(block, Tensor) else len(block) for block in blocks]
    total = sum(sizes)
    columns = _Columns()
    before = 0
    for block, size in zip(blocks, sizes, strict=True):
        for row in range(size):
            columns.add_entries([0.0] * before)
            if isinstance(block, Tensor):
                columns.add_row(block, row)
            else:
                columns.add_entries(block[row])
            columns.add_entries([0.0] * (total - before - size))
        before += size
    return columns.gathered(device).unflatten(-1, (total, total))


def _gathered(entries: Sequence[Entry], device: torch.device) -> Tensor:
    """The entries as one tensor, ``(*batch, G or 1, len(entries))``."""
    columns = _Columns()
    columns.add_entries(entries)
    return columns.gathered(device)


class _Columns:
    """Entries that become the columns of one tensor, in a few operations however many they are.

    The distinct tensors and the distinct numbers are laid side by side, and one ``gather`` copies each to its places.
    """

    def __init__(self) -> None:
        self._tensors: list[Tensor] = []
        self._width = 0
        self._first_columns: dict[int, int] = {}  # of each tensor, by its identity
        self._numbers: dict[float, int] = {}  # these are counted from the end, so their columns are negative
        self._sources: list[int] = []

    def add_entries(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if isinstance(entry, Tensor):
                self._sources.append(self._place(entry, is_matrix=False))
            else:
                self._sources.append(self._numbers.setdefault(entry, -1 - len(self._numbers)))

    def add_row(self, matrix: Tensor, row: int) -> None:
        size = matrix.shape[-1]
        first = self._place(matrix, is_matrix=True) + row * size
        self._sources += range(first, first + size)

    def _place(self, tensor: Tensor, is_matrix: bool) -> int:
        if id(tensor) not in self._first_columns:
            self._first_columns[id(tensor)] = self._width
            self._tensors.append(tensor.flatten(-2) if is_matrix else torch.atleast_1d(tensor)[..., None])
            self._width += self._tensors[-1].shape[-1]
        return self._first_columns[id(tensor)]

    def gathered(self, device: torch.device) -> Tensor:
        numbers = sent_to(device, [list(reversed(self._numbers))], torch.float64)
        distinct = join(*self._tensors, numbers)
        sources = sent_to(device, [source % distinct.shape[-1] for source in self._sources], torch.long)
        return distinct.gather(-1, sources.expand(*distinct.shape[:-1], -1))
