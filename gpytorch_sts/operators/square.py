"""Symmetric covariances whose algebra runs through an engine, with or without noise on the diagonal."""

from typing import Any

import torch
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
)
from torch import Tensor

from ..foundation.tensors import any_true, per_row, readable
from ..foundation.transforms import is_constant
from ..processes.conditional import Conditional, white_noise
from ..processes.density import Density
from .base import ProcessOperator
from .errors import ASKED_FOR
from .output_noise import OutputNoiseOperator, between_outputs, has_groups


class SquareOperator(ProcessOperator):
    """``K + diag(noise)``. Its first two tensors are ``x (*batch, M, D)`` and ``noise (*batch, M or 1)``."""

    noisy: bool
    """False while ``noise`` is a plain zero."""

    @property
    def x(self) -> Tensor:
        return self._args[0]

    @property
    def noise(self) -> Tensor:
        return self._args[1]

    # What a subclass defines

    @property
    def conditional(self) -> Conditional:
        """The process whose covariance is ``K``."""
        raise NotImplementedError

    def _signal(self, cause: str) -> Tensor:
        """``K`` in float64."""
        raise NotImplementedError

    def _signal_variance(self) -> Tensor:
        """The diagonal of ``K`` in float64."""
        raise NotImplementedError

    # Shape and entries

    @property
    def _rest(self) -> tuple[Tensor, ...]:
        """The subclass's tensors after ``x`` and ``noise``."""
        return self._args[2 : len(self._event_dims())]

    def _matrix_shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.x.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return (self._signal_variance() + self.noise).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        matrix = self._signal(cause)
        if self.noisy:
            matrix = matrix + torch.diag_embed(per_row(self.noise, self.shape[-1]))
        return matrix.expand(self.shape)

    def subset(self, rows: Any) -> Any:
        """These rows, and the same columns."""
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., rows]
        return self._with(self.x[..., rows, :], noise, *self._rest)

    def _block(self, rows: Any, columns: Any) -> LinearOperator:
        if isinstance(rows, slice) and isinstance(columns, slice) and rows == columns:
            return self.subset(rows)
        return super()._block(rows, columns)

    # Algebra

    def _plus(self, other: Any) -> LinearOperator | None:
        covariance = between_outputs(other)
        if covariance is not None and has_groups(self, covariance.shape[-1]):
            return OutputNoiseOperator(self, covariance)
        if _is_plain_diagonal(other, self.matrix_shape):
            return self.add_diagonal(other.diagonal(dim1=-2, dim2=-1).clone())  # a view would keep the matrix alive
        if not isinstance(other, DiagLinearOperator):
            return None
        noise = other.diag_values if isinstance(other, ConstantDiagLinearOperator) else other._diag
        if noise.shape[-1] not in (1, self.x.shape[-2]):
            raise ValueError(
                f"The noise has {noise.shape[-1]} values for {self.x.shape[-2]} rows of x. Give one for each row."
            )
        return self._with(self.x, self.noise.double() + noise if self.noisy else noise, *self._rest, noisy=True)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        diag = torch.atleast_1d(diag)
        if diag.shape[-1] == 1:
            return self + ConstantDiagLinearOperator(diag, self.shape[-1])
        return self + DiagLinearOperator(diag)

    def _product(self, rhs: Tensor) -> Tensor:
        product = self.conditional.matmul(rhs)
        return product + self.noise[..., None] * rhs if self.noisy else product

    def _solution(self, rhs: Tensor) -> Tensor:
        return self.conditional.solve(self.noise, rhs)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        return self.conditional.density(self.noise, residuals, observed)

    def _draws(self, count: int) -> Tensor:
        draws = self.conditional.sample(self.batch_shape, count)
        return draws + white_noise(self.noise, draws) if self.noisy else draws


def _is_plain_diagonal(other: Any, shape: torch.Size) -> bool:
    """Whether this is a matrix like ``1e-4 * torch.eye(N)``. One that is learned has gradients off its diagonal."""
    matrix = other.tensor if isinstance(other, DenseLinearOperator) else other
    if not (isinstance(matrix, Tensor) and matrix.shape[-2:] == shape and readable(matrix) and is_constant(matrix)):
        return False
    return not any_true(matrix.count_nonzero() != matrix.diagonal(dim1=-2, dim2=-1).count_nonzero())
