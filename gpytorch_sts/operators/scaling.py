"""Scaling rows or columns by broadcasting, as in ``w[:, None] * k(x) * w``."""

from typing import Any

from linear_operator.operators import DiagLinearOperator, LinearOperator, MatmulLinearOperator
from torch import Tensor


class Scaled(MatmulLinearOperator):
    """A covariance times diagonals. Once both sides have theirs, ``conversion.py`` finds its state-space form."""

    def mul(self, other: Any) -> LinearOperator:
        product = scaled(self, other)
        return super().mul(other) if product is None else product


def scaled(covariance: LinearOperator, other: Any) -> Scaled | None:
    """The product entry by entry, if ``other`` is one column or one row."""
    if not isinstance(other, Tensor) or other.dim() == 0:
        return None
    rows, columns = covariance.matrix_shape
    weights = other if other.dim() > 1 else other[None]
    if weights.shape[-2:] == (rows, 1):
        return Scaled(DiagLinearOperator(weights[..., 0]), covariance)
    if weights.shape[-2:] == (1, columns):
        return Scaled(covariance, DiagLinearOperator(weights[..., 0, :]))
    return None
