"""A process's covariance: between a set of points and itself, or between two sets."""

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import LinearOperator, RootLinearOperator
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..foundation.limits import WORKING_SET
from ..foundation.tensors import any_true, join, readable
from ..foundation.transforms import active_transform, is_differentiated
from ..processes.conditional import Conditional
from ..processes.density import Density
from ..processes.forms.static import Constant, Linear
from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from ..processes.process import Process
from ..processes.source import Source
from .base import ProcessOperator
from .errors import ASKED_FOR, check_dense
from .output_noise import OutputNoiseOperator
from .scaling import scaled
from .square import SquareOperator

_MOST_REGRESSORS = 32
"""The widest root that becomes a regression. Each column is a state, and a wide root is a dense matrix in disguise."""
_PAIRS_AT_ONCE = WORKING_SET // 3
"""A closed form has several temporary tensors with an entry for each pair. Each then takes over 32 MB, from which size
glibc gives freed memory back at once. Smaller ones leave holes that add up to several whole matrices."""


def covariance_operator(process: Process, x1: Tensor, x2: Tensor) -> "PriorOperator | CrossOperator":
    """``k(x1, x2)``. Equal inputs count as the same points, unless their gradients must be told apart."""
    if x1 is x2 or (not _have_own_derivatives(x1, x2) and _equal(x1, x2)):
        return PriorOperator.holding(process, x1, x1.new_zeros(1, dtype=torch.float64), noisy=False)
    return CrossOperator.holding(process, x1, x2)


class PriorOperator(SquareOperator):
    """``k(x, x) + diag(noise)``."""

    def _event_dims(self) -> tuple[int, ...]:
        return 2, 1

    def source(self, y: Tensor, mean: Tensor) -> Observations:
        """``y``, as drawn with this mean and covariance."""
        self._require_rows(y.shape[-1])
        return Observations(self.x, y, mean, self.noise)

    def observing(self, y: Tensor, mean: Tensor) -> ObservedProcess:
        return ObservedProcess(self.process, self.source(y, mean))

    def _log_density(self, value: Tensor, mean: Tensor) -> Tensor:
        return self.observing(value, mean).log_likelihood()

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        zero = residuals.new_zeros(1)
        return self.observing(torch.where(observed, zero, torch.nan), zero).density(residuals)

    @property
    def conditional(self) -> Conditional:
        return Conditional(self.process, self.x)

    def _signal(self, cause: str) -> Tensor:
        return _matrix(self.process, self.x, self.x, self.shape, cause)

    def _signal_variance(self) -> Tensor:
        return self.process.covariance(self.x, self.x, paired=True)

    def _block(self, rows: Any, columns: Any) -> LinearOperator:
        are_slices = isinstance(rows, slice) and isinstance(columns, slice)
        if are_slices and rows == columns:
            return self.subset(rows)
        if self.noisy and not (are_slices and _disjoint(rows, columns, self.shape[-1])):
            return super()._block(rows, columns)
        return CrossOperator.holding(self.process, self.x[..., rows, :], self.x[..., columns, :])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        signal = _entries(self, self.x, self.x, row_index, col_index, batch_indices)
        noise = self.noise.expand(self.shape[:-1])[(*batch_indices, row_index)] * (row_index == col_index)
        return (signal + noise).to(self.dtype)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        if any_true(other < 0):  # no longer a covariance
            return super()._mul_constant(other)
        scale = other[..., None]
        noise = self.noise.double() * scale if self.noisy else self.noise
        return self.holding(self.process.scaled(scale), self.x, noise, noisy=self.noisy)

    def weighted(self, weights: Tensor) -> LinearOperator | None:
        """The weights become one more column of the inputs, and the regressor of every term."""
        if self.process.has_flat:
            return None
        regression = _regression(weights[..., None]).shifted(self.x.shape[-1])
        x = join(self.x, weights[..., None])
        return self.holding(self.process.multiplied(regression), x, self.noise * weights.square(), noisy=self.noisy)

    def _plus(self, other: Any) -> LinearOperator | None:
        constant = self._as_constant(other)
        if constant is not None and not any_true(constant < 0):
            return self.holding(_plus_constant(self.process, constant), self.x, self.noise, noisy=self.noisy)
        other = _root_as_prior(other)
        if not isinstance(other, PriorOperator):
            return super()._plus(other)
        process = _combined(Process.plus, self, other, [(self.x, other.x)])
        if process is None:
            return None
        noise = self.noise.double() + other.noise
        return self.holding(process, join(self.x, other.x), noise, noisy=self.noisy or other.noisy)

    def _times(self, other: Any) -> LinearOperator | None:
        other = _root_as_prior(other)
        if not isinstance(other, PriorOperator):
            return scaled(self, other)
        process = _combined(Process.multiplied, self, other, [(self.x, other.x)])
        if process is None:
            return None
        noise = self.noise
        if self.noisy or other.noisy:  # (K + S) ∘ (L + T) = K ∘ L + S (L + T) + T K, for diagonal S and T
            noise = self.noise * (other._signal_variance() + other.noise) + other.noise * self._signal_variance()
        return self.holding(process, join(self.x, other.x), noise, noisy=self.noisy or other.noisy)


