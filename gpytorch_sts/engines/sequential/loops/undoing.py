"""Carrying a pair back through an observation, as the filter's adjoint and the smoother both do.

An observation multiplies the error of the state by L = I − K hᵀ. Going back, a pair Y = [S | V] therefore becomes

    [Lᵀ S L | Lᵀ V] + [h aᵀ + a hᵀ | h bᵀ],

where the row ``direct`` = [a | b] is the observation's own part. With ``carried`` = Kᵀ Y = [t | c], that is

    Y + [h pᵀ + p hᵀ | h qᵀ],    for the row ``push`` = [p | q] = direct − carried + [½ (Kᵀt) h | 0].
"""

from ..machine.compiler import helper, inlined
from ..machine.lanes import anywhere, where
from ..machine.ranges import up
from ..machine.views import Number, View, prefetch, strips
from .algebra import add_multiple, add_symmetric, combine, dot, tidy
from .data import Record, Rows
from .filtering import CANCELS, JUMP

_STEPS_AHEAD = 8
"""How early the record is asked for. The processor does not foresee rows that are read forwards, in backward order."""


@inlined
def read_record(size: int, record: Record, step: int, pair: View, rows: Rows) -> Number:
    """Fill the rows ``gain`` = [K | 0], ``errors`` = [0 | z] and ``carried``. Return Kᵀ S K."""
    precision = record.precisions[step]
    row = strips(record.rows)[step]
    prefetch(record.precisions, step - _STEPS_AHEAD)
    prefetch(record.variances, step - _STEPS_AHEAD)
    for strip in up(len(strips(rows.gain))):
        in_state = strips(rows.in_state)[strip] > 0.0
        entries = row[strip]
        prefetch(row, strip - _STEPS_AHEAD * len(row))
        strips(rows.gain)[strip] = where(in_state, precision * entries, 0.0)
        strips(rows.errors)[strip] = where(in_state, 0.0, entries)
    combine(rows.gain, size, pair, rows.carried)
    return dot(rows.gain, rows.carried, 0, size)


@helper
def _undo_after_gap(size: int, loading: View, share: Number, pair: View, rows: Rows, out: View) -> None:
    """After a long gap, L cancels nearly everything along K, and rounding would be all that is left there.

    What should be left is known: L K = share × K, where share = noise / s. So L is applied first, then the result is
    corrected along K, and only then is the small direct part added.
    """
    carried = rows.first
    change = rows.second
    tidy(size, pair)
    combine(rows.gain, size, pair, carried)
    along = dot(rows.gain, carried, 0, size)
    for strip in up(len(strips(change))):
        strips(change)[strip] = 0.5 * along * strips(loading)[strip] - strips(carried)[strip]
    add_symmetric(size, pair, loading, change, out)

    combine(rows.gain, size, out, change)
    for strip in up(len(strips(change))):
        wanted = share * (strips(carried)[strip] - along * strips(loading)[strip])
        strips(change)[strip] = wanted - strips(change)[strip]
    add_multiple(-0.5 * dot(rows.gain, change, 0, size), loading, change)
    add_symmetric(size, out, loading, change, out)
    add_symmetric(size, out, loading, rows.direct, out)


@inlined
def undo_observation(
    size: int,
    loading: View,
    noise: Number,
    variance: Number,
    later_variance: Number,
    along: Number,
    pair: View,
    rows: Rows,
    out: View,
) -> None:
    """Fill ``rows.push``, and make ``out`` the pair before the observation.

    ``read_record`` must have returned ``along``, and ``rows.direct`` must be filled. ``later_variance`` is the s of the
    next observation, or zero if that is not known.
    """
    for strip in up(len(strips(rows.push))):
        through_gain = 0.5 * along * strips(loading)[strip] - strips(rows.carried)[strip]
        strips(rows.push)[strip] = strips(rows.direct)[strip] + through_gain
    if anywhere((variance > JUMP * later_variance) & (variance > CANCELS * noise)):
        _undo_after_gap(size, loading, where(variance > 0.0, noise / variance, 0.0), pair, rows, out)
    else:
        add_symmetric(size, pair, loading, rows.push, out)
