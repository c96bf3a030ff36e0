"""Sums and products of kernels."""

import operator
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel

from ..foundation.arguments import number
from ..operators.stock import TOLERANCE, require_form
from ..operators.trees import is_stock_node, joined_process
from ..processes.process import Process
from .base import StateSpaceKernel, joins


class _Composite(StateSpaceKernel):
    """Kernels joined by one operation: in state-space form if they all have one, and densely if not."""

    def __init__(self, *kernels: Kernel, tolerance: float | None = None, **kwargs: Any) -> None:
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise TypeError("Only kernels can be added and multiplied. To scale one, use gpytorch.kernels.ScaleKernel.")
        super().__init__(**kwargs)
        self.kernels = torch.nn.ModuleList(kernels)
        self.tolerance = tolerance

    @classmethod
    def of(cls, *operands: Kernel) -> Self:
        """Join the operands, taking over the parts of those that are plain joins of the same kind."""
        kernels: list[Kernel] = []
        for kernel in operands:
            plain = type(kernel) is cls and not (kernel.name or kernel.tolerance or kernel.active_dims is not None)
            kernels += kernel.kernels if plain else [kernel]
        return cls(*kernels)

    @property
    def is_stationary(self) -> bool:
        return all(kernel.is_stationary for kernel in self.kernels)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A kernel that ``as_state_space`` has wrapped also loads what it saved before."""
        names = list(self.kernels[0].state_dict()) if len(self.kernels) == 1 else []
        learned = [name for name, _ in self.kernels[0].named_parameters()]
        if not all(f"{prefix}kernels.0.{name}" in state_dict for name in learned):
            found = {name: state_dict.pop(prefix + name) for name in names if prefix + name in state_dict}
            state_dict.update({f"{prefix}kernels.0.{name}": value for name, value in found.items()})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def process(self, columns: tuple[int, ...]) -> Process:
        return joined_process(self, columns)


class SumKernel(_Composite):
    """What ``+`` returns. The states of the parts stand side by side."""

    operation = operator.add


class ProductKernel(_Composite):
    """What ``*`` returns. The state is the Kronecker product of the factors' states."""

    operation = operator.mul


joins.update({operator.add: SumKernel, operator.mul: ProductKernel})


def as_state_space(kernel: Kernel, *, tolerance: float = TOLERANCE) -> StateSpaceKernel:
    """A kernel with the same covariance and the same parameters, whose training and prediction are O(N).

    Takes any tree of sums, products and ``ScaleKernel`` over this package's kernels and GPyTorch's ``MaternKernel``,
    ``PeriodicKernel``, ``CosineKernel``, ``LinearKernel`` and ``ConstantKernel``.

    Args:
        tolerance: the largest error of a ``PeriodicKernel``'s cosine series, relative to its variance. The number of
            terms follows the lengthscale as it is learned. All other kernels are exact.

    Raises:
        ValueError: naming a kernel that has no state-space form.
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}.")
    if not 1e-15 <= number(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance must be from 1e-15 to below 1, not {tolerance!r}.")
    for module in kernel.modules():
        if isinstance(module, Kernel) and not isinstance(module, StateSpaceKernel) and not is_stock_node(module):
            require_form(
                module, max(module.ard_num_dims or 1, 1 if module.active_dims is None else len(module.active_dims))
            )
    if isinstance(kernel, StateSpaceKernel) and tolerance == TOLERANCE:
        return kernel
    return SumKernel(kernel, tolerance=None if tolerance == TOLERANCE else tolerance)
