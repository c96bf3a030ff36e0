"""A system as the compiled loops read it: sparse patterns, and the addresses of the tensors that hold the values."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..system import Matrix, System
from .loops.data import NOISE_SLOT, ZERO_SLOT, Addresses
from .patterns import Entries, Outline, structure_of

_SHORT_TABLE = 64
"""A constant table of no more steps is searched for anything but zeros. Some rotations turn out to have no sine."""


def flat_array(tensor: Tensor, batch: Sequence[int], dims: int, dtype: Any = np.float64) -> np.ndarray:
    """A contiguous array with one batch dimension before the last ``dims``. It has length 1 if all series share."""
    array = tensor.numpy(force=True)
    shape = array.shape[array.ndim - dims :]
    if math.prod(array.shape[: array.ndim - dims]) != 1 and array.shape != (*batch, *shape):
        array = np.broadcast_to(array, (*batch, *shape))
    count = math.prod(array.shape[: array.ndim - dims])
    return np.require(array, dtype, ["C", "W"]).reshape(count, *shape)


def batched_tensor(array: np.ndarray, batch: Sequence[int]) -> Tensor:
    """The array, with ``batch`` in place of its first dimension."""
    return torch.from_numpy(array.reshape((*batch, *array.shape[1:])))


class _Source(NamedTuple):
    """A tensor ``(*batch, steps or points, *shape)``, and the first of the slots that it fills."""

    tensor: Tensor
    slot: int
    length: int
    shape: tuple[int, ...]


class _Slots:
    """Gives each distinct value its place in one of the staged tables."""

    def __init__(self, first: int = 0) -> None:
        self.count = first
        self.sources: list[_Source] = []
        self.numbers: dict[float, int] = {}
        self.learned: list[tuple[int, int]] = []
        self._of_tensors: dict[int, int] = {}

    def of_number(self, number: float) -> int:
        if number not in self.numbers:
            self.numbers[number] = self.count
            self.count += 1
        return self.numbers[number]

    def of_tensor(self, tensor: Tensor, dims: int = 0) -> int:
        """``dims`` is the number of dimensions after that of the steps or points."""
        slot = self._of_tensors.get(id(tensor))
        if slot is None:
            slot = self._of_tensors[id(tensor)] = self.count
            length, *shape = tensor.shape[-dims - 1 :] or (1,)
            self.sources.append(_Source(tensor, slot, length, tuple(shape)))
            self.count += math.prod(shape)
            if tensor.requires_grad and torch.is_grad_enabled():
                self.learned.append((slot, self.count - slot))
        return slot

    def entries(self, blocks: Sequence[tuple[int, Matrix]], skips_zeros: bool = False) -> Entries:
        """Of the matrix with these blocks, each of which comes with its first state."""
        single = []
        dense = []
        for corner, matrix in blocks:
            if isinstance(matrix, Tensor):
                dense.append((corner, matrix.shape[-1], self.of_tensor(matrix, 2)))
                continue
            for i, row in enumerate(matrix, corner):
                for j, entry in enumerate(row, corner):
                    if type(entry) is int or type(entry) is float or not isinstance(entry, Tensor):
                        if entry:
                            single.append((i, j, self.of_number(entry)))
                    elif not (skips_zeros and i < j and _is_constant_zero(entry)):
                        single.append((i, j, self.of_tensor(entry)))
        return Entries(tuple(single), tuple(dense), tuple(self.learned))

    @property
    def longest(self) -> int:
        return max([source.length for source in self.sources], default=1)


def _is_constant_zero(entry: Tensor) -> bool:
    return not entry.requires_grad and entry.dim() == 1 and len(entry) <= _SHORT_TABLE and not any(entry.tolist())


def _address(array: np.ndarray) -> int:
    return array.ctypes.data


def _address_row(slot: int, count: int, address: int, series: int, length: int) -> tuple[int, ...]:
    """A row of ``Addresses`` for contiguous floats ``(series, length, count)``, where a length of 1 serves all."""
    return slot, count, address, length * count * (series > 1), count * (length > 1), series * length * count


def _address_table(rows: list[tuple[int, ...]]) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, 6)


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
        self.rows = flat_array(system.rows, batch, 1, np.int64)
        self.observed = flat_array(system.observed, batch, 1, bool).view(np.uint8)
        self.step_slots = _Slots(ZERO_SLOT + 1)
        self.point_slots = _Slots(NOISE_SLOT)
        self.start_slots = _Slots()
        self.point_slots.of_tensor(system.noise)
        self.pattern, self.states, self.has_static_block = structure_of(self._outline(system), drops_hidden)
        self.size = self.pattern.size
        target_slots = _Slots(self.size)
        if targets is not None:
            target_slots.of_tensor(targets, 1)
        self.tables = (self.step_slots, self.point_slots, self.start_slots, target_slots)
        self._check_lengths()
        self._memory: list[Any] = []
        self.values = Addresses(*map(self._addresses, self.tables))
        sources = [source for slots in self.tables for source in slots.sources]
        self.learned = [source.tensor for source in sources if source.tensor.requires_grad and torch.is_grad_enabled()]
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

    def _check_lengths(self) -> None:
        """The loops trust every index, so a component that returns a table of the wrong length must be stopped here."""
        steps = int(self.rows.max(initial=0)) + 1
        for slots, needed in ((self.step_slots, steps), (self.point_slots, self.points)):
            for source in slots.sources:
                if 1 != source.length < needed:
                    raise ValueError(
                        f"A component's block has an entry of shape {tuple(source.tensor.shape)}, where {needed} "
                        "values are needed. Give each entry one value for each gap or point, or one for all."
                    )

    def _addresses(self, slots: _Slots) -> np.ndarray:
        rows = []
        if slots.numbers:
            numbers = np.array(list(slots.numbers), np.float64)
            self._memory.append(numbers)
            first = _address(numbers)
            rows = [_address_row(slot, 1, first + 8 * k, 1, 1) for k, slot in enumerate(slots.numbers.values())]
        for tensor, slot, length, shape in slots.sources:
            count = math.prod(shape)
            values = tensor.detach()
            series = 1 if values.numel() == length * count else self.series
            if series > 1 and values.shape[: -len(shape) - 1] != self.batch:
                values = values.expand(*self.batch, length, *shape)
            if values.dtype != torch.float64 or not values.is_contiguous():
                values = values.double().contiguous()
            self._memory.append(values)
            rows.append(_address_row(slot, count, values.data_ptr(), series, length))
        return _address_table(rows)

    @functools.cached_property
    def rows_differ(self) -> bool:
        """Whether each point has a row of the tables to itself."""
        return self.step_slots.longest >= self.points and bool((self.rows[:, 1:] > self.rows[:, :-1]).all())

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
        self._arrays = []
        tables = []
        for slots in packed.tables:
            rows = []
            learned_slots = dict(slots.learned)
            for _, slot, length, shape in slots.sources:
                if slot in learned_slots:
                    apart = (
                        self._shares_series and length > 1 and (slots is not packed.step_slots or packed.rows_differ)
                    )
                    array = np.zeros((1 if apart else accounts, length, *shape))  # threads that keep apart share one
                    rows.append(_address_row(slot, learned_slots[slot], _address(array), len(array), length))
                    self._arrays.append(array)
            tables.append(_address_table(rows))
        self.addresses = Addresses(*tables)

    def totals(self) -> list[Tensor]:
        """The gradients, each with the whole batch."""
        arrays = self._arrays
        if self._shares_series:
            arrays = [array.sum(0, keepdims=True) if len(array) > 1 else array for array in arrays]
        return [batched_tensor(array, self._batch) for array in arrays]
