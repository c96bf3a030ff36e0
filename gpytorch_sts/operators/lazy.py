"""What calling a kernel returns."""

import functools
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator, LinearOperator
from linear_operator.utils.getitem import _is_noop_index

from ..foundation.recording import recordable
from ..foundation.tensors import broadcast, per_row
from .exact import ExactOperator
from .trees import covariance, has_process, variances

_FORWARDED = (
    "__add__",
    "__sub__",
    "_cholesky",
    "_get_indices",
    "_matmul",
    "_mul_constant",
    "_mul_matrix",
    "_permute_batch",
    "_prod_batch",
    "_symeig",
    "_unsqueeze_batch",
    "add_low_rank",
    "diagonalization",
    "inv_quad",
    "inv_quad_logdet",
    "matmul",
    "mul",
    "repeat",
    "root_decomposition",
    "root_inv_decomposition",
    "solve",
    "zero_mean_mvn_samples",
)


class LazyCovariance(LazyEvaluatedKernelTensor):
    """A kernel and its inputs. Slicing it slices the inputs, and all algebra goes to the kernel's exact operator."""

    _evaluated: ExactOperator | None = None

    @recordable
    def evaluate_kernel(self) -> ExactOperator:
        if self._evaluated is None:
            with torch.set_grad_enabled(self._is_grad_enabled):
                self._evaluated = covariance(self.kernel, self.x1, self.x2, self.params)
        return self._evaluated

    def _set_requires_grad(self, val: bool) -> None:
        """Stock operators ask for what is already so. That must not free fixed parameters, or the user's inputs."""
        if val != self.requires_grad:
            super()._set_requires_grad(val)

    def representation(self) -> tuple[torch.Tensor, ...]:
        return self.evaluate_kernel().representation()

    def representation_tree(self) -> Any:
        return self.evaluate_kernel().representation_tree()

    @functools.cached_property
    def _outputs(self) -> Any:
        return self.kernel.num_outputs_per_input(self.x1, self.x2)

    @functools.cached_property
    def shape(self) -> torch.Size:
        if self._outputs != 1:
            return super()._size()
        batch = broadcast(self.x1.shape[:-2], self.x2.shape[:-2], self.kernel.batch_shape)
        return torch.Size((*batch, self.x1.shape[-2], self.x2.shape[-2]))

    def _size(self) -> torch.Size:
        return self.shape

    @functools.cached_property
    def dtype(self) -> torch.dtype:
        return torch.promote_types(self.x1.dtype, next((p.dtype for p in self.kernel.parameters()), self.x1.dtype))

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not all(map(_is_noop_index, batch_indices)):  # the base class would copy the kernel, and lose its gradients
            return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)
        if self._outputs != 1:
            return super()._getitem(row_index, col_index, *batch_indices)
        with torch.set_grad_enabled(self._is_grad_enabled):
            x1 = self.x1[..., row_index, :]
            same = self.x1 is self.x2 and isinstance(row_index, slice) and row_index == col_index
            x2 = x1 if same else self.x2[..., col_index, :]
            return LazyCovariance(x1, x2, kernel=self.kernel, **self.params)

    @recordable
    def _diagonal(self) -> torch.Tensor:
        if self._evaluated is not None:
            return self._evaluated._diagonal()
        with torch.set_grad_enabled(self._is_grad_enabled):
            return variances(self.kernel, self.x1, self.x2, self.params).expand(self.shape[:-1]).contiguous()

    def add_diagonal(self, diag: torch.Tensor) -> LinearOperator:
        if has_process(self.kernel, self.x1.shape[-1]):
            return self.evaluate_kernel().add_diagonal(diag)
        return JitteredCovariance(self, DiagLinearOperator(per_row(torch.atleast_1d(diag), self.shape[-1])))

    def __radd__(self, other: Any) -> LinearOperator:
        """Python prefers this to the ``__add__`` of a stock lazy tensor, because this is a subclass."""
        return self.evaluate_kernel() + other


class JitteredCovariance(AddedDiagLinearOperator):
    """A covariance that may be dense, plus a diagonal. A variational model reads only the diagonal of this sum."""

    def evaluate_kernel(self) -> ExactOperator:
        return self._linear_op.evaluate_kernel() + self._diag_tensor


def _forwarded(name: str) -> Any:
    def method(self: LazyCovariance | JitteredCovariance, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    return method


def _expand_batch(self: LazyCovariance | JitteredCovariance, batch_shape: torch.Size) -> LinearOperator:
    """Stock operators also ask for the batch that there is, which must not make a dense kernel build its matrix."""
    return self if batch_shape == self.batch_shape else self.evaluate_kernel()._expand_batch(batch_shape)


LazyCovariance._expand_batch = JitteredCovariance._expand_batch = _expand_batch
for _name in _FORWARDED:
    setattr(LazyCovariance, _name, _forwarded(_name))
    setattr(JitteredCovariance, _name, _forwarded(_name))
