"""Values measured from a constraint's lower bound. Adding the bound first would round a small excess away."""

from typing import Any

from gpytorch.constraints import GreaterThan
from torch import Tensor


def is_only_bounded_below(constraint: Any) -> bool:
    """Whether the constraint maps raw values onto all that lies above a bound, as the next two functions need."""
    return isinstance(constraint, GreaterThan) and constraint.enforced


def excess_of_raw(constraint: GreaterThan, raw: Tensor) -> Tensor:
    """How far above the bound the value of ``raw`` lies."""
    return constraint._transform(raw)


def raw_of_excess(constraint: GreaterThan, excess: Tensor) -> Tensor:
    """The raw value that lies ``excess`` above the bound."""
    return constraint._inv_transform(excess)
