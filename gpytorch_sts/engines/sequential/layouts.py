"""Which series and points share the lanes of the loops, and the arrays that go with that choice."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...foundation.limits import WORKING_SET
from .loops.data import ACCOUNT, FIRST, SERIES, STOP, Functional, Places, Record, Room, Rows, Staged, Work
from .machine.lanes import WIDTH
from .machine.views import NUMBERS
from .packing import Packed

FEWEST_IN_LANES = 3
"""With fewer series, the empty lanes cost more than the full ones save."""
_LARGEST_IN_LANES = 2500
"""Entries of a pair. Eight larger ones fall so far out of the cache that one series at a time is as quick."""
_SEGMENT = 64
"""Steps, enough to spread the cost of staging, and few enough for a tape of small pairs to stay in the cache."""
COST_OF_A_STEP = 30
"""What a step costs however small its pair is, counted in entries of that."""
_WORK_PER_THREAD = 1_500_000
"""Entries of pairs, over all steps. Below this, starting a thread costs more than it saves."""
_CACHE_LINE = 64
"""Bytes. A strip that straddles two lines takes twice as long to load."""


def whole_strips(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def fits_in_lanes(size: int, columns: int) -> bool:
    return size * (size + columns) <= _LARGEST_IN_LANES


def threads_for(steps: int, size: int, width: int) -> int:
    """How many of the threads that torch may use are worth starting for so many steps."""
    return max(1, min(torch.get_num_threads(), steps * (size * width + COST_OF_A_STEP) // _WORK_PER_THREAD))


def lanes_for(packed: Packed, columns: int) -> int:
    """How many of the series should run side by side."""
    return WIDTH if packed.series >= FEWEST_IN_LANES and fits_in_lanes(packed.size, columns) else 1


def series_stretches(series: int, lanes: int, first: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
    """``Model.stretches`` with a lane for each series. Lanes that are left over run none of the last one's points."""
    stretches = np.zeros((-(-series // lanes) * lanes, 4), np.int64)
    stretches[:, SERIES] = stretches[:, ACCOUNT] = np.minimum(np.arange(len(stretches)), series - 1)
    stretches[:series, FIRST] = first
    stretches[:series, STOP] = stop
    return stretches.reshape(-1, lanes, 4)


def side_by_side(values: np.ndarray, stretches: np.ndarray) -> np.ndarray:
    """``values (series or 1, ...)`` as ``(groups, ..., lanes)``, for stretches with a lane for each series."""
    if len(values) == 1:
        return values[..., None]
    return np.moveaxis(values[stretches[..., SERIES]], 1, -1)


def one_by_one(values: np.ndarray, series: int) -> np.ndarray:
    """The inverse of ``side_by_side``, as a new array."""
    if values.shape[-1] > 1:
        return np.moveaxis(values, -1, 1).copy().reshape(-1, *values.shape[1:-1])[:series]
    return values[..., 0].copy()


class Layout(NamedTuple):
    """The shapes of one run of the loops."""

    groups: int
    lanes: int
    size: int
    width: int
    segment: int
    """Its number of steps."""
    segments: int

    @classmethod
    def of(cls, packed: Packed, stretches: np.ndarray, columns: int) -> "Layout":
        groups, lanes, _ = stretches.shape
        width = packed.size + columns if lanes > 1 else whole_strips(packed.size + columns)
        steps = max(1, int((stretches[..., STOP] - stretches[..., FIRST]).max(initial=0)))
        segment = _SEGMENT
        if steps // segment * packed.size * width * lanes > WORKING_SET:  # balance the checkpoints with the tape
            segment = max(segment, min(math.isqrt(steps), packed.size * width))
        segment = min(segment, steps, max(1, WORKING_SET // (packed.step_slots.count * lanes)))
        return cls(groups, lanes, packed.size, width, segment, -(-steps // segment))

    @property
    def pair(self) -> tuple[int, int]:
        """The shape of a pair, with the filter's one more row."""
        return self.size + 1, self.width

    @property
    def threads(self) -> int:
        steps = self.groups * self.lanes * self.segments * self.segment
        return min(max(1, self.groups), threads_for(steps, self.size, self.width))

    def arrays(self, shapes: Sequence[tuple[int, ...]], zeroed: bool = True) -> Iterator[np.ndarray]:
        """Arrays of numbers in this layout, each of which starts on a cache line."""
        number = NUMBERS[self.lanes]
        sizes = [whole_strips(math.prod(shape) * self.lanes) for shape in shapes]
        memory = (np.zeros if zeroed else np.empty)(sum(sizes) + WIDTH)
        offset = -memory.__array_interface__["data"][0] % _CACHE_LINE
        for shape, size in zip(shapes, sizes, strict=True):
            yield np.ndarray(shape, number, memory, offset)
            offset += 8 * size

    def zeros(self, *shape: int) -> np.ndarray:
        return next(self.arrays([shape]))

    def record(self, kept: bool, zeroed: bool) -> Record:
        """Of every point, or else of none."""
        steps = (self.groups * kept, self.segments, self.segment)
        return Record(*self.arrays([(*steps, self.width), steps, steps], zeroed))

    def work(self, packed: Packed, taped: bool) -> Work:
        """The scratch memory of one thread."""
        segment = self.segment
        row = (self.width,)
        staged = [
            (segment, packed.step_slots.count),
            (max(segment, 2) if packed.point_slots.longest > 1 else 1, packed.point_slots.count),
            (1, packed.start_slots.count),
            (segment, self.width),
        ]
        room = (whole_strips(self.size), self.width)
        shapes = [
            *staged,
            *staged,
            *[row] * (len(Rows._fields) + 4),
            room,
            room if self.lanes == 1 else (0, 0),
            (segment,),
            (self.size * bool(len(packed.pattern.stationary)), self.width),
            (1, *self.pair),
            *[(segment, self.width), (segment,), (segment,)],
        ]
        new = self.arrays(shapes).__next__
        values = Staged(new(), new(), new(), new())
        gradients = Staged(new(), new(), new(), new())
        rows = Rows(*[new() for _ in Rows._fields])
        rows.in_state["lanes"][: self.size] = 1.0
        used = np.zeros((2, self.size + 2), np.int64)
        loading = Functional(new(), used[0], new())
        readout = Functional(new(), used[1], new())
        room_for_products = Room(new(), new(), rows.in_state)
        by_lane = np.zeros((3, self.lanes, segment), np.int64)
        single = np.zeros((2, self.lanes, 1), np.int64)
        by_step = np.zeros((2, segment), np.int64)
        places = Places(by_lane[0], by_lane[1], by_lane[2], single[0], single[1], by_step[0], by_step[1], new())
        stationary = new()
        state = new()
        tape = next(self.arrays([(segment + 1, *self.pair)], zeroed=False)) if taped else state
        record = Record(new(), new(), new())
        return Work(
            places, values, gradients, loading, readout, stationary, rows, room_for_products, state, tape, record
        )
