"""Which series and points share the lanes of the loops, and the arrays that go with that choice."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...foundation.limits import WORKING_SET
from .loops.data import ACCOUNT, FIRST, SERIES, STOP, Functional, Places, Record, Room, Rows, Staged, Work
from .machine.arguments import CACHE_LINE, Blueprint, Scratch, address_of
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
_WORK_PER_THREAD = 10_000_000
"""Entries of pairs, over all steps, which take about 5 ms. torch's own threads keep the other cores busy for nearly as
long after each of its operations, so a shorter task gains nothing from a thread."""


_LARGEST_REUSED = 32 * 2**20 - 2**16
"""Bytes, just under the limit of what follows."""

# glibc hands freed arrays back to the system, and the next step then spends a third of its time on page faults. It
# stops doing so for blocks up to the size of the largest that it has seen freed. So it is shown one, which is never
# touched. Any program that has once used an array of that size is in the same state.
np.empty(_LARGEST_REUSED, np.uint8)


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

    def arrays(self, shapes: Sequence[tuple[int, ...]], zeroed: bool = True) -> list[np.ndarray]:
        """Arrays of numbers in this layout, each of which starts on a cache line."""
        number = NUMBERS[self.lanes]
        sizes = [whole_strips(math.prod(shape) * self.lanes) for shape in shapes]
        memory = (np.zeros if zeroed else np.empty)(sum(sizes) + WIDTH)
        offset = -address_of(memory) % CACHE_LINE
        arrays = []
        for shape, size in zip(shapes, sizes, strict=True):
            arrays.append(np.ndarray(shape, number, memory, offset))
            offset += 8 * size
        return arrays

    def zeros(self, *shape: int) -> np.ndarray:
        return self.arrays([shape])[0]

    def record(self, zeroed: bool) -> Record:
        """Of every point."""
        steps = (self.groups, self.segments, self.segment)
        return Record(*self.arrays([(*steps, self.width), steps, steps], zeroed))

    def works(self, packed: Packed, tapes: int) -> list[Scratch]:
        """The ``Work`` of each thread, with no tape, that of the filter, or also that of the smoother."""
        slots = (packed.step_slots.count, packed.point_slots.count, packed.start_slots.count)
        varies = packed.point_slots.longest > 1
        has_stationary = len(packed.pattern.stationary) > 0
        blueprint = _blueprint(self.lanes, self.size, self.width, self.segment, slots, varies, has_stationary, tapes)
        return [Scratch(blueprint) for _ in range(self.threads)]


@functools.lru_cache(maxsize=128)
def _blueprint(
    lanes: int, size: int, width: int, segment: int, slots: tuple[int, ...], varies: bool, stationary: bool, tapes: int
) -> Blueprint:
    def numbers(*shape: int) -> np.ndarray:
        return np.empty(shape, NUMBERS[lanes])

    def integers(*shape: int) -> np.ndarray:
        return np.empty(shape, np.int64)

    def staged() -> Staged:
        points = max(segment, 2) if varies else 1
        of_steps, of_points, of_start = slots
        return Staged(
            numbers(segment, of_steps), numbers(points, of_points), numbers(1, of_start), numbers(segment, width)
        )

    def functional() -> Functional:
        return Functional(weights=numbers(width), used=integers(size + 2), offset=numbers(width))

    places = Places(
        points=integers(lanes, segment),
        counted=integers(lanes, segment),
        rows=integers(lanes, segment),
        origin=integers(lanes, 1),
        readouts=integers(lanes, 1),
        step_rows=integers(segment),
        moves=integers(segment),
        observed=numbers(segment),
    )
    rows = Rows(*(numbers(width) for _ in Rows._fields))
    work = Work(
        places=places,
        values=staged(),
        gradients=staged(),
        loading=functional(),
        readout=functional(),
        stationary=numbers(size if stationary else 0, width),
        rows=rows,
        room=Room(numbers(whole_strips(size), width), numbers(whole_strips(size) * (lanes == 1), width), rows.in_state),
        state=numbers(1, size + 1, width),
        tape=numbers((segment + 1) * (tapes >= 1), size + 1, width),
        smoother_tape=numbers((segment + 1) * (tapes >= 2), size + 1, width),
        record=Record(numbers(segment, width), numbers(segment), numbers(segment)),
    )
    return Blueprint(work, left_as_is=[work.tape, work.smoother_tape, *work.record])
