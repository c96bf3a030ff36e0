"""Components whose state never changes."""

import torch
from torch import Tensor

from ...engines.system import Block
from ..component import Component, Values


class Constant(Component):
    """One random number of variance ``constant``, added everywhere."""

    label = "constant"
    timed = False

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.constant

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[p.constant]], [1])]


class Unit(Constant):
    """A constant whose variance is 1. It is there to be mixed over outputs, and it drops out of any product."""

    label = "index"


class Linear(Component):
    """A regression on each column, with coefficients of ``variance``: one for all, or one for each."""

    label = "linear"
    timed = False

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.ones_like(s)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[1]], [1])]

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        return x * p.variance.sqrt()[..., None, :]
