"""Moving numbers between the caller's tensors and the layout of the loops.

Before the loops run a segment, its values are *staged*: copied to one small table, with the series side by side. The
gradients gather in a table of the same shape, and are then *unstaged*.
"""

from ..machine.compiler import helper, inlined, vectorised
from ..machine.lanes import WIDTH, anywhere
from ..machine.ranges import up
from ..machine.views import View, floats, memory, prefetch, strips
from .algebra import add_entries, prepare, shared
from .data import ACCOUNT, FIRST, SERIES, STOP, Addresses, Functional, Model, Pattern, Places, Staged, Work

FORWARD = 1
BACKWARD = -1
"""The order in which a recursion takes the segments."""
_LONGEST_EXPECTED = 1024
"""Floats. A longer stretch of memory is either foreseen by the processor, or is a table that is read here and there."""


@inlined
def _expect(values: View, first: int, last: int, direction: int) -> None:
    """Ask for the values of the next segment. They come in more streams than the processor can foresee."""
    span = last - first + 1
    if WIDTH <= span <= _LONGEST_EXPECTED:
        for line in up(span // WIDTH):
            prefetch(values, first + direction * span + WIDTH * line)


@helper
def _read(addresses: View, stretches: View, indices: View, count: int, direction: int, table: View) -> None:
    """Fill ``count`` rows of the table with each lane's values at its ``indices``, and with zeros at −1."""
    for tensor in up(len(addresses)):
        slot, slots, address, series_stride, stride, length = _fields(addresses[tensor])
        values = memory(address, length)
        for lane in up(len(stretches)):
            start = stretches[lane, SERIES] * series_stride
            of_lane = indices[lane]
            if count:
                _expect(values, start + of_lane[0] * stride, start + of_lane[count - 1] * stride, direction)
            for element in up(slots):
                for row in up(count):
                    value = values[start + element + of_lane[row] * stride] if of_lane[row] >= 0 else 0.0
                    floats(table)[row, slot + element, lane] = value


@helper
def _write(addresses: View, stretches: View, indices: View, count: int, table: View) -> None:
    """The adjoint of ``_read``. It leaves zeros in the table."""
    staged = floats(table)
    for tensor in up(len(addresses)):
        slot, slots, address, series_stride, stride, length = _fields(addresses[tensor])
        gradients = memory(address, length)
        for lane in up(len(stretches)):
            start = stretches[lane, ACCOUNT] * series_stride
            of_lane = indices[lane]
            if count:
                _expect(gradients, start + of_lane[0] * stride, start + of_lane[count - 1] * stride, BACKWARD)
            for element in up(slots):
                for row in up(count):
                    if of_lane[row] >= 0:
                        gradients[start + element + of_lane[row] * stride] += staged[row, slot + element, lane]
                    staged[row, slot + element, lane] = 0.0


@inlined
def _fields(row: View) -> tuple[int, int, int, int, int, int]:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@helper
def stage_start(model: Model, group: int, work: Work) -> None:
    """Stage what holds for all segments of a group."""
    stretches = model.stretches[group]
    _read(model.values.start, stretches, work.places.origin, 1, FORWARD, work.values.start)
    _read(model.values.points, stretches, work.places.origin, 1, FORWARD, work.values.points)
    for i in up(model.pattern.size):
        work.rows.in_state[i] = 1.0
    for i in up(len(work.stationary)):
        for strip in up(len(strips(work.stationary)[i])):
            strips(work.stationary)[i, strip] = 0.0
    add_entries(model.pattern.stationary, 1.0, work.values.start[0], work.stationary)
    read_loading(model.pattern, work.values.points[0], work.stationary, work.loading)


@helper
def unstage_start(model: Model, group: int, work: Work, gradients: Addresses) -> None:
    """The adjoint of ``stage_start``."""
    stretches = model.stretches[group]
    _write(gradients.start, stretches, work.places.origin, 1, work.gradients.start)
    _write(gradients.points, stretches, work.places.origin, 1, work.gradients.points)


@helper
def read_loading(pattern: Pattern, values: View, stationary: View, loading: Functional) -> None:
    """Make ``loading`` the h among these values of a point."""
    for entry in up(len(pattern.loading)):
        loading.weights[pattern.loading[entry, 1]] = values[pattern.loading[entry, 2]]
    prepare(loading, pattern.size, stationary)


@vectorised
def _locate(model: Model, stretches: View, segment: int, direction: int, places: Places) -> int:
    """Find each lane's points and rows in a segment, and return how many steps the longest lane takes."""
    length = len(places.observed)
    longest = 0
    for lane in up(len(stretches)):
        first = stretches[lane, FIRST] + segment * length
        steps = max(0, min(length, stretches[lane, STOP] - first))
        longest = max(longest, steps)
        observed = shared(model.observed, stretches[lane, SERIES])
        rows = shared(model.rows, stretches[lane, SERIES])
        listed = max(0, min(steps, len(rows) - first))
        if listed:
            _expect(rows, first, first + length - 1, direction)
        prefetch(observed, first + direction * length + length // 2)
        for step in up(steps):
            places.points[lane, step] = first + step
            places.counted[lane, step] = first + step if model.tilted | (observed[first + step] != 0) else -1
        for step in up(listed):
            places.rows[lane, step] = rows[first + step]
        for step in up(listed, steps):
            places.rows[lane, step] = rows[len(rows) - 1]
        for step in up(steps):
            floats(places.observed)[step, lane] = observed[first + step]
        for step in up(steps, length):
            places.points[lane, step] = -1
            places.counted[lane, step] = -1
            places.rows[lane, step] = -1
            floats(places.observed)[step, lane] = 0.0
    return longest


@vectorised
def _share_rows(steps: int, places: Places) -> int:
    """Give each run of steps with the same matrices one staged row, and return the number of those."""
    rows = places.rows
    changes = places.step_rows
    for step in up(steps):
        changes[step] = step == 0
    for lane in up(len(rows)):
        for step in up(1, steps):
            changes[step] |= rows[lane, step] != rows[lane, step - 1]
    count = 0
    for step in up(steps):
        if changes[step] and count < step:
            for lane in up(len(rows)):
                rows[lane, count] = rows[lane, step]
        count += changes[step]
        places.step_rows[step] = count - 1
    return count


@inlined
def _moves(pattern: Pattern, values: View) -> bool:
    """Whether a step with these values changes the state of any lane."""
    for entry in up(len(pattern.shock)):
        if anywhere(values[pattern.shock[entry, 2]] != 0.0):
            return True
    entries = pattern.transition.entries
    ones = 0
    for entry in up(len(entries)):
        value = values[entries[entry, 2]]
        if anywhere(value != 0.0):
            if entries[entry, 0] != entries[entry, 1] or anywhere(value != 1.0):
                return True
            ones += 1
    return ones < pattern.size


@helper
def stage(model: Model, group: int, segment: int, direction: int, places: Places, values: Staged) -> int:
    """Stage one segment of a recursion in this ``direction``, and return its number of steps."""
    stretches = model.stretches[group]
    steps = _locate(model, stretches, segment, direction, places)
    distinct = _share_rows(steps, places)
    _read(model.values.steps, stretches, places.rows, distinct, direction, values.steps)
    _read(model.values.targets, stretches, places.counted, steps, direction, values.targets)
    if len(values.points) > 1:
        _read(model.values.points, stretches, places.points, steps, direction, values.points)
    for row in up(distinct):
        places.moves[row] = _moves(model.pattern, values.steps[row])
    return steps


@helper
def unstage(stretches: View, steps: int, places: Places, staged: Staged, gradients: Addresses) -> None:
    """The adjoint of ``stage``."""
    distinct = places.step_rows[steps - 1] + 1 if steps else 0
    _write(gradients.steps, stretches, places.rows, distinct, staged.steps)
    _write(gradients.targets, stretches, places.counted, steps, staged.targets)
    if len(staged.points) > 1:
        _write(gradients.points, stretches, places.points, steps, staged.points)


@helper
def fetch(array: View, stretches: View, indices: View, part: int, row: View, start: int) -> None:
    """``row[start:] = array[series, index, part]`` with each lane's series and index, and zeros for an index of −1."""
    for lane in up(len(stretches)):
        source = shared(shared(array, stretches[lane, SERIES]), max(indices[lane], 0))[part]
        for j in up(len(source)):
            floats(row)[start + j, lane] = source[j] if indices[lane] >= 0 else 0.0


@helper
def deposit(row: View, start: int, stretches: View, indices: View, part: int, array: View) -> None:
    """The adjoint of ``fetch``, which adds the row to the array."""
    for lane in up(len(stretches)):
        if indices[lane] >= 0:
            out = shared(array[stretches[lane, SERIES]], indices[lane])[part]
            for j in up(len(out)):
                out[j] += floats(row)[start + j, lane]
