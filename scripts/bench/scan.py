"""What a training step on the `scan` engine asks of a device. These are counts, so the CPU gives them for any GPU.

The step is GPyTorch's own loss and `backward()` on a stock `ExactGP`, after one step to warm up.

- Bytes a point: the most that the tensors made during the step hold at one time, over N.
- Operations: calls of ATen's operators, forward and backward, except those that only give a view.
- Host syncs: times that Python waits for a tensor's values, or for a shape that depends on them. GPyTorch's check that
  the inputs are the training inputs is one more, which `gpytorch.settings.debug(False)` turns off.
"""

import weakref
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gpytorch_sts as sts

from .measure import StockGP

N = 100_000

_WAITING_OPERATORS = {"_local_scalar_dense", "equal", "nonzero", "_unique2", "masked_select", "_linalg_check_errors"}
_WAITING_METHODS = {"tolist", "numpy"}
"""On the CPU, these reach the values without an operator."""


class Counts(NamedTuple):
    bytes_a_point: int
    operations: int
    syncs: int


class _Operators(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = 0
        self.syncs = 0
        self.peak = 0
        self._sizes: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()  # of the living storages

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **(keywords or {}))
        name = function.overloadpacket.__name__
        if function.is_view or name == "_unsafe_view":
            return result
        self.operations += 1
        self.syncs += name in _WAITING_OPERATORS or (name.startswith("index") and _has_mask(arguments[1]))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self._sizes[tensor.untyped_storage()] = tensor.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self._sizes.values()))
        return result


def _has_mask(indices: Any) -> bool:
    return any(isinstance(index, torch.Tensor) and index.dtype == torch.bool for index in tree_leaves(indices))


class _Methods(TorchFunctionMode):
    syncs = 0

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.syncs += getattr(function, "__name__", "") in _WAITING_METHODS
        return function(*arguments, **(keywords or {}))


def count(kernel: gpytorch.kernels.Kernel, times: np.ndarray) -> Counts:
    model = StockGP(times, np.random.default_rng(0).normal(size=len(times)), kernel)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def step() -> None:
        model.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()

    with sts.settings.engine("scan"), gpytorch.settings.debug(False):
        step()
        with _Operators() as operators, _Methods() as methods:
            step()
    return Counts(operators.peak // len(times), operators.operations, operators.syncs + methods.syncs)


def thirteen_states() -> sts.StateSpaceKernel:
    return sts.LocalLinearTrendKernel() + sts.DummySeasonalKernel(12)


def demands() -> None:
    counts = count(thirteen_states(), np.arange(float(N)))
    print(
        f"`scan` training step, 13 states, N = {N:,}: {counts.bytes_a_point:,} bytes a point at the peak, "
        f"{counts.operations:,} operations that are not views, host syncs: {counts.syncs}",
        flush=True,
    )


MEASUREMENTS = {"scan-demands": demands}
