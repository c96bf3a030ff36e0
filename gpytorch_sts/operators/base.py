"""What the state-space operators share: a process held as plain tensors, batches, and indexing."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.getitem import _is_noop_index
from torch import Tensor

from ..foundation.tensors import broadcast
from ..processes.process import Process
from .exact import DenseOperator, ExactOperator


class ProcessOperator(ExactOperator):
    """A covariance given by a process and some tensors. Each tensor has a batch of its own, and these broadcast.

    linear_operator rebuilds an operator from its positional arguments, which it detaches, indexes or casts. So those
    are the tensors, the subclass's own and then the process's, and all else comes by keyword.

    Args:
        structure: the process, whose own tensors are ignored.
    """

    structure: Process

    def __init__(self, *tensors: Tensor, **keywords: Any) -> None:
        super().__init__(*tensors, **keywords)
        self.__dict__.update(keywords)

    @classmethod
    def holding(cls, process: Process, *tensors: Tensor, **keywords: Any) -> Any:
        """The operator of a process, and of the subclass's own tensors."""
        operator = cls(*tensors, *process.tensors, structure=process.map(lambda _: None), **keywords)
        operator.process = process
        return operator

    # What a subclass defines

    def _event_dims(self) -> tuple[int, ...]:
        """For each of the subclass's own tensors, the number of dimensions after the batch."""
        raise NotImplementedError

    def _matrix_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def _block(self, rows: Any, columns: Any) -> LinearOperator:
        """These rows and columns."""
        matrix = self.dense("a block off the diagonal was asked for")[..., rows, :][..., columns]
        return DenseOperator(matrix, rounded=self.dtype != torch.float64)

    # The tensors

    @functools.cached_property
    def process(self) -> Process:
        return self.structure.with_tensors(self._parameters)

    @property
    def _parameters(self) -> tuple[Tensor, ...]:
        return self._args[len(self._event_dims()) :]

    @functools.cached_property
    def _dims(self) -> tuple[int, ...]:
        return self._event_dims() + (1,) * len(self._parameters)

    def _with(self, *tensors: Tensor, **keywords: Any) -> Any:
        """The same process with other tensors of the subclass's own."""
        operator = type(self)(*tensors, *self._parameters, **{**self._kwargs, **keywords})
        operator.process = self.process
        return operator

    @functools.cached_property
    def _shape(self) -> torch.Size:
        batch = broadcast(*(tensor.shape[:-dims] for tensor, dims in zip(self._args, self._dims, strict=True)))
        return torch.Size((*batch, *self._matrix_shape()))

    def _size(self) -> torch.Size:
        return self._shape

    @functools.cached_property
    def dtype(self) -> torch.dtype:
        """That of the inputs or of the kernel, whichever is wider."""
        of_kernel = self._parameters[0].dtype if self._parameters else torch.get_default_dtype()
        return torch.promote_types(self._args[0].dtype, of_kernel)

    def _set_requires_grad(self, val: bool) -> None:
        """Stock operators ask for what is already so. That must not turn the user's inputs into learned ones."""
        if val != self.requires_grad:
            super()._set_requires_grad(val)

    # Batches

    def _map_batch(self, function: Callable[[Tensor, int], Tensor], batch: Any = None) -> Any:
        """Apply a function of a tensor and its number of event dimensions to the batch.

        Tensors that all series share stay shared, except for one if none would carry the batch otherwise.
        """
        batch = self.batch_shape if batch is None else batch
        changed = [tensor.dim() > dims for tensor, dims in zip(self._args, self._dims, strict=True)]
        changed[-1] |= not any(changed)
        tensors = [
            function(tensor.expand(*batch, *tensor.shape[-dims:]), dims) if change else tensor
            for tensor, dims, change in zip(self._args, self._dims, changed, strict=True)
        ]
        return type(self)(*tensors, **self._kwargs)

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

    # Indexing

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        selected = self
        if not all(map(_is_noop_index, batch_indices)):
            selected = self._map_batch(lambda tensor, _: tensor[batch_indices])
        if _is_noop_index(row_index) and _is_noop_index(col_index):
            return selected
        return selected._block(row_index, col_index)
