"""What each state of a process is."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .process import Process
from .term import Term
from .timeline import Span


class StateInfo(NamedTuple):
    name: str
    """``"<part>.<state>"``, and then ``"[<output>]"`` if it belongs to one. It is for display."""
    term: Term
    place: int
    """Among the states of one copy of the term."""
    regressor: int | None
    """Which of the term's regressors multiplies this copy."""
    output: int | None
    """The output that this copy belongs to, unless all see it."""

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
        sizes = [len(block.loading) for block in term.blocks(lambda _: Span(zero, zero))]
        size = sum(sizes)
        names = list(map(str, range(size))) if term.single is None else term.single.state_names(size)
        regressors = term.regressors(x[..., :1, :])
        for regressor in [None] if regressors is None else range(regressors.shape[-1]):
            for place, copy in places_and_copies(sizes, term.copies):
                output = None if term.mixing is None else term.mixing.owners[copy]
                name = f"{term.part}.{names[place]}"
                if regressor is not None:
                    name += f"_{regressor}"
                if output is not None:
                    name += f"[{output}]"
                while name in taken:  # terms that share a part may also share their states' names
                    name += "'"
                taken.add(name)
                layout.append(StateInfo(name, term, place, regressor, output))
    return layout


def places_and_copies(sizes: list[int], copies: int) -> Iterator[tuple[int, int]]:
    """For the copies of blocks of these sizes, in the engine's order: each state's place in its copy, and that copy."""
    first = 0
    for size in sizes:
        for copy in range(copies):
            for place in range(first, first + size):
                yield place, copy
        first += size