class CrossOperator(ProcessOperator):
    """``k(x1, x2)``."""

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
        return self._with(self.x2, self.x1)

    def _diagonal(self) -> Tensor:
        diagonal = self.process.covariance(self.x1, self.x2, paired=True)
        return diagonal.to(self.dtype).expand(self.shape[:-1]).contiguous()

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        return _matrix(self.process, self.x1, self.x2, self.shape, cause).expand(self.shape)

    def _block(self, rows: Any, columns: Any) -> LinearOperator:
        return self._with(self.x1[..., rows, :], self.x2[..., columns, :])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return _entries(self, self.x1, self.x2, row_index, col_index, batch_indices).to(self.dtype)

    def _product(self, rhs: Tensor) -> Tensor:
        """A corner of the product for both sets of points together."""
        rows = self.shape[-2]
        together = Conditional(self.process._replace(timelines=None), join(self.x1, self.x2, dim=-2))
        return together.matmul(torch.nn.functional.pad(rhs, (0, 0, rows, 0)))[..., :rows, :]

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self.holding(self.process.scaled(other[..., None]), self.x1, self.x2)

    def weighted_apart(self, left: Tensor, right: Tensor) -> LinearOperator:
        """``diag(left) self diag(right)``."""
        regression = _regression(left[..., None]).shifted(self.x1.shape[-1])
        x1 = join(self.x1, left[..., None])
        x2 = join(self.x2, right[..., None])
        return self.holding(self.process.multiplied(regression), x1, x2)

    def _plus(self, other: Any) -> LinearOperator | None:
        constant = self._as_constant(other)
        if constant is not None:
            return self.holding(_plus_constant(self.process, constant), self.x1, self.x2)
        return self._with_another(Process.plus, other)

    def _times(self, other: Any) -> LinearOperator | None:
        return scaled(self, other) if isinstance(other, Tensor) else self._with_another(Process.multiplied, other)

    def _with_another(self, operation: Callable[[Process, Process], Process], other: Any) -> LinearOperator | None:
        if not isinstance(other, CrossOperator):
            return None
        process = _combined(operation, self, other, [(self.x1, other.x1), (self.x2, other.x2)])
        if process is None:
            return None
        return self.holding(process, join(self.x1, other.x1), join(self.x2, other.x2))


def process_and_source(covariance: Any, y: Tensor, mean: Tensor) -> tuple[Process, Source] | None:
    """What lies behind targets ``y`` of this mean and covariance, if that is a prior in state-space form."""
    signal = covariance.signal if isinstance(covariance, OutputNoiseOperator) else covariance
    return (signal.process, covariance.source(y, mean)) if isinstance(signal, PriorOperator) else None


