"""The base of this package's operators, and the dense one to which all algebra without a faster form falls back.

Each works in float64, rounds only its results to its ``dtype``, and never turns to an iterative approximation.
"""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_dense
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    TriangularLinearOperator,
    ZeroLinearOperator,
)
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..engines.sampler import root
from ..foundation.recording import recordable
from ..foundation.tensors import any_true, broadcast, eigh, has_nan, per_row
from ..foundation.transforms import is_differentiated
from ..processes.density import LOG_2PI, Density
from ..processes.observations import Observations, require_definite
from .errors import ASKED_FOR, check_dense, raising_not_psd, warn_if_cancelled, warn_if_iterative


@functools.singledispatch
def convert(operator: Any) -> Any:
    """``operator`` as one of this package's if it has such a form, and otherwise as it is.

    ``conversion.py`` has a rule for each kind of stock operator.
    """
    return operator


def in_float64(operator: Any, cause: str) -> Tensor:
    """The matrix of any operator, worked out in float64. ``cause`` says why it is needed."""
    if isinstance(operator, ExactOperator):
        return operator.dense(cause)
    if not isinstance(operator, LinearOperator):
        return operator
    check_dense(operator.shape, cause)
    return to_dense(_widened(operator)).double()


def _widened(value: Any) -> Any:
    """An operator, or one of its arguments, with all its numbers in float64."""
    if isinstance(value, Tensor):
        return value.double() if value.is_floating_point() else value
    if isinstance(value, LazyEvaluatedKernelTensor):
        return _widened(convert(value))
    if isinstance(value, DenseOperator):
        return DenseOperator(value.matrix)
    if isinstance(value, ZeroLinearOperator) or not isinstance(value, LinearOperator):
        return value
    return type(value)(*map(_widened, value._args), **{name: _widened(item) for name, item in value._kwargs.items()})


