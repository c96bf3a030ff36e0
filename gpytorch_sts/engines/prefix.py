"""Recursions over time as parallel prefix scans: linear work, in a logarithmic number of batched operations.

The gradient of each is another such recursion, run backwards. That keeps no intermediate level alive, and can itself
be differentiated.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..foundation.tensors import broadcast

Maps = tuple[Tensor, ...]
"""A sequence of functions of the state, as tensors shaped ``(*batch, N, ·, ·)``."""


def _scan(
    compose: Callable[[Maps, Maps], Maps], apply: Callable[[Tensor, Maps], Tensor], first: Tensor, maps: Maps
) -> Tensor:
    """The state before each map, given the state ``first (*batch, 1, ·, ·)`` before them all."""
    count = maps[0].shape[-3]
    if count == 1:
        return first
    if count % 2:  # no result depends on the last map, so any filler serves
        maps = tuple(torch.cat([part, part[..., -1:, :, :]], -3) for part in maps)
    early, late = (tuple(part[..., k::2, :, :] for part in maps) for k in (0, 1))
    even = first if count == 2 else _scan(compose, apply, first, compose(early, late))
    both = torch.stack(torch.broadcast_tensors(even, apply(even, early)), -3)
    both = both.reshape(*both.shape[:-4], -1, *both.shape[-2:])
    return both[..., :count, :, :] if count % 2 else both


def _pulled_back(recursion: Callable[..., Tensor], matrix: Tensor, grad: Tensor) -> Tensor:
    """The gradient in the state after each step, given the direct gradients in the states before them."""
    return recursion(grad.new_zeros(1, *grad.shape[-2:]), matrix.mT.flip(-3), grad.flip(-3)).flip(-3)


class _Affine(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
        def apply(x: Tensor, step: Maps) -> Tensor:
            return step[0] @ x + step[1]

        states = _scan(lambda a, b: (b[0] @ a[0], apply(a[1], b)), apply, first, (matrix, offset))
        return _kept(ctx, states, matrix, offset)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Maps:
        states, matrix, _ = ctx.saved_tensors
        after = _pulled_back(affine, matrix, grad)
        return _head(grad) + _head(matrix).mT @ _head(after), after @ states.mT, after


class _Lyapunov(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
        def apply(x: Tensor, step: Maps) -> Tensor:
            return step[0] @ x @ step[0].mT + step[1]

        states = _scan(lambda a, b: (b[0] @ a[0], apply(a[1], b)), apply, first, (matrix, offset))
        return _kept(ctx, states, matrix, offset)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Maps:
        states, matrix, _ = ctx.saved_tensors
        after = _pulled_back(lyapunov, matrix, grad)
        in_first = _head(grad) + _head(matrix).mT @ _head(after) @ _head(matrix)
        return in_first, after @ matrix @ states.mT + after.mT @ matrix @ states, after


def _shrinkage(covariance: Tensor, information: Tensor) -> Tensor:
    eye = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.linalg.inv_ex(eye + covariance @ information).inverse


class _Riccati(torch.autograd.Function):
    """Such steps are closed under composition (Särkkä and García-Fernández, 2021)."""

    @staticmethod
    def forward(ctx: Any, first: Tensor, matrix: Tensor, offset: Tensor, information: Tensor) -> Tensor:
        def apply(covariance: Tensor, step: Maps) -> Tensor:
            return step[0] @ _shrinkage(covariance, step[2]) @ covariance @ step[0].mT + step[1]

        def compose(a: Maps, b: Maps) -> Maps:
            inverse = _shrinkage(a[1], b[2])
            forward = b[0] @ inverse
            return forward @ a[0], forward @ a[1] @ b[0].mT + b[1], a[0].mT @ b[2] @ inverse @ a[0] + a[2]

        return _kept(ctx, _scan(compose, apply, first, (matrix, offset, information)), matrix, information, offset)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Maps:
        states, matrix, information, _ = ctx.saved_tensors
        closed = matrix @ _shrinkage(states, information)
        after, carried = _pulled_back(lyapunov, closed, grad), closed @ states
        in_first = _head(grad) + _head(closed).mT @ _head(after) @ _head(closed)
        return in_first, (after + after.mT) @ carried, after, -carried.mT @ after @ carried


def _head(sequence: Tensor) -> Tensor:
    return sequence[..., :1, :, :]


def _kept(ctx: Any, states: Tensor, *maps: Tensor) -> Tensor:
    """The states with the whole batch, which a sequence of one does not have yet, saved for the backward pass."""
    batch = broadcast(*(tensor.shape[:-3] for tensor in (states, *maps)))
    states = states.expand(*batch, *states.shape[-3:]).clone()
    ctx.save_for_backward(states, *maps)
    return states


def affine(first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """``x`` before each step of ``x ← matrix x + offset``."""
    return _Affine.apply(first, matrix, offset)


def lyapunov(first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """``X`` before each step of ``X ← matrix X matrixᵀ + offset``."""
    return _Lyapunov.apply(first, matrix, offset)


def riccati(first: Tensor, matrix: Tensor, offset: Tensor, information: Tensor) -> Tensor:
    """``P`` before each step of ``P ← matrix (P⁻¹ + information)⁻¹ matrixᵀ + offset``; ``P`` may be singular."""
    return _Riccati.apply(first, matrix, offset, information)
