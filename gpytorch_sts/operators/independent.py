"""Covariances that are made of independent parts, each with an exact operator of its own."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..foundation.tensors import broadcast, join
from ..processes.density import Density
from .errors import ASKED_FOR, check_dense, warn_of_dense_algebra
from .exact import DenseOperator, ExactOperator


class _Independent(ExactOperator):
    """Square ``parts`` of one size, whose batches broadcast."""

    def __init__(self, *parts: ExactOperator) -> None:
        super().__init__(*parts)
        self.parts = parts
        self.cause = next((part.cause for part in parts if part.cause), None)

    @property
    def _batch(self) -> torch.Size:
        return broadcast(*(part.batch_shape for part in self.parts))

    @property
    def _whole_parts(self) -> list[ExactOperator]:
        """Each with the whole batch."""
        batch = self._batch
        return [part if part.batch_shape == batch else part._expand_batch(batch) for part in self.parts]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return type(self)(*(part._expand_batch(batch_shape) for part in self.parts))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return type(self)(*(part._mul_constant(other) for part in self.parts))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        matrix = DenseOperator(self.dense("a block off the diagonal was asked for"), self.dtype != torch.float64)
        return matrix._getitem(row_index, col_index, *batch_indices)


class IndependentSum(_Independent):
    """The sum of the parts, such as the posteriors of two models. Only its inverse needs the matrix."""

    _NO_JOINT_FORM = "a sum of posteriors has no state-space form"

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, *self.parts[0].matrix_shape))

    def _diagonal(self) -> Tensor:
        return functools.reduce(operator.add, (part._diagonal() for part in self.parts))

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        return functools.reduce(operator.add, (part.dense(cause) for part in self.parts))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        blocks = (part._getitem(row_index, col_index, *batch_indices) for part in self._whole_parts)
        return functools.reduce(operator.add, blocks)

    def _plus(self, other: Any) -> LinearOperator | None:
        if isinstance(other, DiagLinearOperator):
            return IndependentSum(self.parts[0] + other, *self.parts[1:])
        return independent_sum(self, other)

    def _product(self, rhs: Tensor) -> Tensor:
        return functools.reduce(operator.add, (part._product(rhs) for part in self.parts))

    def _draws(self, count: int) -> Tensor:
        return functools.reduce(operator.add, (part._draws(count) for part in self._whole_parts))

    def _solution(self, rhs: Tensor) -> Tensor:
        return self._as_matrix()._solution(rhs)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        return self._as_matrix()._density(residuals, observed)

    def _as_matrix(self) -> DenseOperator:
        warn_of_dense_algebra(self._NO_JOINT_FORM)
        return DenseOperator(self.dense(self._NO_JOINT_FORM))


def independent_sum(first: ExactOperator, second: Any) -> IndependentSum | None:
    """The sum, unless the second is dense or of another size. A dense one may be a difference, which has no samples."""
    if not isinstance(second, ExactOperator) or isinstance(second, DenseOperator):
        return None
    return IndependentSum(first, second) if first.matrix_shape == second.matrix_shape else None


class IndependentBlocks(_Independent):
    """The parts along the diagonal, as ``from_independent_mvns`` and BoTorch's models of several outputs have them."""

    def _with_rows(self, values: Tensor, dim: int) -> Iterator[tuple[ExactOperator, Tensor]]:
        """Each part, and its rows of ``values``."""
        return zip(self.parts, values.tensor_split(len(self.parts), dim), strict=True)

    def _size(self) -> torch.Size:
        rows = len(self.parts) * self.parts[0].shape[-1]
        return torch.Size((*self._batch, rows, rows))

    def _diagonal(self) -> Tensor:
        return join(*(part._diagonal() for part in self.parts))

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        check_dense(self.shape, cause)
        blocks = torch.stack([part.dense(cause) for part in self._whole_parts], -1)
        spread = torch.diag_embed(blocks, dim1=-4, dim2=-2)  # (*batch, parts, N, parts, N)
        return spread.reshape(self.shape)

    def _plus(self, other: Any) -> LinearOperator | None:
        if not isinstance(other, DiagLinearOperator):
            return None
        return IndependentBlocks(*(part.add_diagonal(noise) for part, noise in self._with_rows(other._diag, -1)))

    def weighted(self, weights: Tensor) -> LinearOperator | None:
        parts: list[Any] = [part.weighted(rows) for part, rows in self._with_rows(weights, -1)]
        return None if any(part is None for part in parts) else IndependentBlocks(*parts)

    def _product(self, rhs: Tensor) -> Tensor:
        return join(*(part._product(rows) for part, rows in self._with_rows(rhs, -2)), dim=-2)

    def _solution(self, rhs: Tensor) -> Tensor:
        return join(*(part._solution(rows) for part, rows in self._with_rows(rhs, -2)), dim=-2)

    def _draws(self, count: int) -> Tensor:
        return torch.cat([part._draws(count) for part in self._whole_parts], -2)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        masks = observed.tensor_split(len(self.parts), -1)
        pairs = zip(self._with_rows(residuals, -2), masks, strict=True)
        densities = [part._density(rows, mask) for (part, rows), mask in pairs]
        return Density(*(functools.reduce(operator.add, values) for values in zip(*densities, strict=True)))
