"""What ARMA and CARMA share: two vectors of coefficients, whose lengths are the order."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..foundation.arguments import whole_number
from ..foundation.limits import check_states
from .base import StateSpaceKernel
from .constraints import Transformed
from .parameters import Parameter
from .starts import rules
from .starts.site import Rule


class Vector(Parameter):
    """A parameter whose constraint acts on all of its numbers together."""

    vector = True

    def __init__(self, constraint: type[Transformed], requirement: str, start: Rule = rules.arma) -> None:
        super().__init__(start)
        self.constraint_class = constraint
        self.requirement = requirement


class Form(NamedTuple):
    """A stationary linear system."""

    dynamics: Tensor
    """``(*batch, d, d)``: the transition over one step, or in continuous time the drift."""
    stationary: Tensor
    """``(*batch, d, d)``: the covariance of the state."""
    loading: Tensor
    """``(*batch, d)``"""

    @property
    def cross(self) -> Tensor:
        """``(*batch, 1, d)``: the covariance of the output with the state."""
        return self.loading[..., None, :] @ self.stationary


class RationalKernel(StateSpaceKernel):
    """A stationary kernel whose spectrum is a ratio of polynomials with coefficients ``ma`` and ``ar``."""

    large = True
    _settable: tuple[str, ...] = ("order",)

    def __init__(self, *, ar: Any = None, ma: Any = None, order: tuple[int, int] | None = None, **kwargs: Any) -> None:
        if order is None and ar is None and ma is None:
            raise ValueError(f"{type(self).__name__} needs order=(p, q), or values for ar and ma.")
        self.order = (_count(ar), _count(ma)) if order is None else order
        super().__init__(ar=ar, ma=ma, **kwargs)

    def _checked(self, name: str, value: Any) -> Any:
        if name != "order":
            return super()._checked(name, value)
        if np.shape(value) != (2,):
            raise ValueError(f"order must be a pair (p, q), not {value!r}.")
        order = tuple(whole_number(count, name, 0) for count in value)
        if order != vars(self).get(name, order):
            raise ValueError(f"The order of a kernel cannot be changed. Build a new {type(self).__name__}.")
        check_states(max(order[0], order[1] + 1), f"{type(self).__name__} of order {order}", "Use a lower order.")
        return order

    def _length(self, parameter: Parameter) -> int:
        return {"ar": self.order[0], "ma": self.order[1]}.get(parameter.name, 1)


def _count(coefficients: Any) -> int:
    """For one series. A plain number is one coefficient."""
    if coefficients is None:
        return 0
    return (np.shape(coefficients) or (1,))[-1]
