"""What L-BFGS knows of the Hessian H (Nocedal and Wright, *Numerical Optimization*, chapter 7).

Each step s changed the gradient by some y ≈ H s. The estimate of H starts as a diagonal matrix, and is then made to
agree with the latest pairs (s, y) in turn.
"""

import numpy as np

from .base import Array, dot

_MEMORY = 20
"""Pairs that are kept. Most fits end within as many steps, and so get the whole of BFGS."""
_FASTEST_FALL = 1e-3
"""Of an entry of the diagonal in one update, as a share. It keeps rounding from making one zero or negative."""


class Curvature:
    """Of each of several problems, which ``rows`` pick out. The pairs are kept newest first."""

    def __init__(self, problems: int, size: int) -> None:
        self._steps = np.zeros((_MEMORY, problems, size))
        self._changes = np.zeros((_MEMORY, problems, size))
        self._weights = np.zeros((_MEMORY, problems))  # 1 / sᵀy, or zero where there is no pair
        self._diagonal = np.ones((problems, size))

    def add(self, rows: Array, step: Array, change: Array) -> None:
        """Learn from one more pair, for which sᵀy must be positive."""
        self._diagonal[rows] = _updated_diagonal(self._diagonal[rows], step, change)
        pair = (self._steps, step), (self._changes, change), (self._weights, 1 / dot(step, change))
        for history, newest in pair:
            history[1:, rows] = history[:-1, rows]
            history[0, rows] = newest

    def forget(self, rows: Array) -> None:
        self._weights[:, rows] = 0
        self._diagonal[rows] = 1

    def newton_step(self, rows: Array, gradient: Array) -> Array:
        """−H⁻¹ g, by the two-loop recursion. With no pairs yet, it is a step downhill of at most one half."""
        weights = self._weights[:, rows]
        depth = np.count_nonzero(weights.any(1))
        steps = self._steps[:depth, rows]
        changes = self._changes[:depth, rows]

        result = -gradient
        shares = np.empty_like(weights)
        for k in range(depth):
            shares[k] = weights[k] * dot(steps[k], result)
            result -= shares[k, :, None] * changes[k]
        without_pairs = 1 + 2 * np.abs(gradient).max(1, keepdims=True)
        result /= np.where(weights[0, :, None] > 0, self._diagonal[rows], without_pairs)
        for k in reversed(range(depth)):
            correction = shares[k] - weights[k] * dot(changes[k], result)
            result += correction[:, None] * steps[k]
        return result


def _updated_diagonal(diagonal: Array, step: Array, change: Array) -> Array:
    """The diagonal of the BFGS update of D, once D is scaled to fit the pair (Gilbert and Lemaréchal, 1989).

    D ← D · yᵀD⁻¹y / sᵀy,    then    D ← D + y² / sᵀy − (D s)² / sᵀD s.
    """
    bend = dot(step, change)[:, None]
    scaled = diagonal * dot(change, change / diagonal)[:, None] / bend
    expected_change = scaled * step
    updated = scaled + change**2 / bend - expected_change**2 / dot(step, expected_change)[:, None]
    return np.maximum(updated, _FASTEST_FALL * scaled)
