"""A finished run of the filter, from which the later recursions start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .layouts import one_by_one
from .loops.data import Addresses, Start
from .loops.filter_adjoint import Seeds
from .packing import Packed
from .runs import NO_INNOVATIONS, Needs, Run

Sweep = Callable[[np.ndarray, range, bool], None]
"""Carries pairs over some segments. The last argument says whether the points add anything of their own."""


class Task(NamedTuple):
    """What to filter, however the points are laid out."""

    packed: Packed
    columns: int
    needs: Needs
    first_pairs: Callable[[Run], np.ndarray]
    """Makes the pairs to start from, in the layout of a run."""
    added: Start
    """What to add to those."""
    tilted: bool = False
    innovations: np.ndarray = NO_INNOVATIONS
    """An array to fill. Only with one are the last pairs kept."""


class Filtered:
    """The filter, with one lane for each series. ``stretches`` is as in ``Model``."""

    def __init__(self, task: Task, stretches: np.ndarray) -> None:
        self.added = task.added
        self.run = run = Run(task.packed, stretches, task.columns, task.needs, task.tilted)
        self.end = task.first_pairs(run)
        run.filter(self.end, run.all_segments, task.added, task.innovations, keeps_ends=len(task.innovations) > 0)

    def relay(self, sweep: Sweep, backward: bool) -> np.ndarray:
        """Run a linear recursion from zero over all points, and return its last pairs."""
        pairs = self.run.new_pairs()
        sweep(pairs, self.run.all_segments, True)
        return pairs

    def undo(self, seeds: Seeds, gradients: Addresses) -> np.ndarray:
        """Run the filter's adjoint, and return the gradient in the pairs that it started from."""
        pairs = self.run.new_pairs()
        self.run.undo(pairs, self.run.all_segments, self.added, seeds, gradients)
        return pairs

    def last_pairs(self) -> np.ndarray:
        """``(series, d + 1, width)``"""
        return one_by_one(self.end["lanes"], self.run.packed.series)

    def sums(self) -> np.ndarray:
        """``(series, width)``: the rows [Σ log s, 0, … | Σ e z]."""
        return one_by_one(self.run.sums(), self.run.packed.series)
