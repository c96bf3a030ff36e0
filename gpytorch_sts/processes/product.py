"""State-space forms of scaled and multiplied processes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.system import Block, Entry, Matrix, dense, dense_shock


class Scaling:
    """Multiplies entries by one factor. Zeros stay free, and entries that were one tensor remain one."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor
        self._products: dict[int, Tensor] = {}

    def entry(self, entry: Entry) -> Entry:
        if isinstance(entry, Tensor):
            if id(entry) not in self._products:
                self._products[id(entry)] = entry * self.factor
            return self._products[id(entry)]
        if entry == 0:
            return entry
        return self.factor if entry == 1 else entry * self.factor

    def matrix(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, Tensor):
            return matrix * self.factor[..., None, None]
        return [[self.entry(entry) for entry in row] for row in matrix]


def scale_variance(blocks: Sequence[Block], factor: Tensor) -> list[Block]:
    """The blocks of the process whose covariance is multiplied by ``factor (*batch, 1)``."""
    scaling = Scaling(factor)
    scaled = []
    for block in blocks:
        shock = None if block.shock is None else scaling.matrix(block.shock)
        scaled.append(block._replace(shock=shock, initial=scaling.matrix(block.initial)))
    return scaled


def scale_loading(blocks: Sequence[Block], factor: Tensor) -> list[Block]:
    """The blocks of the process multiplied by ``factor (*batch, N)`` at each point."""
    scaling = Scaling(factor)
    return [block._replace(loading=[scaling.entry(entry) for entry in block.loading]) for block in blocks]


def kronecker(left: Tensor, right: Tensor) -> Tensor:
    """Batched ``left ⊗ right``."""
    return (left[..., :, None, :, None] * right[..., None, :, None, :]).flatten(-4, -3).flatten(-2)


class Operand(NamedTuple):
    """A block that takes part in a product."""

    block: Block
    marginal: Tensor | None
    """The prior covariance of its state at the start of each step, or None if the whole product is stationary."""


def multiply(left: Operand, right: Operand, device: torch.device) -> Operand:
    """The block whose covariance is the product of two blocks', on the Kronecker product of their states.

    A, h and the state's covariance P are the Kronecker products of the factors'. With C = A P Aᵀ, the shock that
    keeps P so is (C₁ + Q₁) ⊗ (C₂ + Q₂) − C₁ ⊗ C₂ = Q₁ ⊗ (C₂ + Q₂) + C₁ ⊗ Q₂, in which nothing cancels.
    """
    left_transition = dense(left.block.transition, device)
    right_transition = dense(right.block.transition, device)
    transition = kronecker(left_transition, right_transition)
    initial = kronecker(dense(left.block.initial, device), dense(right.block.initial, device))
    loading = [a * b for a in left.block.loading for b in right.block.loading]

    if left.marginal is None or right.marginal is None:
        if left.block.shock is None or right.block.shock is None:
            return Operand(Block(transition, None, initial, loading), None)
        no_shock = [[0.0] * len(loading)] * len(loading)  # a stationary block that states its Q has none
        return Operand(Block(transition, no_shock, initial, loading), None)

    left_carried = left_transition @ left.marginal @ left_transition.mT
    right_carried = right_transition @ right.marginal @ right_transition.mT
    left_shock = dense_shock(left.block, device)
    right_shock = dense_shock(right.block, device)
    shock = kronecker(left_shock, right_carried + right_shock) + kronecker(left_carried, right_shock)
    return Operand(Block(transition, shock, initial, loading), kronecker(left.marginal, right.marginal))
