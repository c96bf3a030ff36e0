"""The constraints that only this package's parameters have."""

import math
import operator
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from .polynomials import from_partial_correlations, from_routh_ratios, partial_correlations, routh_ratios

_SHORTEST_LOG_TIME = -69.0
"""A rate of 1e30. Nothing is left after any step that data can have, and the gradients do not yet overflow."""
_SHARE_OF_RANGE = 0.8
"""Of a dtype's exponents. In float32 that allows 7e30, and leaves a factor of 5e7 for the size of the loss."""


class Transformed(Interval):
    """A constraint with a transform of its own. A pickle asks the parameter for a new one, and so names no class."""

    bounds = -math.inf, math.inf

    def __init__(self, parameter: Any) -> None:
        super().__init__(*self.bounds)
        self.parameter = parameter

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("constraint"), (self.parameter,), self.__getstate__()


class Fraction(Transformed):
    """exp(−exp(−raw)), from 0 to 1. The raw value is the log of a time constant."""

    bounds = 0.0, 1.0

    @staticmethod
    def rate(raw: Tensor) -> Tensor:
        """Minus the log of the value."""
        return torch.exp(-raw.clamp_min(_SHORTEST_LOG_TIME))

    def transform(self, raw: Tensor) -> Tensor:
        return torch.exp(-self.rate(raw))

    def inverse_transform(self, value: Tensor) -> Tensor:
        return -torch.log(-torch.log(value))


class Share(Transformed):
    """sin(raw), from −1 to 1. Unlike with a sigmoid, an optimiser can reach both ends."""

    bounds = -1.0, 1.0

    def transform(self, raw: Tensor) -> Tensor:
        return raw.sin()

    def inverse_transform(self, value: Tensor) -> Tensor:
        return value.asin()


class Free(Transformed):
    """Any vector."""

    def transform(self, raw: Tensor) -> Tensor:
        return raw

    def inverse_transform(self, value: Tensor) -> Tensor:
        return value


class Stationary(Transformed):
    """The coefficients of a stationary autoregression. Its partial autocorrelations are tanh(raw)."""

    def transform(self, raw: Tensor) -> Tensor:
        return from_partial_correlations(raw.tanh())

    def inverse_transform(self, value: Tensor) -> Tensor:
        return partial_correlations(value).atanh()


class Invertible(Stationary):
    """The coefficients of an invertible moving average, which are minus those of a stationary autoregression."""

    def transform(self, raw: Tensor) -> Tensor:
        return -super().transform(raw)

    def inverse_transform(self, value: Tensor) -> Tensor:
        return super().inverse_transform(-value)


class Stable(Transformed):
    """The coefficients of a polynomial whose roots all have negative real parts. Its Routh ratios are exp(raw)."""

    @staticmethod
    def ratios(raw: Tensor) -> Tensor:
        """They are squares of rates. A gradient in one can be as large as its inverse, which the dtype must hold."""
        widest = min(-2 * _SHORTEST_LOG_TIME, _SHARE_OF_RANGE * math.log(torch.finfo(raw.dtype).max))
        return raw.clamp(-widest, widest).exp()

    def transform(self, raw: Tensor) -> Tensor:
        return from_routh_ratios(self.ratios(raw))

    def inverse_transform(self, value: Tensor) -> Tensor:
        return routh_ratios(value).log()
