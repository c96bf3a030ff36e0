"""What the kernels of several outputs have in common."""

from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, MultitaskKernel
from torch import Tensor

from ...foundation.arguments import require_broadcast, whole_number
from ...foundation.tensors import broadcast
from ...operators.errors import NoStateSpaceError
from ...operators.stock import TOLERANCE
from ...operators.trees import columns_of, process_of
from ...processes.mixing import Mixing
from ...processes.process import Process
from ..base import StateSpaceKernel
from ..composite import SumKernel, as_state_space
from ..parametrized import as_batch_shape
from ..starts.scales import Scales, positive_or
from .amplitudes import amplitudes_of, are_learned


class OutputKernel(StateSpaceKernel):
    """A plain kernel, and the way in which it reaches ``num_tasks`` outputs.

    Like GPyTorch's ``MultitaskKernel``, it has a row for every output at each input.
    """

    saved: tuple[str, ...] = ()
    tasks: tuple[int, ...]
    """The outputs that it can reach."""

    def __init__(self, kernel: Kernel, num_tasks: int, *, batch_shape: Any = None, **kwargs: Any) -> None:
        as_state_space(kernel)  # which refuses what is no kernel, or has no state-space form
        if num_tasks_of(kernel) is not None:
            raise ValueError(
                f"The kernel inside {type(self).__name__} already has several outputs. Give it a plain kernel, and "
                "add the kernels of several outputs to one another."
            )
        self.num_tasks = whole_number(num_tasks, "num_tasks", 1)
        batches = {"batch_shape": as_batch_shape(batch_shape), "kernel": kernel.batch_shape}
        require_broadcast(batches)
        super().__init__(batch_shape=broadcast(*batches.values()), **kwargs)
        self.base_kernel = kernel

    def mixing(self) -> Mixing:
        raise NotImplementedError

    def process(self, columns: tuple[int, ...]) -> Process:
        return self.process_within(columns, TOLERANCE)

    def process_within(self, columns: tuple[int, ...], tolerance: float) -> Process:
        try:
            process = process_of(self.base_kernel, columns_of(self.base_kernel, columns), tolerance)
        except NoStateSpaceError as error:  # there is no dense form to fall back on
            raise ValueError(f"{type(self).__name__} needs a kernel in state-space form, but {error}.") from None
        process = process.mixed(self.mixing())
        return process.named(self.name) if self.name else process

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.num_tasks

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    # For ``fit``. An output's *size* is the factor on the plain kernel's variance that it sees.

    def sizes(self) -> Tensor:
        # Of the ``tasks``: (*batch, R), in float64 on the CPU.
        return self.mixing().variances[..., self.tasks].detach().cpu()

    @property
    def learns_sizes(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters(recurse=False))

    @property
    def has_size_twice(self) -> bool:
        # Whether the plain kernel can undo a change of all the sizes. ``fit`` then holds one of the two, but never one
        # that has a prior. Left free, the other would undo whatever that prior asks for.
        return self.learns_sizes and are_learned(amplitudes_of(self.base_kernel))

    @property
    def sizes_have_prior(self) -> bool:
        return any(_has_prior(self, name) for name in self.declared)

    @property
    def holds_amplitude(self) -> bool:
        # Whether ``fit`` holds the plain kernel's variance, and not the first size. It can if there is just one. Of
        # several, the one that is held might be zero at the maximum.
        first, *others = amplitudes_of(self.base_kernel)
        return self.has_size_twice and not others and first.is_one_number and not _has_prior(*first)

    @property
    def holds_first_size(self) -> bool:
        # A variance that the series of a batch share cannot stand in for the first size of each.
        is_shared = any(kernel.batch_shape != self.batch_shape for kernel, _ in amplitudes_of(self.base_kernel))
        return self.has_size_twice and not (self.holds_amplitude or is_shared or self.sizes_have_prior)

    def usual_sizes(self, scales: Scales, regressor_power: Tensor | float = 1.0) -> Tensor:
        # For the ``scales`` of the ``tasks``. A variance that is fixed decides them, since the others can adapt.
        leading = min(amplitudes_of(self.base_kernel), key=lambda amplitude: amplitude.is_learned)
        factors = leading.factors_for(scales, regressor_power)
        if not self.holds_first_size:
            return factors
        present = self.sizes()
        is_first = first_nonzero(present)
        return factors * positive_or((present / factors * is_first).sum(-1, keepdim=True), 1.0)

    def fit_holds(self) -> list[Tensor]:
        return [amplitudes_of(self.base_kernel)[0].raw] if self.holds_amplitude else []

    def fit_scales(self, scales: Scales, part: torch.nn.Module) -> Scales:
        # The plain kernel starts from the outputs that see it, each over its own factor.
        if part is not self.base_kernel:
            return scales
        scales = scales.outputs(self.tasks)
        sizes = self.usual_sizes(scales) if self.learns_sizes else self.sizes()
        seeing = [index for index, size in enumerate(sizes.unbind(-1)) if size.any()] or [0]
        values = scales.values / positive_or(sizes, 1.0).sqrt()[..., None]
        return Scales(scales.times, values, several_outputs=True).outputs(seeing)


def _has_prior(kernel: Kernel, name: str | None) -> bool:
    return any(path == f"{name}_prior" for path, *_ in kernel.named_priors())


def first_nonzero(values: Tensor) -> Tensor:
    """A mask of the first entry along the last dimension that is not zero."""
    return (values != 0) & ((values != 0).cumsum(-1) == 1)


def num_tasks_of(kernel: Kernel) -> int | None:
    """The number of outputs of a kernel, or None for a plain one. All terms of a sum must agree on it."""
    if isinstance(kernel, OutputKernel | MultitaskKernel):
        return kernel.num_tasks
    parts = _parts_of(kernel)
    counts = [num_tasks_of(part) for part in parts]
    distinct = {count for count in counts if count is not None}
    if len(distinct) > 1:
        raise ValueError(f"The parts of the kernel have num_tasks={sorted(distinct)}. Give all of them the same.")
    if not distinct:
        return None
    (num_tasks,) = distinct
    if isinstance(kernel, SumKernel | AdditiveKernel) and None in counts:
        raise says_nothing_of_outputs(parts[counts.index(None)], num_tasks)
    return num_tasks


def _parts_of(module: torch.nn.Module) -> list[Kernel]:
    parts = []
    for child in module.children():
        if isinstance(child, Kernel):
            parts.append(child)
        elif isinstance(child, torch.nn.ModuleList):
            parts += _parts_of(child)
    return parts


def says_nothing_of_outputs(kernel: Kernel, num_tasks: object = "num_tasks") -> ValueError:
    return ValueError(
        f"{type(kernel).__name__} does not say whether the outputs share it. Use SharedKernel(kernel, {num_tasks}) "
        f"for one copy that all outputs see, or CorrelatedKernel(kernel, {num_tasks}) for a copy for each."
    )
