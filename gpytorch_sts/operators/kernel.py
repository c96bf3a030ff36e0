"""GPyTorch's side of a kernel that can hand over a process: calling it, and its batches."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..foundation.recording import recordable
from ..foundation.saving import Saved
from ..foundation.tensors import broadcast
from ..processes.process import Process
from .lazy import LazyCovariance
from .strategy import StateSpaceStrategy
from .trees import HasProcess, columns_of, covariance, own_active_dims, variances


@recordable
def call_kernel(kernel: Kernel, x1: Tensor, x2: Tensor | None, diag: bool, params: dict[str, Any]) -> Any:
    """What ``kernel(x1, x2)`` returns, for one of this package's kernels or a stock tree that holds one."""
    if params.pop("last_dim_is_batch", False):
        raise ValueError("last_dim_is_batch is not supported; sum one kernel for each column, with active_dims.")
    first = _seen(kernel, x1)
    second = first if x2 is None or x2 is x1 else _seen(kernel, x2)
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(f"x1 has {first.shape[-1]} columns and x2 has {second.shape[-1]}. Give both the same.")
    if diag:
        return variances(kernel, first, second, params)
    if settings.lazily_evaluate_kernels.off():
        return covariance(kernel, first, second, params)
    return LazyCovariance(first, second, kernel=kernel, **params)


def _seen(kernel: Kernel, x: Tensor) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"A kernel takes x as a tensor, not {type(x).__name__}; StructuralGP takes arrays too.")
    x = x[:, None] if x.dim() == 1 else x
    return x if own_active_dims(kernel) is None else x[..., columns_of(kernel, tuple(range(x.shape[-1])))]


def _batch_shapes(module: torch.nn.Module) -> Iterator[torch.Size]:
    """Of all the kernels in a tree. GPyTorch's own search would cost a tenth of a small training step."""
    yield vars(module).get("_batch_shape", ())
    for child in module._modules.values():
        if isinstance(child, Kernel | torch.nn.ModuleList):
            yield from _batch_shapes(child)


class ProcessKernel(HasProcess, Saved, Kernel):
    """A GPyTorch kernel whose covariance is that of its ``process``."""

    _caches = ("_timelines",)

    def __init__(self, batch_shape: torch.Size, active_dims: Any) -> None:
        Kernel.__init__(self, batch_shape=batch_shape, active_dims=active_dims)
        # The buffer active_dims loses its values on the meta device.
        self._active_dims = None
        if active_dims is not None:
            self._active_dims = torch.as_tensor(active_dims, device="cpu").reshape(-1).tolist()

    def process(self, columns: tuple[int, ...]) -> Process:
        raise NotImplementedError

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        return call_kernel(self, x1, x2, diag, params)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """The covariance as an operator. With the keyword `diffuse=True`, initial states have a flat prior."""
        if params.pop("last_dim_is_batch", False):
            raise ValueError("last_dim_is_batch is not supported; sum one kernel for each column, with active_dims.")
        evaluate = variances if diag else covariance
        return evaluate(self, x1, x2, params, skip_forward=True)

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> StateSpaceStrategy:
        return StateSpaceStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        if self.operation is None:
            return 1
        return max(kernel.num_outputs_per_input(x1, x2) for kernel in self.kernels)

    @property
    def keeps_forward(self) -> bool:
        return type(self).forward is ProcessKernel.forward

    def module_attributes(self) -> dict[str, Any]:
        """The attributes, parameters, buffers and submodules that a subclass has added, as ``vars`` holds them."""
        attributes = {name: value for name, value in vars(self).items() if name not in _bookkeeping()}
        attributes["_parameters"] = self._parameters
        attributes["_buffers"] = self._buffers
        bookkeeping = {id(module) for module in self._constraints.values()}
        bookkeeping |= {id(prior) for prior, *_ in self._priors.values()}
        if any(id(module) not in bookkeeping for module in self._modules.values()):
            attributes["_modules"] = self._modules
        return attributes

    # Batches. GPyTorch's own methods would treat active_dims as batched.

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(*_batch_shapes(self))

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    def __getitem__(self, index: Any) -> Self:
        return self._map_batch(lambda tensor: tensor[index], self.batch_shape) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        """A copy with a set of parameters for each series of a batch of this shape."""
        batch = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if batch == self.batch_shape else self._map_batch(lambda tensor: tensor, batch)

    def _map_batch(self, function: Callable[[Tensor], Tensor], batch: torch.Size) -> Self:
        """A copy with ``function`` applied to every parameter, after expanding it to ``batch``."""
        result = copy.deepcopy(self)
        device = next((parameter.device for parameter in self.parameters()), None)
        new_batch = function(torch.empty(*batch, 0, device=device)).shape[:-1]
        for kernel in (module for module in result.modules() if isinstance(module, Kernel)):
            for parameter in kernel.parameters(recurse=False):
                event_shape = parameter.shape[len(kernel.batch_shape) :]
                parameter.data = function(parameter.data.expand(*batch, *event_shape)).clone()
            kernel._batch_shape = new_batch
        return result


@functools.cache
def _bookkeeping() -> frozenset[str]:
    """The attributes that every kernel has, and that say nothing of its covariance."""
    return frozenset([*vars(Kernel()), "_timelines", "_said_dense"])
