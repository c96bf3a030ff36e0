"""What each state of a process is."""

from typing import NamedTuple

import torch
from torch import Tensor

from .process import Process
from .term import Term, size_of
from .timeline import Span


class StateInfo(NamedTuple):
    name: str
    """``"<part>.<state>"``, for display."""
    term: Term
    place: int
    """Among the states of one copy of the term."""
    regressor: int | None
    """Which of the term's regressors multiplies this copy."""

    @property
    def is_level(self) -> bool:
        return self.term.single is not None and self.regressor is None and self.place == self.term.single.level_state

    @property
    def is_rate(self) -> bool:
        """Whether the state is measured per unit of time."""
        return self.term.single is not None and self.place in self.term.single.rates


@torch.no_grad()
def state_layout(process: Process, x: Tensor) -> list[StateInfo]:
    """One entry for each state, in the engine's order. Of the inputs ``x``, only the first row is read."""
    zero = x.new_zeros(1, dtype=torch.float64)
    layout: list[StateInfo] = []
    taken: set[str] = set()
    for term in process.terms:
        size = size_of(term.blocks(lambda _: Span(zero, zero)))
        names = list(map(str, range(size))) if term.single is None else term.single.state_names(size)
        regressors = term.regressors(x[..., :1, :])
        for regressor in [None] if regressors is None else range(regressors.shape[-1]):
            for place, short_name in enumerate(names):
                name = f"{term.part}.{short_name}" + ("" if regressor is None else f"_{regressor}")
                while name in taken:  # terms that share a part may also share their states' names
                    name += "'"
                taken.add(name)
                layout.append(StateInfo(name, term, place, regressor))
    return layout