def as_columns(function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """Apply a function of matrices to a matrix or a vector."""
    return function(rhs[:, None])[..., 0] if rhs.dim() == 1 else function(rhs)


def whole_groups(index: Any, size: int, group: int) -> slice | None:
    """The groups that ``index`` picks out of ``size`` rows, if it picks a run of whole groups of that many rows."""
    if not isinstance(index, slice):
        return None
    start, stop, step = index.indices(size)
    if step != 1 or start % group or stop % group:
        return None
    return slice(None) if stop - start == size else slice(start // group, stop // group)


class ExactOperator(LinearOperator):
    """linear_operator's interface, on top of a few methods that work in float64."""

    cause: str | None = None
    """For an operator that is dense, a clause that says why; empty if no faster form is to be expected."""

    # What a subclass defines

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        """The matrix."""
        raise NotImplementedError

    def _product(self, rhs: Tensor) -> Tensor:
        """The product with a matrix."""
        raise NotImplementedError

    def _solution(self, rhs: Tensor) -> Tensor:
        """The inverse times a matrix."""
        return DenseOperator(self.dense())._solution(rhs)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        """Of ``residuals (*batch, N, c)``, which are zero at the rows that are not ``observed``."""
        return DenseOperator(self.dense())._density(residuals, observed)

    def _draws(self, count: int) -> Tensor:
        """``(*batch, N, count)``"""
        factor = root(self.dense())
        return factor @ torch.randn(*factor.shape[:-1], count, dtype=factor.dtype, device=factor.device)

    def _plus(self, other: Any) -> LinearOperator | None:
        """The sum, if it has a better form than the dense one."""
        return None

    def _times(self, other: Any) -> LinearOperator | None:
        """The product entry by entry, if it has a better form than the dense one."""
        return None

    def weighted(self, weights: Tensor) -> LinearOperator | None:
        """``D self D`` for ``D = diag(weights)``, if that has a better form than the dense one."""
        if is_differentiated(weights) or any_true(weights != weights[..., :1]):
            return None
        return self._mul_constant(weights[..., 0].square())

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    # Densities

    @recordable
    def log_prob(self, value: Tensor, mean: Tensor) -> Tensor:
        """The log density of ``value`` under N(mean, self). A NaN in ``value`` is missing; one in ``mean`` is not."""
        self._require_rows(value.shape[-1])
        with raising_not_psd():
            log_density = self._log_density(value, mean)
        return log_density.to(torch.promote_types(self.dtype, value.dtype))

    def _log_density(self, value: Tensor, mean: Tensor) -> Tensor:
        observations = Observations(value[..., None], value, mean, mean.new_zeros(1))
        observations.require_finite()
        log_density = self._density(observations.residuals[..., None], observations.observed).log_likelihood
        require_definite(log_density)
        return log_density

    @recordable
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        """A row with NaN is left out. Its log 2π comes off the determinant, for a caller who counts all rows."""
        rhs = inv_quad_rhs
        if rhs is None:
            rhs = torch.zeros(self.shape[-1], dtype=self.dtype, device=self.device)
        rhs = rhs[:, None] if rhs.dim() == 1 else rhs
        self._require_rows(rhs.shape[-2])
        observed = ~rhs.isnan().any(-1)
        density = self._density(torch.where(observed[..., None], rhs, 0.0), observed)
        with raising_not_psd():
            require_definite(density.logdet)
        squares = density.squares.sum(-1) if reduce_inv_quad else density.squares
        log_determinant = density.logdet - LOG_2PI * (self.shape[-1] - density.observations)
        return squares.to(self.dtype), log_determinant.to(self.dtype)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def _require_rows(self, rows: int) -> None:
        if rows != self.shape[-1]:
            raise ValueError(f"There are {rows} targets for {self.shape[-1]} rows of x. Give one target for each row.")

    # Linear algebra

    def evaluate_kernel(self) -> LinearOperator:
        return self

    @recordable
    def to_dense(self) -> Tensor:
        return self.dense().to(self.dtype).contiguous()

    @recordable
    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_if_iterative()
        return as_columns(self._product, rhs).to(self.dtype)

    @recordable
    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        _matmul_broadcast_shape(self.shape, other.shape)
        return as_columns(self._product, other).to(self.dtype)

    @recordable
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        self._require_rows(right_tensor.shape[-2 if right_tensor.dim() > 1 else -1])
        with raising_not_psd():
            solution = as_columns(self._solution, right_tensor)
        return (solution if left_tensor is None else left_tensor.double() @ solution).to(self.dtype)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Tensor:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    @recordable
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        with raising_not_psd():
            return self._draws(num_samples).movedim(-1, 0).to(self.dtype).contiguous()

    @recordable
    def _cholesky(self, upper: bool = False) -> LinearOperator:
        return TriangularLinearOperator(psd_safe_cholesky(self.dense(), upper=upper).to(self.dtype), upper=upper)

    def _choose_root_method(self) -> str:
        return "cholesky"

    @recordable
    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        """A dense root, with a jitter that is relative to the variances rather than in the data's units."""
        if method is not None or any_true(self._diagonal() < 0):
            return super().root_decomposition(method=method)
        return RootLinearOperator(root(self.dense()).to(self.dtype))

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, Tensor]:
        return super().diagonalization(method=method or "symeig")

    def _symeig(self, eigenvectors: bool = False, return_evals_as_lazy: bool = False) -> tuple[Tensor, Any]:
        values, vectors = eigh(self.dense())
        return values.clamp_min(0).to(self.dtype), DenseLinearOperator(vectors.to(self.dtype)) if eigenvectors else None

    # Sums and products

    @recordable
    def __add__(self, other: Any) -> LinearOperator:
        other = convert(other)
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, numbers.Real) and other == 0):
            return self
        structured = self._plus(other)
        if structured is not None:
            return structured
        cause = _cause(self, other, "added to")
        return self._dense_result(self.dense(cause) + in_float64(other, cause), other, cause)

    def __sub__(self, other: Any) -> LinearOperator:
        return self + other * -1

    def add_low_rank(self, low_rank_mat: Tensor, *arguments: Any, **keywords: Any) -> LinearOperator:
        """The other arguments say how to update roots, which are not kept here."""
        return self + RootLinearOperator(low_rank_mat)

    def _prod_batch(self, dim: int) -> LinearOperator:
        return functools.reduce(operator.mul, members(self, dim))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        diag = torch.atleast_1d(diag)
        if diag.shape[-1] not in (1, self.shape[-1]):
            raise ValueError(
                f"The noise has {diag.shape[-1]} values for {self.shape[-1]} rows of x. Give one for each row."
            )
        return self + DiagLinearOperator(per_row(diag, self.shape[-1]))

    @recordable
    def mul(self, other: Any) -> LinearOperator:
        constant = self._as_constant(other)
        if constant is not None:
            return self._mul_constant(constant)
        return other if isinstance(other, ZeroLinearOperator) else self._mul_matrix(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        cause = "a covariance is subtracted, or multiplied by a negative number"
        return self._dense_result(self.dense(cause) * other[..., None, None], other, cause)

    def _mul_matrix(self, other: Any) -> LinearOperator:
        other = convert(other)
        structured = self._times(other)
        if structured is not None:
            return structured
        cause = _cause(self, other, "multiplied by")
        return self._dense_result(self.dense(cause) * in_float64(other, cause), other, cause)

    def _as_constant(self, other: Any) -> Tensor | None:
        """``(*batch,)``, if ``other`` is the same number for all entries of a matrix."""
        if isinstance(other, numbers.Real):
            return torch.tensor(float(other), dtype=self.dtype, device=self.device)
        if isinstance(other, Tensor) and all(size == 1 for size in other.shape[-2:]):
            return other.reshape(other.shape[:-2])
        return None

    def _dense_result(self, matrix: Tensor, other: Any, cause: str) -> LinearOperator:
        dtypes = [operand.dtype for operand in (self, other) if isinstance(operand, ExactOperator)]
        return DenseOperator(matrix, rounded=torch.float64 not in dtypes, cause=cause)


def members(batch: LinearOperator, dim: int) -> list[ExactOperator]:
    """The operators along one dimension of a batch, which is counted from the first."""
    parts = [convert(batch[(*[slice(None)] * dim, index)]) for index in range(batch.shape[dim])]
    return [part if isinstance(part, ExactOperator) else as_dense(part) for part in parts]


def as_dense(stock: LinearOperator, cause: str | None = None) -> "DenseOperator":
    """The matrix of a stock operator, with results in that operator's dtype. By default it stands beside ours."""
    cause = cause or f"a state-space covariance stands beside a {type(stock).__name__}, which has no state-space form"
    return DenseOperator(in_float64(stock, cause), rounded=stock.dtype != torch.float64, cause=cause)


def _cause(first: ExactOperator, other: Any, verb: str) -> str:
    """Why the two have no O(N) form together."""
    for operand in (first, other):
        if isinstance(operand, ExactOperator) and operand.cause is not None:
            return operand.cause
    if isinstance(other, ExactOperator):
        return f"a state-space covariance is {verb} one on other times, or of another kind"
    return f"a state-space covariance is {verb} a {type(other).__name__}, which has no state-space form"


class DenseOperator(ExactOperator):
    """A matrix that is held in float64 and solved by Cholesky's method at any size.

    Args:
        rounded: whether results are float32.
    """

    def __init__(self, matrix: Tensor, rounded: bool = False, cause: str | None = "") -> None:
        super().__init__(matrix, rounded=rounded, cause=cause)
        self.matrix = matrix
        self.rounded = rounded
        self.cause = cause

    def _with(self, matrix: Tensor) -> "DenseOperator":
        return DenseOperator(matrix, self.rounded, self.cause)

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.rounded else self.matrix.dtype

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return DenseOperator(self.matrix, dtype != torch.float64, self.cause)

    def dense(self, cause: str = ASKED_FOR) -> Tensor:
        return self.matrix.double()

    def _size(self) -> torch.Size:
        return self.matrix.shape

    def _diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1).to(self.dtype).contiguous()

    def _transpose_nonbatch(self) -> LinearOperator:
        return self._with(self.matrix.mT)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with(self.matrix.expand(*batch_shape, -1, -1))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return self._with(self.matrix[(*batch_indices, row_index, col_index)])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.matrix[(*batch_indices, row_index, col_index)].to(self.dtype)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self._with(self.matrix * other[..., None, None])

    def _product(self, rhs: Tensor) -> Tensor:
        return self.dense() @ rhs.double()

    def factor(self, observed: Tensor | None = None) -> Tensor:
        """The Cholesky factor, NaN if there is none. Rows that are not ``observed`` are those of the identity."""
        matrix = self.dense()
        if observed is not None and any_true(~observed):
            both = observed[..., :, None] & observed[..., None, :]
            matrix = torch.where(both, matrix, torch.diag_embed((~observed).double()))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if any_true(failed):
            return factor.masked_fill(failed[..., None, None] > 0, torch.nan)
        warn_if_cancelled(matrix, factor)
        return factor

    def definite_factor(self, observed: Tensor) -> Tensor:
        """The same, or an error."""
        factor = self.factor(observed)
        require_definite(factor)
        return factor

    def _solution(self, rhs: Tensor) -> Tensor:
        factor = self.factor()
        if has_nan(factor):  # a prior without noise may be singular, and GPyTorch then adds jitter, with a warning
            factor = psd_safe_cholesky(self.dense())
        return torch.cholesky_solve(rhs.double(), factor)

    def _density(self, residuals: Tensor, observed: Tensor) -> Density:
        factor = self.factor(observed)
        whitened = torch.linalg.solve_triangular(factor, residuals.double(), upper=False)
        logdet = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        count = observed.sum(-1).double()
        batch = broadcast(whitened.shape[:-2], logdet.shape)
        return Density(whitened.square().sum(-2), logdet.expand(batch), count, torch.zeros_like(count))
