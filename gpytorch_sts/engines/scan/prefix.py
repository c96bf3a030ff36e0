"""Recursions over time as prefix scans: linear work, in a logarithmic number of batched operations.

A recursion x ← fₙ(x) can be halved if two of its steps compose into one step of the same kind:

1. Compose each even step with the odd step after it.
2. Solve that recursion, which is half as long. This gives the state before each even step.
3. Apply each even step, which gives the state before each odd one.

Steps and states are ``(series × count, ·, ·)``, with one series after another. With a single batch dimension, a product
and a sum take one operation, ``baddbmm``.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...foundation.transforms import in_forward_mode

_KEPT_BITS = 3
"""An odd count is rounded up to this many leading bits. That adds a quarter at most, and it then halves many times."""


def _padded(steps: Tensor, series: int) -> Tensor:
    """An even number of steps for each series. Those added are zero, and come last, where they change no state."""
    count = steps.shape[0] // series
    if count % 2 == 0:
        return steps
    multiple = 2 ** max(1, count.bit_length() - _KEPT_BITS)
    by_series = steps.unflatten(0, (series, count))
    return torch.nn.functional.pad(by_series, (0, 0, 0, 0, 0, -count % multiple)).flatten(0, 1)


def _interleaved(even: Tensor, odd: Tensor, series: int, count: int) -> Tensor:
    """The states of both halves in the order of time, without those of the padding."""
    by_series = torch.stack([even, odd], 1).view(series, -1, *even.shape[1:])
    return by_series[:, :count].flatten(0, 1)


# Linear recursions


def _affine_step(matrix: Tensor, state: Tensor, offset: Tensor) -> Tensor:
    return torch.baddbmm(offset, matrix, state)


def _lyapunov_step(matrix: Tensor, state: Tensor, offset: Tensor) -> Tensor:
    return torch.baddbmm(offset, matrix @ state, matrix.mT)


class Products(NamedTuple):
    """Matrices Φₙ, their products in pairs, the products of those, and so on. All linear recursions in Φ share them.

    Two linear steps compose to one whose matrix is the product of theirs, and whose offset is the second step applied
    to the offset of the first.
    """

    matrices: Tensor
    levels: list[Tensor]
    """The matrices and their products, each padded."""
    series: int

    @classmethod
    def of(cls, matrices: Tensor, series: int) -> "Products":
        levels = [_padded(matrices, series)]
        while levels[-1].shape[0] > 2 * series:
            earlier = levels[-1][0::2]
            later = levels[-1][1::2]
            levels.append(_padded(later @ earlier, series))
        return cls(matrices, levels, series)

    def forwards(self, first: Tensor, offsets: Tensor) -> Tensor:
        """x before each step of x ← Φ x + offset, from ``first (series, ·, ·)``."""
        return self._scan(_affine_step, first, offsets, backwards=False)

    def backwards(self, offsets: Tensor) -> Tensor:
        """x before each step of x ← Φᵀ x + offset, which runs from the last step to the first, and starts at zero."""
        return self._scan(_affine_step, offsets.new_zeros(self.series, *offsets.shape[1:]), offsets, backwards=True)

    def backwards_on_both_sides(self, offsets: Tensor) -> Tensor:
        """The same for X ← Φᵀ X Φ + offset."""
        return self._scan(_lyapunov_step, offsets.new_zeros(self.series, *offsets.shape[1:]), offsets, backwards=True)

    def _scan(
        self, step: Callable[[Tensor, Tensor, Tensor], Tensor], start: Tensor, offsets: Tensor, backwards: bool
    ) -> Tensor:
        count = offsets.shape[0] // self.series
        offsets = _padded(offsets, self.series)
        matrices, *coarser = self.levels
        first = slice(0, None, 2)  # of each pair, the step that is taken first
        second = slice(1, None, 2)
        if backwards:
            matrices = matrices.mT
            first, second = second, first

        before_first = start
        if coarser:
            of_pairs = step(matrices[second], offsets[first], offsets[second])
            before_first = self._replace(levels=coarser)._scan(step, start, of_pairs, backwards)
        before_second = step(matrices[first], before_first, offsets[first])
        if backwards:
            return _interleaved(before_second, before_first, self.series, count)
        return _interleaved(before_first, before_second, self.series, count)


# The recursion of the filter's covariance


class Riccati(NamedTuple):
    """Steps P ← A (I + P J)⁻¹ P Aᵀ + C: gain the information J, move by A, and add the covariance C.

    (I + P J)⁻¹ P is (P⁻¹ + J)⁻¹, in a form that lets P be singular. Such steps are closed under composition (Särkkä and
    García-Fernández, 2021).
    """

    matrix: Tensor
    """A"""
    offset: Tensor
    """C"""
    information: Tensor
    """J"""

    def scan(self, first: Tensor) -> Tensor:
        """P before each step, from ``first (series, d, d)``."""
        identity = torch.eye(first.shape[-1], dtype=first.dtype, device=first.device)
        return self._scan(first, identity)

    def _scan(self, start: Tensor, identity: Tensor) -> Tensor:
        series = start.shape[0]
        count = self.matrix.shape[0] // series
        if count == 1:
            return start
        padded = [_padded(part, series) for part in self]
        even = Riccati(*(part[0::2] for part in padded))
        odd = Riccati(*(part[1::2] for part in padded))
        before_even = start if count == 2 else even._then(odd, identity)._scan(start, identity)
        return _interleaved(before_even, even._apply(before_even, identity), series, count)

    def _shrunk(self, covariance: Tensor, columns: Tensor, identity: Tensor) -> Tensor:
        """(I + covariance J)⁻¹ columns."""
        return _solve(torch.baddbmm(identity, covariance, self.information), columns)

    def _apply(self, covariance: Tensor, identity: Tensor) -> Tensor:
        informed = self._shrunk(covariance, covariance, identity)
        return _lyapunov_step(self.matrix, informed, self.offset)

    def _then(self, later: "Riccati", identity: Tensor) -> "Riccati":
        """These steps (1), and then those (2).

        Given the state before both, the state between them has covariance C₁. The information J₂ shrinks that, and
        with it the dependence A₁ on the state before, by the factor M = (I + C₁ J₂)⁻¹. So

            A = A₂ M A₁,    C = A₂ M C₁ A₂ᵀ + C₂,    J = A₁ᵀ J₂ M A₁ + J₁.
        """
        size = self.matrix.shape[-1]
        shrunk = later._shrunk(self.offset, torch.cat([self.matrix, self.offset], -1), identity)
        shrunk_matrix = shrunk[..., :size]
        shrunk_offset = shrunk[..., size:]
        return Riccati(
            matrix=later.matrix @ shrunk_matrix,
            offset=_lyapunov_step(later.matrix, shrunk_offset, later.offset),
            information=torch.baddbmm(self.information, self.matrix.mT, later.information @ shrunk_matrix),
        )


def _solve(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix⁻¹ columns``, without the check for a singular matrix, which would wait for the device."""
    if in_forward_mode():  # torch's tangent of a solution takes the LU factors as constant, so its derivative is wrong
        return torch.linalg.inv_ex(matrix).inverse @ columns
    return torch.linalg.solve_ex(matrix, columns).result
