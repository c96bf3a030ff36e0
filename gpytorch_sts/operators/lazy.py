"""What calling a kernel returns."""

import functools
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from linear_operator.utils.getitem import _is_noop_index

_FORWARDED = (
    "__add__",
    "_diagonal",
    "_get_indices",
    "_matmul",
    "_permute_batch",
    "_unsqueeze_batch",
    "_expand_batch",
    "add_diagonal",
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
    """GPyTorch finds a kernel's prediction strategy through this type. All algebra goes to the kernel's operator."""

    _evaluated: LinearOperator | None = None

    @functools.cached_property
    def shape(self) -> torch.Size:
        batches = self.x1.shape[:-2], self.x2.shape[:-2], self.kernel.batch_shape
        return self._size() if any(batches) else torch.Size((self.x1.shape[-2], self.x2.shape[-2]))

    @functools.cached_property
    def dtype(self) -> torch.dtype:
        return torch.promote_types(self.x1.dtype, self.kernel.dtype)

    def evaluate_kernel(self) -> LinearOperator:
        if self._evaluated is None:
            with torch.set_grad_enabled(self._is_grad_enabled):
                self._evaluated = to_linear_operator(self.kernel.forward(self.x1, self.x2, **self.params))
        return self._evaluated

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        if not all(map(_is_noop_index, batch_indices)):  # the base class would copy the kernel, and lose its gradients
            return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)
        with torch.set_grad_enabled(self._is_grad_enabled):
            x1 = self.x1[..., row_index, :]
            same = self.x1 is self.x2 and isinstance(row_index, slice) and row_index == col_index
            return LazyCovariance(x1, x1 if same else self.x2[..., col_index, :], kernel=self.kernel, **self.params)

    def __radd__(self, other: Any) -> LinearOperator:
        """Python prefers this to a stock lazy tensor's ``__add__``, so ``stock + ours`` is exact too."""
        return self.evaluate_kernel() + other


def _forwarded(name: str) -> Any:
    def method(self: LazyCovariance, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.evaluate_kernel(), name)(*args, **kwargs)

    return method


for _name in _FORWARDED:
    setattr(LazyCovariance, _name, _forwarded(_name))
