"""What ARMA and CARMA share: two coefficient vectors, and a companion matrix."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.constraints import Interval
from torch import Tensor

from ..foundation.arguments import whole_number
from ..foundation.limits import check_states
from ..foundation.tensors import join
from .base import StateSpaceKernel
from .parameters import Parameter
from .starts import rules
from .starts.site import Rule


class Coefficients(Interval):
    """A constraint on a whole vector. This one leaves it free; subclasses map onto the stable polynomials."""

    def __init__(self) -> None:
        super().__init__(-math.inf, math.inf)

    def transform(self, tensor: Tensor) -> Tensor:
        return tensor

    def inverse_transform(self, transformed_tensor: Tensor) -> Tensor:
        return transformed_tensor


class Vector(Parameter):
    vector = True

    def __init__(self, constraint: type[Coefficients], requirement: str, start: Rule = rules.arma) -> None:
        super().__init__(start)
        self._constraint, self.requirement = constraint, requirement

    def constraint(self) -> Interval:
        return self._constraint()


class RationalKernel(StateSpaceKernel):
    """A stationary kernel whose spectrum is a ratio of polynomials with coefficients ``ma`` and ``ar``."""

    large = True

    def __init__(self, *, ar: Any = None, ma: Any = None, order: tuple[int, int] | None = None, **kwargs: Any) -> None:
        if order is None and ar is None and ma is None:
            raise ValueError(f"{type(self).__name__} needs order=(p, q), or values for ar and ma.")
        if order is None:
            p, q = (0 if values is None else (np.shape(values) or (1,))[-1] for values in (ar, ma))
        elif np.shape(order) == (2,):
            p, q = (whole_number(value, "order", 0) for value in order)
        else:
            raise ValueError(f"order must be a pair (p, q), not {order!r}.")
        check_states(max(p, q + 1), f"{type(self).__name__} of order {(p, q)}", "Use a lower order.")
        self.order = p, q
        super().__init__(ar=ar, ma=ma, **kwargs)

    def _length(self, parameter: Parameter) -> int:
        return {"ar": self.order[0], "ma": self.order[1]}.get(parameter.name, 1)


def padded(coefficients: Tensor, size: int, leading: float | None = None) -> Tensor:
    """``coefficients``, after a ``leading`` one if given, filled up to ``size`` with zeros."""
    if leading is not None:
        coefficients = torch.nn.functional.pad(coefficients, (1, 0), value=leading)
    return torch.nn.functional.pad(coefficients, (0, size - coefficients.shape[-1]))


def companion(first_row: Tensor) -> Tensor:
    """``(*batch, k, k)`` with that first row, and ones below the diagonal."""
    size = first_row.shape[-1]
    shift = torch.eye(size - 1, size, dtype=first_row.dtype, device=first_row.device)
    return join(first_row[..., None, :], shift, dim=-2)


def squared_modulus(coefficients: Tensor, z: Tensor) -> Tensor:
    """``|Σ coefficients[k] zᵏ|²`` for ``coefficients (*batch, k)`` and ``z (F,)``."""
    value = torch.zeros_like(z)
    for coefficient in coefficients.flip(-1).split(1, -1):
        value = value * z + coefficient
    return value.real**2 + value.imag**2
