"""Symmetric covariances whose algebra runs through an engine, with or without noise on the diagonal."""

from typing import Any

import torch
from linear_operator import to_dense
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from ..engines.sampler import root
from ..foundation.tensors import any_true
from ..processes.conditional import Conditional, white_noise
from .base import Operator, as_columns
from .exact import ExactDenseOperator


class SquareOperator(Operator):
    """``K + diag(noise)``. Its first two tensors are ``x (*batch, M, D)`` and ``noise (*batch, M or 1)``."""

    noisy: bool
    """False while ``noise`` is a plain zero."""

    @property
    def x(self) -> Tensor:
        return self._args[0]

    @property
    def noise(self) -> Tensor:
        return self._args[1]

    @property
    def conditional(self) -> Conditional:
        raise NotImplementedError

    def _signal(self, diagonal: bool) -> Tensor:
        """``K`` or its diagonal, in float64."""
        raise NotImplementedError

    def _matrix_shape(self) -> tuple[int, int]:
        return self.x.shape[-2], self.x.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        return (self._signal(diagonal=True) + self.noise).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _dense(self) -> Tensor:
        signal = self._signal(diagonal=False)
        if self.noisy:
            signal = signal + torch.diag_embed(self.noise.expand(*self.noise.shape[:-1], self.shape[-1]))
        return signal.expand(self.shape)

    def to_dense(self) -> Tensor:
        return self._dense().to(self.dtype).contiguous()

    def _subset(self, rows: Any) -> Any:
        noise = self.noise if self.noise.shape[-1] == 1 else self.noise[..., rows]
        return self._with(self.x[..., rows, :], noise, *self._args[2:])

    def _block(self, rows: Any, columns: Any, same: bool) -> LinearOperator:
        return self._subset(rows) if same else super()._block(rows, columns, same)

    def _multiply(self, rhs: Tensor) -> Tensor:
        product = self.conditional.matmul(rhs)
        return product + self.noise[..., None] * rhs if self.noisy else product

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        diag = torch.atleast_1d(diag)
        if diag.shape[-1] not in (1, self.shape[-1]):
            raise ValueError(f"The noise has {diag.shape[-1]} values, but x has {self.shape[-1]} rows. Give one a row.")
        return self._with(self.x, self.noise + diag if self.noisy else diag, *self._args[2:], noisy=True)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ConstantDiagLinearOperator):
            return self.add_diagonal(other.diag_values)
        if isinstance(other, DiagLinearOperator):
            return self.add_diagonal(other._diag)
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, int | float) and other == 0):
            return self
        return ExactDenseOperator(self.to_dense() + to_dense(other))

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        self._check_rows(right_tensor)
        solved = as_columns(lambda rhs: self.conditional.solve(self.noise, rhs), right_tensor).to(self.dtype)
        return solved if left_tensor is None else left_tensor @ solved

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Tensor:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        rhs = self.noise.new_zeros(self.shape[-1], 1) if inv_quad_rhs is None else inv_quad_rhs
        self._check_rows(rhs)
        squares, determinant = self.conditional.squares_and_logdet(self.noise, rhs[:, None] if rhs.dim() == 1 else rhs)
        return (squares.sum(-1) if reduce_inv_quad else squares).to(self.dtype), determinant.to(self.dtype)

    def _check_rows(self, rhs: Tensor) -> None:
        rows = rhs.shape[-2 if rhs.dim() > 1 else -1]
        if rows != self.shape[-1]:
            raise ValueError(f"The targets have {rows} rows, but x has {self.shape[-1]}. Give one target a row.")

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = self.conditional.sample(self.batch_shape, num_samples)
        if self.noisy:
            draws = draws + white_noise(self.noise, draws)
        return draws.movedim(-1, 0).to(self.dtype).contiguous()

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A dense root, in float64 and with a jitter relative to the variances rather than in the data's units."""
        if method is not None or any_true(self._diagonal() < 0):
            return super().root_decomposition(method=method)
        return RootLinearOperator(root(self._dense()).to(self.dtype))
