"""A system as the compiled loops read it: sparse patterns, and the addresses of the tensors that hold the values."""

import ctypes
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..system import Matrix, System
from .loops.data import NOISE_SLOT, ZERO_SLOT, Addresses
from .patterns import Entries, Outline, structure_of

_NUMBERS = (int, float, np.number)
_MANY_ROWS = 4096
"""Fewer stay in the cache anyway."""
_SHORT_TABLE = 64
"""A constant table of no more steps is searched for anything but zeros. Some rotations turn out to have no sine."""


def flat_array(tensor: Tensor, batch: Sequence[int], dims: int, dtype: Any = np.float64) -> np.ndarray:
    """A contiguous array with one batch dimension before the last ``dims``. It has length 1 if all series share."""
    array = tensor.numpy(force=True)
    shape = array.shape[array.ndim - dims :]
    count = math.prod(array.shape[: array.ndim - dims])
    if count != 1 and array.shape != (*batch, *shape):
        array = np.broadcast_to(array, (*batch, *shape)).copy()
        count = math.prod(batch)
    return np.ascontiguousarray(array, dtype).reshape(count, *shape)


def batched_tensor(array: np.ndarray, batch: Sequence[int]) -> Tensor:
    """The array, with ``batch`` in place of its first dimension."""
    return torch.from_numpy(array.reshape((*batch, *array.shape[1:])))


class _Learned(NamedTuple):
    """A tensor ``(*batch, *shape)`` that needs a gradient, and its first slot."""

    tensor: Tensor
    slot: int
    slots: int
    shape: tuple[int, ...]
    """The first dimension is that of the steps or points."""


class _Slots:
    """Gives each distinct value its place in one of the staged tables, and notes where the value is in memory."""

    def __init__(self, batch: torch.Size, memory: list[Any], first: int = 0) -> None:
        self.count = first
        self.addresses: list[int] = []
        """The rows of a table of ``Addresses``, one after the other."""
        self.lengths: set[int] = {1}
        self.learned: list[_Learned] = []
        self._batch = batch
        self._memory = memory
        self._of_numbers: dict[float, int] = {}
        self._of_tensors: dict[int, int] = {}

    def of_number(self, number: float) -> int:
        slot = self._of_numbers.get(number)
        if slot is None:
            slot = self._of_numbers[number] = self.count
            self.count += 1
            self._memory.append(ctypes.c_double(number))
            self.addresses += _address_row(slot, 1, ctypes.addressof(self._memory[-1]), 1, 1)
        return slot

    def of_tensor(self, tensor: Tensor, dims: int = 0) -> int:
        """``dims`` is the number of dimensions after that of the steps or points."""
        slot = self._of_tensors.get(id(tensor))
        if slot is not None:
            return slot
        slot = self._of_tensors[id(tensor)] = self.count
        whole_shape = tuple(tensor.shape)
        batch = whole_shape[: -dims - 1]
        shape = whole_shape[-dims - 1 :] or (1,)
        count = math.prod(shape[1:])
        self.count += count
        self.lengths.add(shape[0])
        if tensor.requires_grad and torch.is_grad_enabled():
            self.learned.append(_Learned(tensor, slot, count, shape))

        values = tensor.detach()
        series = math.prod(batch)
        if series != 1 and batch != self._batch:
            values = values.expand(*self._batch, *shape)
            series = self._batch.numel()
        if values.dtype != torch.float64 or not values.is_contiguous():
            values = values.double().contiguous()
        self._memory.append(values)
        self.addresses += _address_row(slot, count, values.data_ptr(), series, shape[0])
        return slot

    def entries(self, blocks: Sequence[tuple[int, Matrix]], skips_zeros: bool = False) -> Entries:
        """Of the matrix with these blocks, each of which comes with its first state."""
        single = []
        dense = []
        for corner, matrix in blocks:
            if not isinstance(matrix, (list, tuple)):
                dense.append((corner, matrix.shape[-1], self.of_tensor(matrix, 2)))  # type: ignore[union-attr, arg-type]
                continue
            for i, row in enumerate(matrix, corner):
                for j, entry in enumerate(row, corner):
                    if isinstance(entry, _NUMBERS):
                        if entry:
                            single.append((i, j, self.of_number(entry)))  # type: ignore[arg-type]
                    elif not (skips_zeros and i < j and _is_constant_zero(entry)):
                        single.append((i, j, self.of_tensor(entry)))
        return Entries(tuple(single), tuple(dense), tuple([(slot, count) for _, slot, count, _ in self.learned]))

    @property
    def longest(self) -> int:
        return max(self.lengths)


def _is_constant_zero(entry: Tensor) -> bool:
    return not entry.requires_grad and entry.dim() == 1 and len(entry) <= _SHORT_TABLE and not any(entry.tolist())


def _address_row(slot: int, count: int, address: int, series: int, length: int) -> tuple[int, ...]:
    """A row of ``Addresses`` for contiguous floats ``(series, length, count)``, where a length of 1 serves all."""
    return slot, count, address, length * count * (series > 1), count * (length > 1), series * length * count


def floats_at(row: np.ndarray) -> np.ndarray:
    """The memory that a row of ``Addresses`` points to. Its owner must outlive the array."""
    _, _, address, _, _, length = row.tolist()
    return np.frombuffer((ctypes.c_double * length).from_address(address))


def slots_at(table: np.ndarray, index: int) -> Iterator[tuple[slice, np.ndarray]]:
    """For each row of a table of ``Addresses``: its slots, and their memory at one step of the first series."""
    for row in table:
        slot, count, _, _, stride, _ = row.tolist()
        first = index * stride
        yield slice(slot, slot + count), floats_at(row)[first : first + count]


