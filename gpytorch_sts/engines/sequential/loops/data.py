"""What the loops pass around. Python fills these tuples with arrays, and compiled code sees views of them.

A *group* is what the loops handle at once: one series, or eight in lanes. They take its points in *segments*, which
are short enough for everything about one segment to stay in the processor's cache. The shapes below leave out the
lanes. ``width`` is d plus the number of columns, padded to whole strips.
"""

from typing import NamedTuple

from ..machine.views import View

SERIES, FIRST, STOP, ACCOUNT = range(4)
"""The columns of a lane's stretch. It runs that series from the point FIRST to the one before STOP. Its gradients go
to the ACCOUNT, which is the series unless several threads share one."""
NOISE_SLOT = 0
"""Where the noise is among the values of a point."""
ZERO_SLOT = 0
"""A place among the values of a step that always holds zero."""


class Sparse(NamedTuple):
    """A block-diagonal matrix, row by row. Each row has at least two entries."""

    entries: View
    """Rows of ``i, j, slot``: the value of entry (i, j) is in that slot of the staged values."""
    starts: View
    """``(d + 1,)``: where each row starts among the entries."""
    block_ends: View
    """``(d,)``: the first state after the block of each state."""
    tiles: View
    """If no block has over two states, a row for each: its first and last state, and the slots of its four entries."""


class Pattern(NamedTuple):
    """Which entries of a system are not zero. Lists of entries have rows of ``i, j, slot``."""

    size: int
    """d"""
    transition: Sparse
    transposed: Sparse
    shock: View
    loading: View
    """Entries of the single row hᵀ."""
    initial: View
    stationary: View
    """C, the covariance of the blocks that have no Q of their own."""
    learned_transition: View
    """The entries of A that need a gradient. The next three are alike."""
    learned_shock: View
    learned_loading: View
    learned_stationary: View


class Addresses(NamedTuple):
    """Where the values of a system, or their gradients, are in memory.

    Each table has a row ``slot, count, address, series stride, stride, length`` for each tensor. At step or point n,
    the ``count`` slots from ``slot`` on belong to the floats from ``series × series stride + n × stride`` on.
    """

    steps: View
    """A and Q."""
    points: View
    """The noise and h."""
    start: View
    """The initial covariance and C."""
    targets: View
    """Their slots are places in a row."""


class Model(NamedTuple):
    """A system and its targets, and who runs which part of them."""

    pattern: Pattern
    values: Addresses
    rows: View
    """``(series or 1, N or fewer)``: the last stands for all later points."""
    observed: View
    """``(series or 1, N)``"""
    tilted: bool
    """Whether targets count at the points that are not observed; see ``Engine.smooth``."""
    columns: int
    stretches: View
    """``(groups, lanes, 4)``: for each lane, see the names of the columns."""


class Start(NamedTuple):
    """Multiples of the blocks' initial covariance, and of C, to add to the filter's pair."""

    initial: float = 0.0
    stationary: float = 0.0


class Staged(NamedTuple):
    """The values of one segment, or their gradients, laid out as the loops compute with them."""

    steps: View
    """``(segment, slots)``. Consecutive steps with the same matrices share a row."""
    points: View
    """``(segment, slots)``, or one row if all points have the same noise and loading."""
    start: View
    """``(1, slots)``"""
    targets: View
    """``(segment, width)``: rows [0 | y]."""


class Places(NamedTuple):
    """Where the steps of the staged segment are. An index of −1 stands for none."""

    points: View
    """``(lanes, segment)``"""
    counted: View
    """``(lanes, segment)``: the points whose targets count."""
    rows: View
    """``(lanes, segment)``: the row of the system's tables behind each row of ``Staged.steps``."""
    origin: View
    """``(lanes, 1)``: zero, which is where values are read that all points share."""
    readouts: View
    """``(lanes, 1)``: the number of the smoother's readout at the current step."""
    step_rows: View
    """``(segment,)``: the row of ``Staged.steps`` for each step."""
    moves: View
    """``(segment,)``: for each row of ``Staged.steps``, 0 if A = I and Q = 0, as between repeated times."""
    observed: View
    """``(segment,)``, as the numbers 0 and 1."""


class Functional(NamedTuple):
    """A linear function wᵀz of the state, such as the signal."""

    weights: View
    """The row [w | 0]."""
    used: View
    """How many weights are not zero, and then which."""
    offset: View
    """The row [C w | 0]."""


class Record(NamedTuple):
    """What the filter found at each point, or the gradient in that. ``filtering.py`` defines the letters."""

    rows: View
    """``(steps, width)``: [u | z]."""
    variances: View
    """``(steps,)``: s, and zero where the point is not observed."""
    precisions: View
    """``(steps,)``: 1 / s, and zero where the point is not observed."""


class Rows(NamedTuple):
    """Room for the rows of one step."""

    in_state: View
    """The constant [1 | 0], which tells the two parts of a row apart."""
    gain: View
    errors: View
    carried: View
    direct: View
    push: View
    fetched: View
    first: View
    """This and the next two are free for any function to use."""
    second: View
    third: View


class Room(NamedTuple):
    """What a product A S Aᵀ needs. The matrices have a whole number of strips of rows."""

    half: View
    """[S Aᵀ | V], as the last product left it."""
    spare: View
    in_state: View


class Work(NamedTuple):
    """The scratch memory of one thread."""

    places: Places
    values: Staged
    gradients: Staged
    loading: Functional
    readout: Functional
    stationary: View
    """[C | 0]"""
    rows: Rows
    room: Room
    state: View
    """``(1, d + 1, width)``: the filter's pair. The first entry of one more row is the last s before this segment."""
    tape: View
    """``(segment + 1, d + 1, width)``: the filter's pair before each step of a segment, and after the last."""
    smoother_tape: View
    """Likewise, for the smoother's pair."""
    record: Record
    """Of one segment."""


class History(NamedTuple):
    """What a run of the filter keeps for the way back. Each has no segments if it is not kept."""

    checkpoints: View
    """``(groups, segments, d + 1, width)``: the filter's pair before each segment."""
    record: Record
    """With the leading dimensions ``(groups, segments)``."""
