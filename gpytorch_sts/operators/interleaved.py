"""A batch of independent series as the outputs of one, which is what ``from_batch_mvn`` makes."""

import functools
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ..foundation.tensors import any_true, per_row
from ..processes.density import Density
from ..processes.mixing import Mixing, as_rows
from ..processes.process import Process
from .errors import ASKED_FOR, check_dense
from .exact import DenseOperator, ExactOperator, whole_groups
from .output_noise import between_outputs
from .prior import PriorOperator


class InterleavedOperator(ExactOperator):
    """Row ``n T + i`` is row ``n`` of series ``i``, for a ``base`` shaped ``(*batch, T, N, M)``."""

    def __init__(self, base: ExactOperator) -> None:
        super().__init__(base)
        self.base = base
        self.outputs = base.shape[-3]
        self.cause = base.cause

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
        rows = whole_groups(row_index, self.shape[-2], self.outputs)
        columns = whole_groups(col_index, self.shape[-1], self.outputs)
        if rows is not None and columns is not None:
            return InterleavedOperator(self.base._getitem(rows, columns, *batch_indices, slice(None)))
        matrix = self.dense("only some outputs of a time were asked for")
        return DenseOperator(matrix, self.dtype != torch.float64)._getitem(row_index, col_index, *batch_indices)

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
        joint = None if between_outputs(other) is None else self.joint()
        return None if joint is None else joint + other

    def joint(self) -> PriorOperator | None:
        """The same prior as one process with the states of all outputs, which noise that couples them needs."""
        base = self.base
        if not isinstance(base, PriorOperator) or base.process.mixings:
            return None
        x = base.x.expand(*base.batch_shape, -1, -1)
        if any_true(x != x[..., :1, :, :]):
            return None
        whole = base.process.map(lambda tensor: tensor.expand(*base.batch_shape, -1))
        one_copy = Mixing.independent(x.shape[-1], x.new_ones(1, dtype=base.dtype))
        processes = []
        for output in range(self.outputs):
            of_output = whole.with_tensors(tensor[..., output, :] for tensor in whole.tensors)
            processes.append(of_output.mixed(one_copy.among(self.outputs, [output])))
        rows = as_rows(x[..., 0, :, :], self.outputs)
        noise = self.by_row(per_row(base.noise, x.shape[-2]).expand(base.shape[:-1])) if base.noisy else x.new_zeros(1)
        return PriorOperator.holding(functools.reduce(Process.plus, processes), rows, noise, noisy=base.noisy)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return InterleavedOperator(self.base._mul_constant(other[..., None]))

    def weighted(self, weights: Tensor) -> LinearOperator | None:
        base = self.base.weighted(self.by_output(weights))
        return None if base is None else InterleavedOperator(base)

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
