"""What the state-space operators share: batches, indexing, and dtypes."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.getitem import _is_noop_index
from torch import Tensor

from ..foundation.tensors import broadcast
from .exact import Direct, ExactDenseOperator, warn_if_iterative, warn_of_stock_root


def as_columns(function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """Apply a function of matrices to a matrix or a vector."""
    return function(rhs[:, None])[..., 0] if rhs.dim() == 1 else function(rhs)


class Operator(Direct):
    """A covariance given by tensors that each have a batch of their own, which broadcast against one another.

    Tensors are positional arguments and all else is by keyword, because linear_operator rebuilds operators from them.
    """

    def __init__(self, *tensors: Tensor, **structure: Any) -> None:
        super().__init__(*tensors, **structure)
        self.__dict__.update(structure)

    def _event_dims(self) -> tuple[int, ...]:
        """For the leading tensors, the number of dimensions after the batch. Parameters follow, and have one."""
        raise NotImplementedError

    def _matrix_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _multiply(self, rhs: Tensor) -> Tensor:
        """The product with a matrix, in float64."""
        raise NotImplementedError

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        return self._args[len(self._event_dims()) :]

    @functools.cached_property
    def _dims(self) -> tuple[int, ...]:
        return self._event_dims() + (1,) * len(self.parameters)

    @functools.cached_property
    def _shape(self) -> torch.Size:
        batch = broadcast(*(tensor.shape[:-dims] for tensor, dims in zip(self._args, self._dims, strict=True)))
        return torch.Size((*batch, *self._matrix_shape()))

    def _size(self) -> torch.Size:
        return self._shape

    @functools.cached_property
    def dtype(self) -> torch.dtype:
        own = self.parameters[0].dtype if self.parameters else torch.get_default_dtype()
        return torch.promote_types(self._args[0].dtype, own)

    def _with(self, *tensors: Tensor, **structure: Any) -> Any:
        return type(self)(*tensors, **{**self._kwargs, **structure})

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def _map_batch(self, function: Callable[[Tensor, int], Tensor], batch: Any = None) -> Any:
        """Apply a function of a tensor and its number of event dimensions to the batch. Shared tensors stay shared."""
        batch = self.batch_shape if batch is None else batch
        pairs = list(zip(self._args, self._dims, strict=True))
        carrier = next((k for k, (tensor, dims) in enumerate(pairs) if tensor.dim() > dims), len(pairs) - 1)
        return self._with(
            *(
                function(tensor.expand(*batch, *tensor.shape[-dims:]), dims)
                if tensor.dim() > dims or k == carrier
                else tensor
                for k, (tensor, dims) in enumerate(pairs)
            )
        )

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._map_batch(lambda tensor, _: tensor, batch_shape)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._map_batch(lambda tensor, _: tensor.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._map_batch(lambda tensor, _: tensor.permute(*dims, *range(len(dims), tensor.dim())))

    def repeat(self, *sizes: Any) -> LinearOperator:
        sizes = tuple(sizes[0]) if len(sizes) == 1 else sizes
        if sizes[-2:] != (1, 1):
            return super().repeat(*sizes)
        return self._map_batch(lambda tensor, dims: tensor.repeat(*sizes[:-2], *(1,) * dims))

    def _select_batch(self, *indices: Any) -> Any:
        return self if all(map(_is_noop_index, indices)) else self._map_batch(lambda tensor, _: tensor[indices])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self._select_batch(*batch_indices)
        if _is_noop_index(row_index) and _is_noop_index(col_index):
            return selected
        same = isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index
        return selected._block(row_index, col_index, same)

    def _block(self, rows: Any, columns: Any, same: bool) -> LinearOperator:
        """These rows and columns; ``same`` if they are equal."""
        return ExactDenseOperator(self.to_dense()[..., rows, :][..., columns])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _matmul(self, rhs: Tensor) -> Tensor:
        warn_if_iterative()
        return as_columns(self._multiply, rhs).to(self.dtype)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, LinearOperator):
            return super().matmul(other)
        _matmul_broadcast_shape(self.shape, other.shape)
        return as_columns(self._multiply, other).to(self.dtype)

    def mul(self, other: Any) -> LinearOperator:
        if isinstance(other, int | float):
            other = torch.tensor(other, dtype=self.dtype, device=self.device)
        if isinstance(other, Tensor) and all(size == 1 for size in other.shape[-2:]):
            return self._mul_constant(other.reshape(other.shape[:-2]))
        return super().mul(other)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        warn_of_stock_root("multiplied")
        return ExactDenseOperator(self.to_dense() * to_dense(other))
