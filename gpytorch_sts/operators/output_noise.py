"""A covariance over several outputs, plus noise that is correlated between the outputs of each input."""

from typing import Any

import torch
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
)
from linear_operator.utils.getitem import _is_noop_index
from torch import Tensor

from ..foundation.tensors import any_true, broadcast
from ..processes.correlated import CorrelatedObservations, CorrelatedPoints, correlated_noise
from ..processes.density import Density
from ..processes.observations import Observations
from ..processes.product import kronecker
from .errors import ASKED_FOR
from .exact import DenseOperator, ExactOperator, in_float64, whole_groups


def between_outputs(noise: Any) -> Tensor | None:
    """``S (*batch, T, T)`` if ``noise`` is ``I ⊗ S``, as that of a ``MultitaskGaussianLikelihood`` with a rank is."""
    if not isinstance(noise, KroneckerProductLinearOperator) or isinstance(noise, DiagLinearOperator):
        return None
    over_inputs, *over_outputs = noise.linear_ops
    if len(over_outputs) != 1 or not isinstance(over_inputs, ConstantDiagLinearOperator):
        return None
    return over_inputs.diag_values[..., None] * in_float64(over_outputs[0], ASKED_FOR)


def has_groups(signal: Any, outputs: int) -> bool:
    """Whether the rows of a square operator are ``outputs`` for each input, in order."""
    mixings = signal.process.mixings
    if not mixings or signal.x.shape[-2] % outputs or any(mixing.outputs < outputs for mixing in mixings):
        return False
    groups = signal.x.detach().unflatten(-2, (-1, outputs))
    firsts = groups[..., :1, :].expand_as(groups)
    expected = signal.process.at_outputs(firsts, torch.arange(outputs, device=groups.device))
    return not any_true(groups != expected)


class OutputNoiseOperator(ExactOperator):
    """``signal + I ⊗ covariance``, for a prior or posterior ``signal`` that ``has_groups``."""

    def __init__(self, signal: Any, covariance: Tensor) -> None:
        super().__init__(signal, covariance)
        self.signal = signal
        self.covariance = covariance
        self.outputs = covariance.shape[-1]

    def source(self, y: Tensor, mean: Tensor) -> CorrelatedObservations:
        """``y``, as drawn with this mean and covariance."""
        self._require_rows(y.shape[-1])
        return CorrelatedObservations(Observations(self.signal.x, y, mean, self.signal.noise), self.covariance)

    @property
    def _points(self) -> CorrelatedPoints:
        return CorrelatedPoints(self.signal.conditional, self.signal.noise, self.covariance)

    # Shape and entries

    def _size(self) -> torch.Size:
        return torch.Size((*broadcast(self.signal.batch_shape, self.covariance.shape[:-2]), *self.signal.matrix_shape))

    def _diagonal(self) -> Tensor:
        groups = self.signal._diagonal().unflatten(-1, (-1, self.outputs))
        return (groups + self.covariance.diagonal(dim1=-2, dim2=-1)[..., None, :]).flatten(-2).to(self.dtype)

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        signal = self.signal.dense(cause)
        identity = torch.eye(self.shape[-1] // self.outputs, dtype=signal.dtype, device=signal.device)
        return signal + kronecker(identity, self.covariance)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return OutputNoiseOperator(self.signal._expand_batch(batch_shape), self.covariance.expand(*batch_shape, -1, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        is_square = isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index
        if is_square and (row_index.step or 1) % self.outputs == 0:  # one output, whose noise is independent
            output = row_index.indices(self.shape[-1])[0] % self.outputs
            alone = self.signal.add_diagonal(self.covariance[..., output, output, None])
            return alone._getitem(row_index, col_index, *batch_indices)
        if not is_square or whole_groups(row_index, self.shape[-2], self.outputs) is None:
            matrix = self.dense("only some outputs of a time were asked for")
            return DenseOperator(matrix, self.dtype != torch.float64)._getitem(row_index, col_index, *batch_indices)
        whole = self if all(map(_is_noop_index, batch_indices)) else self._expand_batch(self.batch_shape)
        indices = batch_indices if whole is not self else ()
        return OutputNoiseOperator(whole.signal._getitem(row_index, col_index, *indices), whole.covariance[indices])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    # Algebra

    def _plus(self, other: Any) -> LinearOperator | None:
        covariance = between_outputs(other)
        if covariance is not None and covariance.shape[-1] == self.outputs:
            return OutputNoiseOperator(self.signal, self.covariance + covariance)
        if isinstance(other, DiagLinearOperator):
            return OutputNoiseOperator(self.signal + other, self.covariance)
        return None

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if any_true(other <= 0):
            return super()._mul_constant(other)
        return OutputNoiseOperator(self.signal._mul_constant(other), self.covariance * other[..., None, None])

    def _product(self, rhs: Tensor) -> Tensor:
        groups = rhs.double().unflatten(-2, (-1, self.outputs))
        return self.signal._product(rhs) + (self.covariance[..., None, :, :] @ groups).flatten(-3, -2)

    def _solution(self, rhs: Tensor) -> Tensor:
        return self._points.solve(rhs)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        return self._points.density(residuals, observed)

    def _draws(self, count: int) -> Tensor:
        draws = self.signal._expand_batch(self.batch_shape)._draws(count)
        return draws + correlated_noise(self.covariance, draws)