def _have_own_derivatives(x1: Tensor, x2: Tensor) -> bool:
    if is_differentiated(x1) != is_differentiated(x2):
        return True
    return is_differentiated(x1) and x1.is_leaf and x2.is_leaf  # in forward mode, every tensor is a leaf


def _equal(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    if not readable(first):
        return first.storage_offset() == second.storage_offset()
    return not any_true(first != second)


def _disjoint(first: slice, second: slice, size: int) -> bool:
    earlier, later = sorted((range(size)[first], range(size)[second]), key=lambda rows: rows.start)
    return not earlier or not later or earlier[-1] < later[0]


def _plus_constant(process: Process, constant: Tensor) -> Process:
    return process.plus(Process.of(Constant(), (), {"constant": constant[..., None]}, Constant.label))


def _regression(columns: Tensor) -> Process:
    """On all of these columns, with coefficients of unit variance."""
    return Process.of(Linear(), tuple(range(columns.shape[-1])), {"variance": columns.new_ones(1)}, Linear.label)


def _root_as_prior(other: Any) -> Any:
    """``R Rᵀ`` is the covariance of a regression on the columns of ``R``. Anything else is returned as it is."""
    if not isinstance(other, RootLinearOperator) or other.root.shape[-1] > _MOST_REGRESSORS:
        return other
    columns = other.root.to_dense()
    return covariance_operator(_regression(columns), columns, columns)


def _combined(
    operation: Callable[[Process, Process], Process],
    first: ProcessOperator,
    second: ProcessOperator,
    inputs: list[tuple[Tensor, Tensor]],
) -> Process | None:
    """The sum or product of two operators' processes, on their inputs side by side; None unless their times agree."""
    left = first.process
    right = second.process
    diffuse = left.has_flat or right.has_flat
    for process in (left, right):
        if diffuse and not process.diffuse and any(term.flat for term in process.terms):
            return None  # one process cannot hold both a flat trend and a proper one
    mixed_twice = operation is Process.multiplied and left.mixings and right.mixings
    if mixed_twice or first.matrix_shape != second.matrix_shape:
        return None
    if left.time_columns and right.time_columns:
        pairs = [torch.broadcast_tensors(left.times(x), right.times(z)) for x, z in inputs]
        if not all(_equal(*pair) for pair in pairs):
            return None
    return operation(left, right.shifted(inputs[0][0].shape[-1]))._replace(diffuse=diffuse)


def _matrix(process: Process, x1: Tensor, x2: Tensor, shape: torch.Size, cause: str) -> Tensor:
    """The closed form, a strip of rows at a time, so that its temporary tensors stay small."""
    check_dense(shape, cause)
    if shape.numel() <= _PAIRS_AT_ONCE or active_transform():  # torch.func cannot see through a checkpoint
        return process.covariance(x1, x2, paired=False)
    strips = x1.split(max(1, _PAIRS_AT_ONCE * shape[-2] // shape.numel()), -2)
    return torch.cat([checkpoint(process.covariance, strip, x2, False, use_reentrant=False) for strip in strips], -2)


def _entries(
    operator: ProcessOperator, x1: Tensor, x2: Tensor, rows: Tensor, columns: Tensor, batch: tuple[Tensor, ...]
) -> Tensor:
    """Single entries of the closed form, each as a series with one pair of points."""
    rows, columns, *series = torch.broadcast_tensors(rows, columns, *batch)
    first = x1.expand(*operator.batch_shape, -1, -1)[(*series, rows)][..., None, :]
    second = x2.expand(*operator.batch_shape, -1, -1)[(*series, columns)][..., None, :]
    process = operator.process.map(lambda tensor: tensor.expand(*operator.batch_shape, -1)[tuple(series)])
    return process.covariance(first, second, paired=True)[..., 0]
