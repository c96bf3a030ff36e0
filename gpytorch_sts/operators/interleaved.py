"""A batch of independent series as the outputs of one, which is what ``from_batch_mvn`` makes."""

from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from linear_operator.utils.getitem import _is_noop_index
from torch import Tensor

from ..processes.density import Density
from .errors import ASKED_FOR, check_dense
from .exact import DenseOperator, ExactOperator


class InterleavedOperator(ExactOperator):
    """Row ``n T + i`` is row ``n`` of series ``i``, for a ``base`` shaped ``(*batch, T, N, M)``."""

    def __init__(self, base: ExactOperator) -> None:
        super().__init__(base)
        self.base = base
        self.outputs = base.shape[-3]

    def by_output(self, values: Tensor) -> Tensor:
        """From ``(*batch, N T)`` to ``(*batch, T, N)``."""
        return values.unflatten(-1, (-1, self.outputs)).mT

    def by_row(self, values: Tensor) -> Tensor:
        """From ``(*batch, T, N)`` to ``(*batch, N T)``."""
        return values.mT.flatten(-2)

    def _columns_by_output(self, columns: Tensor) -> Tensor:
        return columns.unflatten(-2, (-1, self.outputs)).transpose(-3, -2)

    def _columns_by_row(self, columns: Tensor) -> Tensor:
        return columns.transpose(-3, -2).flatten(-3, -2)

    # Shape and entries

    def _size(self) -> torch.Size:
        *batch, outputs, rows, columns = self.base.shape
        return torch.Size((*batch, rows * outputs, columns * outputs))

    def _diagonal(self) -> Tensor:
        return self.by_row(self.base._diagonal())

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        check_dense(self.shape, cause)
        spread = torch.diag_embed(self.base.dense(cause).movedim(-3, -1))  # (*batch, N, M, T, T)
        return spread.transpose(-3, -2).reshape(self.shape)

    def _transpose_nonbatch(self) -> LinearOperator:
        return InterleavedOperator(self.base._transpose_nonbatch())

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return InterleavedOperator(self.base._expand_batch(torch.Size((*batch_shape, self.outputs))))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        rows = self._whole_times(row_index, self.shape[-2])
        columns = self._whole_times(col_index, self.shape[-1])
        if rows is not None and columns is not None:
            return InterleavedOperator(self.base._getitem(rows, columns, *batch_indices, slice(None)))
        matrix = self.dense("only some outputs of a time were asked for")
        return DenseOperator(matrix, self.dtype != torch.float64)._getitem(row_index, col_index, *batch_indices)

    def _whole_times(self, index: Any, size: int) -> slice | None:
        """The base's rows, if ``index`` picks all outputs of a run of times."""
        if not isinstance(index, slice):
            return None
        if _is_noop_index(index):
            return index
        start, stop, step = index.indices(size)
        if step != 1 or start % self.outputs or stop % self.outputs:
            return None
        return slice(start // self.outputs, stop // self.outputs)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        output = row_index % self.outputs
        entries = self.base._get_indices(row_index // self.outputs, col_index // self.outputs, *batch_indices, output)
        return entries * (output == col_index % self.outputs)

    # Algebra, one output at a time

    def _plus(self, other: Any) -> LinearOperator | None:
        if isinstance(other, DiagLinearOperator):
            return InterleavedOperator(self.base.add_diagonal(self.by_output(other._diag)))
        if isinstance(other, InterleavedOperator) and other.outputs == self.outputs:
            return InterleavedOperator(self.base + other.base)
        return None

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return InterleavedOperator(self.base._mul_constant(other[..., None]))

    def _product(self, rhs: Tensor) -> Tensor:
        return self._columns_by_row(self.base._product(self._columns_by_output(rhs)))

    def _solution(self, rhs: Tensor) -> Tensor:
        return self._columns_by_row(self.base._solution(self._columns_by_output(rhs)))

    def _draws(self, count: int) -> Tensor:
        return self._columns_by_row(self.base._draws(count))

    def _log_density(self, value: Tensor, mean: Tensor) -> Tensor:
        return self.base._log_density(self.by_output(value), self.by_output(mean)).sum(-1)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        each = self.base._density(self._columns_by_output(residuals), self.by_output(observed))
        return Density(each.squares.sum(-2), each.logdet.sum(-1), each.observations.sum(-1), each.rank.sum(-1))