def _address_table(rows: list[int]) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, 6)


def _shortened(rows: np.ndarray) -> np.ndarray:
    """Of evenly spaced times, only the first two rows. The loops then have half as much memory to read."""
    if (
        rows.size > _MANY_ROWS
        and rows.shape[-1] > 2
        and rows[0, 1] == rows[0, -1]
        and (rows[:, 2:] == rows[:, 1:2]).all()
    ):
        return rows[:, :2].copy()
    return rows


def _require_length(slots: _Slots, needed: int) -> None:
    """The loops trust every index, so a component that returns a table of the wrong length must be stopped here."""
    for length in slots.lengths:
        if 1 != length < needed:
            raise ValueError(
                f"An entry of a component's block has {length} values, where {needed} are needed. Give each entry one "
                "value for each gap or point, or one for all."
            )


class Packed:
    """A system and its ``targets (*batch, N, c)``. It keeps alive the memory that its addresses point to.

    Args:
        batch: of the results.
        drops_hidden: leave out the states that can never reach an observation.
    """

    def __init__(self, system: System, batch: torch.Size, targets: Tensor | None, drops_hidden: bool = False) -> None:
        self.batch = batch
        self.series = batch.numel()
        self.points = system.rows.shape[-1]
        self.rows = _shortened(flat_array(system.rows, batch, 1, np.int64))
        self.observed = flat_array(system.observed, batch, 1, bool).view(np.uint8)
        self._memory: list[Any] = []
        self.step_slots = _Slots(batch, self._memory, ZERO_SLOT + 1)
        self.point_slots = _Slots(batch, self._memory, NOISE_SLOT)
        self.start_slots = _Slots(batch, self._memory)
        self.point_slots.of_tensor(system.noise)
        self.pattern, self.states, self.has_static_block = structure_of(self._outline(system), drops_hidden)
        self.size = self.pattern.size
        target_slots = _Slots(batch, self._memory, self.size)
        if targets is not None:
            target_slots.of_tensor(targets, 1)
        _require_length(self.step_slots, int(self.rows.max(initial=0)) + 1)
        _require_length(self.point_slots, self.points)
        _require_length(target_slots, self.points)
        self.tables = (self.step_slots, self.point_slots, self.start_slots, target_slots)
        self.values = Addresses(*[_address_table(slots.addresses) for slots in self.tables])
        self.learned = [learned.tensor for slots in self.tables for learned in slots.learned]
        """The tensors that need a gradient. One that plays two parts is here twice."""

    def _outline(self, system: System) -> Outline:
        transition = []
        shock = []
        loading = []
        initial = []
        stationary = []
        corner = 0
        for block in system.blocks:
            transition.append((corner, block.transition))
            loading.append((corner, [block.loading]))
            if block.shock is None:
                stationary.append((corner, block.initial))
            else:
                shock.append((corner, block.shock))
                initial.append((corner, block.initial))
            corner += len(block.loading)
        return Outline(
            block_sizes=tuple([len(block.loading) for block in system.blocks]),
            transition=self.step_slots.entries(transition, skips_zeros=True),
            shock=self.step_slots.entries(shock),
            loading=self.point_slots.entries(loading),
            initial=self.start_slots.entries(initial if system.covariance is None else []),
            stationary=self.start_slots.entries(stationary),
        )

    @property
    def is_evenly_spaced(self) -> bool:
        """Whether there are many points, and one row of the tables leads to all but the first."""
        return self.rows.shape[-1] < self.points

    @functools.cached_property
    def rows_differ(self) -> bool:
        """Whether each point has a row of the tables to itself."""
        return self.rows.shape[-1] == self.points <= self.step_slots.longest and bool(
            (self.rows[:, 1:] > self.rows[:, :-1]).all()
        )

    def observed_lengths(self) -> np.ndarray:
        """For each series, or for all, the number of points up to its last observation. Padding then costs nothing."""
        if self.points == 0 or self.observed[:, -1].all():
            return np.full(1, self.points)
        backwards = self.observed.view(bool)[:, ::-1]
        return np.where(backwards.any(-1), self.points - backwards.argmax(-1), 0)


class Ledger:
    """Where the loops add up the gradient in each of a system's ``learned`` tensors.

    Args:
        accounts: one for each series, or for each of the threads that share a single series.
    """

    def __init__(self, packed: Packed, accounts: int) -> None:
        self._batch = packed.batch
        self._shares_series = accounts > packed.series
        self._gradients = []
        tables = []
        for slots in packed.tables:
            rows: list[int] = []
            keep_apart = self._shares_series and (slots is not packed.step_slots or packed.rows_differ)
            for _, slot, count, shape in slots.learned:
                copies = 1 if keep_apart and shape[0] > 1 else accounts  # threads that never meet can share one
                leading = (copies,) if self._shares_series else packed.batch
                gradient = torch.from_numpy(np.zeros((*leading, *shape)))
                rows += _address_row(slot, count, gradient.data_ptr(), copies, shape[0])
                self._gradients.append(gradient)
            tables.append(_address_table(rows))
        self.addresses = Addresses(*tables)

    def totals(self) -> list[Tensor]:
        """The gradients, each with the whole batch."""
        if not self._shares_series:
            return self._gradients
        totals = [copies.sum(0) if len(copies) > 1 else copies[0] for copies in self._gradients]
        return [total.view(*self._batch, *total.shape) for total in totals]
