"""What the optimisers have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Array = np.ndarray
Function = Callable[[Array, Array], tuple[Array, Array]]
"""From coordinates ``(problems, P)`` and a mask of the problems to evaluate, to losses and their gradients.

A loss is infinite where it was not evaluated, or could not be.
"""

SAME_OPTIMUM = 0.01
"""Two runs whose losses end this close have found the same optimum: no test on the data could tell them apart."""


class Outcome(NamedTuple):
    """Of one run, ``(problems,)``."""

    loss: Array
    """The lowest that the run reached."""
    converged: Array
    """Whether it came to rest there."""


Optimizer = Callable[[Function, Array, int, Array, Array], Outcome]
"""It takes the function, the start, the most steps, a mask of the problems to run, and their best optima so far."""


def dot(a: Array, b: Array) -> Array:
    """Along the last dimension."""
    return np.einsum("...i,...i->...", a, b)
