"""The mean that a kernel's initial state implies."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..engines.system import Block, dense, stack
from ..foundation.arguments import as_float64
from ..foundation.tensors import broadcast
from ..kernels.composite import as_state_space
from ..operators.trees import columns_of, process_of
from ..processes.process import Process
from ..processes.term import Factor
from ..processes.timeline import Span, Timeline


class InitialStateMean(Mean):
    """``H A(t) μ₀``: where the kernel's states would be without noise, had they started from ``initial_state``.

    For a trend this is ``level + slope · (t − origin)``. The states are those of the kernel's components in order.
    Stationary components have mean zero, and take no place among them.

    Args:
        initial_state: ``(*batch, d)``; zeros by default. A regression has one state for each regressor, so it needs
            either this or ``active_dims``.
        batch_shape: by default the kernel's.
    """

    def __init__(self, kernel: Kernel, initial_state: Any = None, *, batch_shape: Any = None) -> None:
        super().__init__()
        self._kernel = (as_state_space(kernel),)  # not a submodule: the model would count its priors twice
        self.batch_shape = torch.Size(kernel.batch_shape if batch_shape is None else batch_shape)
        if initial_state is None:
            actives = [m.active_dims for m in kernel.modules() if getattr(m, "active_dims", None) is not None]
            columns = max((int(active.max()) + 1 for active in actives), default=1)
            columns = max(columns, 1 + any(getattr(m, "label", "") == "dynamic_regression" for m in kernel.modules()))
            origin = max(getattr(m, "origin", None) or 0.0 for m in kernel.modules())
            x = torch.full((1, columns), origin, dtype=torch.float64, device=kernel.device)
            initial_state = torch.zeros(sum(len(block.loading) for block in self._blocks(x)))
        state = torch.atleast_1d(as_float64(initial_state, "initial_state")).to(kernel.device, kernel.dtype)
        self.batch_shape = broadcast(self.batch_shape, state.shape[:-1])
        self.register_parameter("initial_state", torch.nn.Parameter(state.expand(*self.batch_shape, -1).clone()))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "initial_state" and not isinstance(value, torch.nn.Parameter):
            self.initial_state.data.copy_(as_float64(value, name))
        else:
            super().__setattr__(name, value)

    def process(self, columns: int) -> Process:
        kernel = self._kernel[0]
        return process_of(kernel, columns_of(kernel, tuple(range(columns))))

    def _blocks(self, x: Tensor) -> list[Block]:
        """The blocks that have an initial state, with a step from the origin to each time."""
        process = self.process(x.shape[-1])
        line = Timeline(process.times(x))

        def span(factor: Factor) -> Span:
            line.require_after_origin(factor.component)
            times = line.local(factor.component, line.given.double())
            gap = torch.zeros_like(times) if factor.component.origin is None else times
            return Span(gap, torch.zeros_like(gap))

        terms = [t for t in process.terms if t.flat or (len(t.factors) == 1 and not t.stationary)]
        if not terms:
            raise ValueError("kernel has no initial state to give a mean: use gpytorch.means.ConstantMean.")
        return [b for t in terms for b in t.loaded_blocks(span, x)]

    def design(self, x: Tensor) -> Tensor:
        """``H A(t)``, shaped ``(*batch, N, d)``."""
        rows = [stack(b.loading, x.device)[..., None, :] @ dense(b.transition, x.device) for b in self._blocks(x)]
        shape = broadcast(x.shape[:-1], *(row.shape[:-2] for row in rows))
        return torch.cat([row[..., 0, :].expand(*shape, -1) for row in rows], -1)

    def forward(self, x: Tensor) -> Tensor:
        design, state = self.design(x), self.initial_state
        if design.shape[-1] != state.shape[-1]:
            raise ValueError(
                f"initial_state has {state.shape[-1]} values, but on these inputs the kernel has {design.shape[-1]} "
                "states. Pass InitialStateMean an initial_state of that length."
            )
        return (design * state[..., None, :]).sum(-1).to(torch.promote_types(x.dtype, state.dtype))
