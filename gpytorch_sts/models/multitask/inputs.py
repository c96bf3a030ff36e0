"""Targets and means of several outputs, or an error that says what is wrong with them."""

import copy
from typing import Any

import torch
from gpytorch.means import Mean, MultitaskMean, ZeroMean
from torch import Tensor

from ...foundation.arguments import require_broadcast
from ..inputs import Expected, as_inputs, as_targets
from ..means import InitialStateMean


def as_panel(
    inputs: Any, targets: Any, names: tuple[str, str], expected: Expected, num_tasks: int
) -> tuple[Tensor, Tensor]:
    """``x (*batch, N, D)`` and ``y (*batch, N, T)`` in one floating dtype. ``names`` are those of the two arguments."""
    x_name, y_name = names
    y = as_targets(targets, y_name)
    x = as_inputs(inputs, x_name, y.dtype, y.device)
    x = x[:, None] if x.dim() == 1 else x
    if y.dim() == 1 and (x.shape[-2], num_tasks) in ((1, len(y)), (len(y), 1)):  # one input, or one output
        y = y.reshape(-1, num_tasks)
    if y.dim() == 1 or y.shape[-1] != num_tasks:
        raise ValueError(
            f"{y_name} has the shape {tuple(y.shape)}, but the kernel has num_tasks={num_tasks}. Give it a row for "
            f"each input and {num_tasks} columns, with NaN where an output is missing."
        )
    are_times_by_series = x.shape == y.shape[:-1] and x.shape[-1] > 1 and expected.one_column is not False
    if are_times_by_series and (x.shape[-2] != x.shape[-1] or expected.one_column):
        x = x[..., None]
    if x.shape[-2] != y.shape[-2]:
        raise ValueError(
            f"The lengths differ: {x_name} has {x.shape[-2]} rows and {y_name} has {y.shape[-2]}. "
            "They must be shaped (*batch, N, columns) and (*batch, N, num_tasks)."
        )
    require_broadcast({x_name: x.shape[:-2], y_name: y.shape[:-2]})
    return x, y.to(x.dtype)


def as_mean(mean: Any, like: Tensor) -> Mean:
    """The argument ``mean``, in the dtype and on the device of the targets."""
    if mean is None:
        return ZeroMean()
    if not isinstance(mean, torch.nn.Module):
        raise TypeError(f"mean must be a GPyTorch mean such as ConstantMean(), not {mean!r}.")
    return mean.to(like)


@torch.no_grad()
def mean_for_outputs(mean: Mean, x: Tensor, num_tasks: int) -> Mean:
    """``mean`` if it has a value for each output, and otherwise a copy of it for each."""
    if isinstance(mean, MultitaskMean) and mean.num_tasks != num_tasks:
        raise ValueError(f"The mean has num_tasks={mean.num_tasks} and the kernel has {num_tasks}. Give both the same.")
    if isinstance(mean, ZeroMean | MultitaskMean):
        return mean
    probe = x[..., :1, :].expand(*x.shape[:-2], num_tasks + 1, -1)  # rows that cannot be mistaken for outputs
    if mean(probe).shape[-1] == num_tasks:
        return mean
    followed = mean._kernel[0].modules() if isinstance(mean, InitialStateMean) else ()  # its copies must follow it too
    kept = {id(module): module for module in followed}
    return MultitaskMean([mean, *(copy.deepcopy(mean, dict(kept)) for _ in range(num_tasks - 1))], num_tasks)


def mean_at_rows(mean: Mean, x: Tensor, num_tasks: int) -> Tensor:
    """``(*batch, N × T)``, for inputs ``x (*batch, N, D)``."""
    if isinstance(mean, ZeroMean):
        return mean(x).repeat_interleave(num_tasks, -1)
    return mean(x).flatten(-2)
