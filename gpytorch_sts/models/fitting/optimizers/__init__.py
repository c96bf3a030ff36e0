"""L-BFGS and Adam for many independent problems at once, each with its own steps and its own end.

scipy's and torch's optimisers would treat a batch as one problem, in which the hardest series sets everyone's pace.
"""

from .adaptive import adam
from .base import Optimizer
from .quasi_newton import lbfgs

OPTIMIZERS: dict[str, tuple[Optimizer, int]] = {"lbfgs": (lbfgs, 500), "adam": (adam, 2000)}
"""Each with its default number of steps from one start."""
