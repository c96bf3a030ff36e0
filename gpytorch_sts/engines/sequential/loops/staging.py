"""Moving numbers between the caller's tensors and the layout of the loops.

Before the loops run a segment, its values are *staged*: copied to one small table, with the series side by side. The
gradients gather in a table of the same shape, and are then *unstaged*.
"""

from ..machine.compiler import helper, inlined
from ..machine.lanes import anywhere
from ..machine.views import View, floats, memory, strips
from .algebra import add_entries, prepare
from .data import Addresses, Functional, Model, Pattern, Places, Staged, Work


@inlined
def shared(array: View, index: int) -> View:
    """``array[index]``, where a dimension of length one serves all indices."""
    return array[min(index, len(array) - 1)]


@helper
def _read(addresses: View, stretches: View, indices: View, count: int, table: View) -> None:
    """Fill ``count`` rows of the table with each lane's values at its ``indices``, and with zeros at −1."""
    out = floats(table)
    for tensor in range(len(addresses)):
        slot, slots, address, series_stride, stride, length = _fields(addresses[tensor])
        values = memory(address, length)
        for lane in range(len(stretches)):
            for element in range(slots):
                start = stretches[lane, 0] * series_stride + element
                for row in range(count):
                    index = indices[lane, row]
                    out[row, slot + element, lane] = values[start + index * stride] if index >= 0 else 0.0


@helper
def _write(addresses: View, stretches: View, indices: View, count: int, table: View) -> None:
    """The adjoint of ``_read``. It leaves zeros in the table."""
    staged = floats(table)
    for tensor in range(len(addresses)):
        slot, slots, address, series_stride, stride, length = _fields(addresses[tensor])
        gradients = memory(address, length)
        for lane in range(len(stretches)):
            for element in range(slots):
                start = stretches[lane, 0] * series_stride + element
                for row in range(count):
                    index = indices[lane, row]
                    if index >= 0:
                        gradients[start + index * stride] += staged[row, slot + element, lane]
                    staged[row, slot + element, lane] = 0.0


@inlined
def _fields(row: View) -> tuple[int, int, int, int, int, int]:
    return row[0], row[1], row[2], row[3], row[4], row[5]


@helper
def stage_start(model: Model, group: int, work: Work) -> None:
    """Stage what holds for all segments of a group."""
    stretches = model.stretches[group]
    _read(model.values.start, stretches, work.places.origin, 1, work.values.start)
    _read(model.values.points, stretches, work.places.origin, 1, work.values.points)
    for i in range(len(work.stationary)):
        for strip in range(len(strips(work.stationary)[i])):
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
    for entry in range(len(pattern.loading)):
        loading.weights[pattern.loading[entry, 1]] = values[pattern.loading[entry, 2]]
    prepare(loading, pattern.size, stationary)


@inlined
def _locate_points(model: Model, stretches: View, segment: int, places: Places) -> int:
    """Find each lane's points in a segment, and return how many steps the longest lane takes."""
    length = len(places.observed)
    longest = 0
    for lane in range(len(stretches)):
        longest = max(longest, min(length, stretches[lane, 2] - stretches[lane, 1] - segment * length))
    for lane in range(len(stretches)):
        observed = shared(model.observed, stretches[lane, 0])
        first = stretches[lane, 1] + segment * length
        stop = stretches[lane, 2]
        for step in range(longest):
            point = first + step if first + step < stop else -1
            is_observed = point >= 0 and observed[point] != 0
            places.points[lane, step] = point
            places.counted[lane, step] = point if is_observed or model.tilted else -1
            floats(places.observed)[step, lane] = is_observed
    return longest


@inlined
def _locate_rows(model: Model, stretches: View, steps: int, places: Places) -> int:
    """Give each run of steps with the same matrices one staged row, and return the number of those."""
    for step in range(steps):
        places.step_rows[step] = 0
    for lane in range(len(stretches)):  # mark the steps at which some lane's row changes
        rows = shared(model.rows, stretches[lane, 0])
        previous = -2
        for step in range(steps):
            point = places.points[lane, step]
            row = rows[point] if point >= 0 else -1
            places.rows[lane, step] = row
            places.step_rows[step] |= row != previous
            previous = row
    count = 0
    for step in range(steps):
        if places.step_rows[step]:
            if count < step:
                for lane in range(len(stretches)):
                    places.rows[lane, count] = places.rows[lane, step]
            count += 1
        places.step_rows[step] = count - 1
    return count


@inlined
def _moves(pattern: Pattern, values: View) -> bool:
    """Whether a step with these values changes the state of any lane."""
    for entry in range(len(pattern.shock)):
        if anywhere(values[pattern.shock[entry, 2]] != 0.0):
            return True
    entries = pattern.transition.entries
    ones = 0
    for entry in range(len(entries)):
        value = values[entries[entry, 2]]
        if anywhere(value != 0.0):
            if entries[entry, 0] != entries[entry, 1] or anywhere(value != 1.0):
                return True
            ones += 1
    return ones < pattern.size


@helper
def stage(model: Model, group: int, segment: int, places: Places, values: Staged) -> int:
    """Stage one segment, and return its number of steps."""
    stretches = model.stretches[group]
    steps = _locate_points(model, stretches, segment, places)
    distinct = _locate_rows(model, stretches, steps, places)
    _read(model.values.steps, stretches, places.rows, distinct, values.steps)
    _read(model.values.targets, stretches, places.counted, steps, values.targets)
    if len(values.points) > 1:
        _read(model.values.points, stretches, places.points, steps, values.points)
    for row in range(distinct):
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
    for lane in range(len(stretches)):
        source = shared(shared(array, stretches[lane, 0]), max(indices[lane], 0))[part]
        for j in range(len(source)):
            floats(row)[start + j, lane] = source[j] if indices[lane] >= 0 else 0.0


@helper
def deposit(row: View, start: int, stretches: View, indices: View, part: int, array: View) -> None:
    """The adjoint of ``fetch``, which adds the row to the array."""
    for lane in range(len(stretches)):
        if indices[lane] >= 0:
            out = shared(array[stretches[lane, 0]], indices[lane])[part]
            for j in range(len(out)):
                out[j] += floats(row)[start + j, lane]
