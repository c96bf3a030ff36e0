"""The Matérn covariances of order 1/2, 3/2 and 5/2."""

import math

import torch
from torch import Tensor

from ...engines.system import Block, Entry, Matrix
from ..component import Component, Values
from .lengthscales import bounded

_STATIONARY: dict[int, Matrix] = {
    1: [[1]],
    2: [[1, 1], [1, 2]],
    3: [[1, 1, 2 / 3], [1, 4 / 3, 4 / 3], [2 / 3, 4 / 3, 8 / 3]],
}
"""The covariance of the state, for each number of states."""


class Matern(Component):
    """With u = √(2ν) τ / lengthscale, the covariance is e⁻ᵘ times 1, 1 + u, or 1 + u + u²/3.

    The state is f, (D + 1) f and (D + 1)² f, where D is the derivative in u. That makes A triangular, with
    e⁻ᵘ uᵏ / k! on its k-th diagonal.
    """

    label = "matern"

    def __init__(self, nu: float) -> None:
        self.size = round(nu + 0.5)
        self.rate = math.sqrt(2 * nu)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        u = (s - t).abs() * (self.rate / bounded(p.lengthscale))
        polynomial = (1, 1 + u, 1 + u + u * u / 3)[self.size - 1]
        return torch.exp(-u) * polynomial

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        u = gap * (self.rate / bounded(p.lengthscale))
        diagonals: list[Entry] = [torch.exp(-u)]
        for k in range(1, self.size):
            diagonals.append(diagonals[-1] * (u / k if k > 1 else u))
        transition = [[*[0.0] * row, *diagonals[: self.size - row]] for row in range(self.size)]
        return [Block(transition, None, _STATIONARY[self.size], [1, 0, 0][: self.size])]
