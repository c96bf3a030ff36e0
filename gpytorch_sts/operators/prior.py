"""A kernel's covariance: between a set of points and itself, or between two sets."""

from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..foundation.tensors import any_true, join, readable
from ..processes.conditional import Conditional
from ..processes.process import Parameters, Process
from .base import Operator
from .exact import ExactDenseOperator, check_dense, warn_of_stock_root
from .square import SquareOperator

_PAIRS_AT_ONCE = 2**22


def covariance_operator(process: Process, parameters: Parameters, x1: Tensor, x2: Tensor) -> LinearOperator:
    separate = x1.requires_grad != x2.requires_grad or (x1.requires_grad and x1.is_leaf and x2.is_leaf)
    if x1 is x2 or (not separate and _equal(x1, x2)):
        return PriorOperator(x1, parameters[0].new_zeros(1), *parameters, process=process, noisy=False)
    return CrossOperator(x1, x2, *parameters, process=process)


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and (torch.equal(a, b) if readable(a) else a.storage_offset() == b.storage_offset())


def _matrix(process: Process, parameters: Parameters, x1: Tensor, x2: Tensor, shape: torch.Size) -> Tensor:
    """The closed form, a few rows at a time, so that its intermediate values stay small."""
    check_dense(shape)
    if shape.numel() <= _PAIRS_AT_ONCE:
        return process.covariance(parameters, x1, x2, paired=False)
    strips = x1.split(max(1, _PAIRS_AT_ONCE * shape[-2] // shape.numel()), -2)
    return torch.cat(
        [checkpoint(process.covariance, parameters, x, x2, False, use_reentrant=False) for x in strips], -2
    )


def _entries(operator: Any, x1: Tensor, x2: Tensor, rows: Tensor, columns: Tensor, batch: tuple[Tensor, ...]) -> Tensor:
    """Single entries of the closed form, each as a batch of one pair."""
    rows, columns, *indices = torch.broadcast_tensors(rows, columns, *batch)
    s, t = (
        x.expand(*operator.batch_shape, -1, -1)[(*indices, at)][..., None, :] for x, at in ((x1, rows), (x2, columns))
    )
    parameters = [p.expand(*operator.batch_shape, -1)[tuple(indices)] for p in operator.parameters]
    return operator.process.covariance(parameters, s, t, paired=True)[..., 0]


def _merged(first: Any, second: Any, *pairs: tuple[Tensor, Tensor]) -> tuple[Process, list[Tensor]] | None:
    """The process and the inputs of the sum of two operators, if their times are the same."""
    a, b = first.process, second.process
    if a.diffuse != b.diffuse or first.matrix_shape != second.matrix_shape:
        return None
    if a.time_columns and b.time_columns and not all(_equal(a.times(x), b.times(y)) for x, y in pairs):
        return None
    return a.plus(b, pairs[0][0].shape[-1], len(first.parameters)), [join(x, y) for x, y in pairs]


def _evaluated(other: Any) -> Any:
    return other.evaluate_kernel() if isinstance(other, LazyEvaluatedKernelTensor) else other


class PriorOperator(SquareOperator):
    """``k(x, x) + diag(noise)``, from the tensors ``x, noise, *parameters``."""

    process: Process

    def _event_dims(self) -> tuple[int, ...]:
        return 2, 1

    @property
    def conditional(self) -> Conditional:
        return Conditional(self.process, self.parameters, self.x)

    def _signal(self, diagonal: bool) -> Tensor:
        if diagonal:
            return self.process.covariance(self.parameters, self.x, self.x, paired=True)
        return _matrix(self.process, self.parameters, self.x, self.x, self.shape)

    def _block(self, rows: Any, columns: Any, same: bool) -> LinearOperator:
        if same or self.noisy:
            return super()._block(rows, columns, same)
        return CrossOperator(self.x[..., rows, :], self.x[..., columns, :], *self.parameters, process=self.process)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        noise = self.noise.expand(self.shape[:-1])[(*batch_indices, row_index)] * (row_index == col_index)
        return (_entries(self, self.x, self.x, row_index, col_index, batch_indices) + noise).to(self.dtype)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if any_true(other < 0):  # no longer a covariance
            return super()._mul_constant(other)
        scale, process = other[..., None], self.process.scaled(len(self.parameters))
        return self._with(
            self.x, self.noise * scale if self.noisy else self.noise, *self.parameters, scale, process=process
        )

    def __add__(self, other: Any) -> LinearOperator:
        other = _evaluated(other)
        merged = _merged(self, other, (self.x, other.x)) if isinstance(other, PriorOperator) else None
        if merged is None:
            return super().__add__(other)
        tensors = *merged[1], self.noise + other.noise, *self.parameters, *other.parameters
        return PriorOperator(*tensors, process=merged[0], noisy=self.noisy or other.noisy)


class CrossOperator(Operator):
    """``k(x1, x2)``, from the tensors ``x1, x2, *parameters``."""

    process: Process

    def _event_dims(self) -> tuple[int, ...]:
        return 2, 2

    @property
    def x1(self) -> Tensor:
        return self._args[0]

    @property
    def x2(self) -> Tensor:
        return self._args[1]

    def _matrix_shape(self) -> tuple[int, int]:
        return self.x1.shape[-2], self.x2.shape[-2]

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._with(self.x2, self.x1, *self.parameters)

    def _diagonal(self) -> Tensor:
        diagonal = self.process.covariance(self.parameters, self.x1, self.x2, paired=True)
        return diagonal.to(self.dtype).expand(self.shape[:-1]).contiguous()

    def to_dense(self) -> Tensor:
        matrix = _matrix(self.process, self.parameters, self.x1, self.x2, self.shape)
        return matrix.to(self.dtype).expand(self.shape).contiguous()

    def _block(self, rows: Any, columns: Any, same: bool) -> LinearOperator:
        return self._with(self.x1[..., rows, :], self.x2[..., columns, :], *self.parameters)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return _entries(self, self.x1, self.x2, row_index, col_index, batch_indices).to(self.dtype)

    def _multiply(self, rhs: Tensor) -> Tensor:
        both, rows = Conditional(self.process, self.parameters, join(self.x1, self.x2, dim=-2)), self.shape[-2]
        return both.matmul(torch.nn.functional.pad(rhs, (0, 0, rows, 0)))[..., :rows, :]

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._with(*self._args, other[..., None], process=self.process.scaled(len(self.parameters)))

    def __add__(self, other: Any) -> LinearOperator:
        other = _evaluated(other)
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, int | float) and other == 0):
            return self
        pairs = ((self.x1, other.x1), (self.x2, other.x2)) if isinstance(other, CrossOperator) else ()
        merged = _merged(self, other, *pairs) if pairs else None
        if merged is None:
            return ExactDenseOperator(self.to_dense() + to_dense(other))
        warn_of_stock_root("added")
        return CrossOperator(*merged[1], *self.parameters, *other.parameters, process=merged[0])
