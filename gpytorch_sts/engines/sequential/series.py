"""What the compiled recursions pass around for each series."""

from typing import NamedTuple

from .algebra import Array
from .compiler import helper

SEGMENT = 32
"""Steps between checkpoints, and between calls of ``tidy``."""

H, ROW, TARGET, GAIN, PUSH, ERROR, OWED, PREVIOUS, DIRECT = range(9)  # rows of the scratch vectors
VECTORS = 9


class Series(NamedTuple):
    """The inputs and the filter's record. Each has a leading batch dimension until ``select`` removes it."""

    values: Array
    rows: Array
    observed: Array
    targets: Array
    innovations: Array
    deviations: Array
    """Standard deviations of the one-step errors; empty if the record is not kept."""
    gains: Array


@helper
def select(batch: Series, b: int) -> Series:
    rows = batch.rows[b % len(batch.rows)]
    record = batch.innovations[b], batch.deviations[b], batch.gains[b]
    return Series(batch.values[b], rows, batch.observed[b], batch.targets[b], record[0], record[1], record[2])


@helper
def observed_length(series: Series) -> int:
    """The number of points up to the last observed one, so that padding costs nothing."""
    count = len(series.observed)
    while count > 0 and not series.observed[count - 1]:
        count -= 1
    return count


class Gradients(NamedTuple):
    """Of the loss in the filter's outputs (the first two) and in its inputs (the last two)."""

    innovations: Array
    logdet: float
    values: Array
    targets: Array
