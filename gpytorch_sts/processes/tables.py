"""Refusing transition tables that would not fit in memory, before they are built."""

import torch
from torch import Tensor

from ..engines.system import Matrix
from ..foundation.limits import MAX_STATES, max_table
from .term import Term
from .timeline import Span

_FEW_ROWS = 8
"""Tables with no more rows than this cost hardly more to build than to size up."""


def check_tables(term: Term, rows: int, series: int, device: torch.device) -> None:
    """For tables with so many ``rows`` for each of the ``series``, judging by the blocks of a few steps."""
    if rows <= _FEW_ROWS:
        return
    limit = max_table()
    if series * rows * MAX_STATES**2 <= limit:
        return
    zeros = torch.zeros(_FEW_ROWS, dtype=torch.float64, device=device)
    with torch.no_grad():
        blocks = term.blocks(lambda _: Span(zeros, zeros))
    of_transitions = _numbers_a_row([block.transition for block in blocks])
    of_shocks = _numbers_a_row([block.shock for block in blocks if block.shock is not None])
    if term.mixing is not None:
        of_shocks *= term.mixing.flat_covariance.shape[-1]  # each entry of it has a table of shocks
    numbers = series * rows * (of_transitions + of_shocks)
    if numbers > limit:
        raise ValueError(
            f"The transitions of {term.part!r} would take {numbers:,} numbers, over the limit of {limit:,} for the "
            "memory at hand. Use fewer states, fewer series at a time, or times on a regular grid."
        )


def _numbers_a_row(matrices: list[Matrix]) -> int:
    """For one series. Plain numbers cost nothing, and a tensor that appears in several places counts once."""
    whole = [matrix.shape[-1] ** 2 for matrix in matrices if isinstance(matrix, Tensor)]
    entries = [entry for matrix in matrices if not isinstance(matrix, Tensor) for row in matrix for entry in row]
    return sum(whole) + len({id(entry) for entry in entries if isinstance(entry, Tensor)})
