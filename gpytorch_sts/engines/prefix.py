"""Recursions over time as parallel prefix scans: linear work, in a logarithmic number of batched operations."""

from collections.abc import Callable

import torch
from torch import Tensor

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
    early, late = zip(*(part.unflatten(-3, (-1, 2)).unbind(-3) for part in maps), strict=True)
    even = first if count == 2 else _scan(compose, apply, first, compose(early, late))
    both = torch.stack(torch.broadcast_tensors(even, apply(even, early)), -3).flatten(-4, -3)
    return both[..., :count, :, :] if count % 2 else both


def affine(first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """``x`` before each step of ``x ← matrix x + offset``."""

    def apply(x: Tensor, step: Maps) -> Tensor:
        return step[0] @ x + step[1]

    return _scan(lambda a, b: (b[0] @ a[0], apply(a[1], b)), apply, first, (matrix, offset))


def lyapunov(first: Tensor, matrix: Tensor, offset: Tensor) -> Tensor:
    """``X`` before each step of ``X ← matrix X matrixᵀ + offset``."""

    def apply(x: Tensor, step: Maps) -> Tensor:
        return step[0] @ x @ step[0].mT + step[1]

    return _scan(lambda a, b: (b[0] @ a[0], apply(a[1], b)), apply, first, (matrix, offset))


def riccati(first: Tensor, matrix: Tensor, offset: Tensor, information: Tensor) -> Tensor:
    """``P`` before each step of ``P ← matrix (P⁻¹ + information)⁻¹ matrixᵀ + offset``; ``P`` may be singular.

    Such steps are closed under composition (Särkkä and García-Fernández, 2021).
    """
    eye = torch.eye(first.shape[-1], dtype=first.dtype, device=first.device)

    def shrunk(covariance: Tensor, step: Maps) -> Tensor:
        return step[0] @ torch.linalg.inv_ex(eye + covariance @ step[2]).inverse

    def apply(covariance: Tensor, step: Maps) -> Tensor:
        return shrunk(covariance, step) @ covariance @ step[0].mT + step[1]

    def compose(a: Maps, b: Maps) -> Maps:
        inverse = torch.linalg.inv_ex(eye + a[1] @ b[2]).inverse
        forward = b[0] @ inverse
        return forward @ a[0], forward @ a[1] @ b[0].mT + b[1], a[0].mT @ b[2] @ inverse @ a[0] + a[2]

    return _scan(compose, apply, first, (matrix, offset, information))
