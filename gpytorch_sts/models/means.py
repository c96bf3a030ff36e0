"""The mean that a kernel's initial state implies."""

from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..engines.system import dense, stack
from ..foundation.arguments import as_float64
from ..foundation.limits import WORKING_SET
from ..foundation.tensors import all_finite, any_true, broadcast
from ..kernels.composite import as_state_space
from ..kernels.outputs.base import num_tasks_of
from ..kernels.parameters import as_values
from ..kernels.parametrized import as_batch_shape
from ..kernels.regression import DynamicRegressionKernel
from ..operators.draws import is_random, put_draw
from ..operators.trees import columns_of, process_of
from ..processes.process import Process
from ..processes.term import Term
from ..processes.timeline import Span, Timeline


class InitialStateMean(Mean):
    r"""Where a kernel's states would be without any shocks, had they started from a learned `initial_state`.

    $$m(t) = h^\top A(t - \text{origin}) \, \mu_0$$

    For a trend this is `level + slope * (t - origin)`, also before the origin. The states $\mu_0$ are those of the
    kernel's components, in order. Stationary components and products have mean zero, and take no place among them.

    Args:
        kernel: Usually the model's own kernel, whose learned periods and dampings the mean then follows. Any other
            follows the model's dtype and device, but its parameters are not learned.
        initial_state: $\mu_0$, `(d,)` or `(*batch, d)`. It is zero by default. A regression has one state for each
            regressor, so it needs either this or `active_dims`.
        batch_shape: Gives each series of a batch of this shape its own initial state. By default it is the kernel's.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        kernel = sts.LocalLinearTrendKernel(origin=2000)
        mean = sts.InitialStateMean(kernel, initial_state=[10.0, 0.5])
        print(mean(torch.tensor([1998.0, 2000.0, 2004.0])))
        model = sts.StructuralGP([2001, 2002, 2003], [10.4, 11.2, 11.4], kernel, mean=mean)
        ```
    """

    def __init__(self, kernel: Kernel, initial_state: Any = None, *, batch_shape: Any = None) -> None:
        super().__init__()
        if isinstance(kernel, Kernel) and num_tasks_of(kernel) is not None:
            raise ValueError(
                "This kernel has several outputs. Give InitialStateMean the plain kernel inside it: the model then "
                "gives each output an initial state of its own."
            )
        self._kernel = (as_state_space(kernel),)  # not a submodule: the model would count its priors twice
        if initial_state is None:
            initial_state = [0.0] * self.design(_some_input(kernel)).shape[-1]
        state = torch.atleast_1d(as_float64(initial_state, "initial_state")).to(kernel.device, kernel.dtype)
        batch = kernel.batch_shape if batch_shape is None else as_batch_shape(batch_shape)
        self.batch_shape = broadcast(batch, state.shape[:-1])
        self.register_parameter("initial_state", torch.nn.Parameter(state.expand(*self.batch_shape, -1).clone()))

    def forward(self, x: Tensor) -> Tensor:
        design = self.design(x)
        state = self.initial_state
        if design.shape[-1] != state.shape[-1]:
            raise ValueError(
                f"initial_state has {state.shape[-1]} values, but on these inputs the kernel has {design.shape[-1]} "
                "states. Pass InitialStateMean an initial_state of that length."
            )
        mean = (design @ state.double()[..., None])[..., 0]
        return mean.to(torch.promote_types(x.dtype, state.dtype))

    def design(self, x: Tensor) -> Tensor:
        r"""The effect $h^\top A(t - \text{origin})$ of each initial state on the mean.

        Args:
            x: Inputs `(*batch, N, D)`.

        Returns:
            A tensor `(*batch, N, d)` in float64.
        """
        process = self.process(x.shape[-1])
        terms = [term for term in process.terms if term.flat or (term.single is not None and not term.stationary)]
        if not terms:
            raise ValueError("kernel has no initial state to give a mean: use gpytorch.means.ConstantMean.")
        batch = broadcast(x.shape[:-2], process.batch_shape)
        effects = []
        for term in terms:
            pieces = x.split(_rows_at_once(term, x, batch), -2)
            effects.append(torch.cat([_effects(term, piece, process.times(piece), batch) for piece in pieces], -2))
        return torch.cat(effects, -1)

    def process(self, columns: int) -> Process:
        (kernel,) = self._kernel
        return process_of(kernel, columns_of(kernel, tuple(range(columns))))

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "initial_state" or isinstance(value, torch.nn.Parameter) or not hasattr(self, name):
            super().__setattr__(name, value)
        elif is_random(self):
            put_draw(self, name, as_values(value, name).to(self.initial_state).expand_as(self.initial_state))
        else:
            self.initial_state.data.copy_(as_float64(value, name))

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set[Any], prefix: str) -> None:
        # GPyTorch's pyro_load_from_samples calls this. The draws become the first dimension of the batch.
        count = len(next(iter(samples_dict.values())))
        self.batch_shape = torch.Size([count, *self.batch_shape])
        self.initial_state.data = self.initial_state.data.expand(*self.batch_shape, -1).clone()
        self.initial_state.grad = None
        super().local_load_samples(samples_dict, memo, prefix)

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any) -> Self:
        """The kernel follows each cast and move, though it is no submodule."""
        (kernel,) = self._kernel
        kernel._apply(function, *args)
        return super()._apply(function, *args)


def _some_input(kernel: Kernel) -> Tensor:
    """One row, with the fewest columns that the kernel can work with, at a time that is after every origin."""
    parts = [module for module in kernel.modules() if isinstance(module, Kernel)]
    columns = [int(part.active_dims.max()) + 1 for part in parts if part.active_dims is not None]
    columns += [2 for part in parts if isinstance(part, DynamicRegressionKernel)]
    time = max(getattr(part, "origin", None) or 0.0 for part in parts)
    return torch.full((1, max(columns, default=1)), time, dtype=torch.float64, device=kernel.device)


@torch.no_grad()
def _rows_at_once(term: Term, x: Tensor, batch: torch.Size) -> int:
    """Each row has a transition of its own, of which only one combination is kept."""
    if not (term.single and term.single.large):
        return max(1, x.shape[-2])
    zero = x.new_zeros(1, dtype=torch.float64)
    blocks = term.blocks(lambda _: Span(zero, zero))
    numbers_a_row = batch.numel() * sum(len(block.loading) ** 2 for block in blocks)
    return max(1, WORKING_SET // numbers_a_row)


def _effects(term: Term, x: Tensor, times: Tensor, batch: torch.Size) -> Tensor:
    """h A for a term of one component, ``(*batch, N, d)``. Before the origin, A undoes the step up to the origin."""
    component = term.factors[0].component
    timeline = Timeline(times)
    local = timeline.local(component, times.double(), anywhere=True)
    if component.origin is None:
        local = torch.zeros_like(local)
    is_before = local < 0
    span = Span(gap=torch.where(is_before, -local, local), start=torch.where(is_before, local, 0.0))

    rows = []
    for block in term.loaded_blocks(lambda _: span, x):
        transition = dense(block.transition, x.device)
        if any_true(is_before):
            transition = _inverted_where(is_before, transition)
            if not all_finite(transition):  # the component forgets its past altogether
                timeline.require_after_origin(component)
        row = stack(block.loading, x.device)[..., None, :] @ transition
        rows.append(row[..., 0, :].expand(*batch, x.shape[-2], -1))
    return torch.cat(rows, -1)


def _inverted_where(mask: Tensor, matrices: Tensor) -> Tensor:
    mask = mask[..., None, None]
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.where(mask, torch.linalg.inv_ex(torch.where(mask, matrices, identity)).inverse, matrices)
