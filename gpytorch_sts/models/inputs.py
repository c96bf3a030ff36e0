"""Training and test data as tensors of the right shape, or an error that says what is wrong with them."""

from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..foundation.arguments import as_tensor, require_broadcast
from ..foundation.tensors import all_finite, any_true
from ..operators.errors import NoStateSpaceError
from ..operators.trees import columns_of, process_of
from ..processes.timeline import Timeline


def as_targets(values: Any, name: str) -> Tensor:
    """Float32 or float64 values, NaN where missing."""
    y = torch.atleast_1d(as_tensor(values, name))
    if y.dtype not in (torch.float32, torch.float64):
        y = y.float() if y.is_floating_point() else y.double()
    if any_true(y.isinf()):
        raise ValueError(f"{name} has infinite values. Use NaN to mark a value as missing.")
    return y


def as_inputs(values: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Inputs in ``dtype``, unless that would round them: times keep their digits. The shape is left as it is."""
    x = torch.atleast_1d(as_tensor(values, name)).to(device)
    if not all_finite(x):
        raise ValueError(
            f"{name} has NaN or infinite times or regressors. Give every row finite inputs; to mark a value as "
            "missing, put the NaN in the targets."
        )
    if x.dtype == dtype:
        return x
    if x.numel() and (not x.is_floating_point() or x.dtype.itemsize < dtype.itemsize):
        Timeline(x if x.dim() == 1 else x[..., 0]).warn_if_blurred()
    narrow = x.to(dtype)
    is_exact = not any_true(narrow.double() != x.double())
    return narrow if is_exact else x.double()


class Expected(NamedTuple):
    """What the kernel, or earlier data, say about shapes. It settles those that could be read in two ways."""

    batch: torch.Size
    one_column: bool | None
    """Whether the inputs are times alone, or None if that is open."""

    @classmethod
    def by_kernel(cls, kernel: Kernel) -> "Expected":
        try:
            process = process_of(kernel, columns_of(kernel, (0,)))
        except NoStateSpaceError:
            return cls(kernel.batch_shape, None)
        except ValueError:  # its active_dims pick later columns
            return cls(kernel.batch_shape, False)
        regressions = [factor.component for factor in process.factors if factor.has_regressors]
        if not regressions:
            return cls(kernel.batch_shape, True)
        return cls(kernel.batch_shape, False if any(component.timed for component in regressions) else None)


def as_training_data(inputs: Any, targets: Any, names: tuple[str, str], expected: Expected) -> tuple[Tensor, Tensor]:
    """``x (*batch, N, D)`` and ``y (*batch, N)`` in one floating dtype. ``names`` are those of the two arguments."""
    x_name, y_name = names
    y = as_targets(targets, y_name)
    x = as_inputs(inputs, x_name, y.dtype, y.device)
    x = x[:, None] if x.dim() == 1 else x
    one_for_each_series = y.shape[:-1] == expected.batch
    if y.dim() > 1 and y.shape[-1] == 1 and y.shape[-2] == x.shape[-2] > 1 and not one_for_each_series:
        y = y[..., 0]  # a column of targets
    elif x.shape == y.shape and _is_one_time_a_target(x, x_name, expected):
        x = x[..., None]
    if x.shape[-2] != y.shape[-1]:
        has_columns = y.dim() > 1 and y.shape[-2] == x.shape[-2]
        hint = " For a column for each series, transpose it or use MultitaskStructuralGP." if has_columns else ""
        raise ValueError(
            f"The lengths differ: {x_name} has {x.shape[-2]} rows and {y_name} has {y.shape[-1]} values. "
            f"They must be shaped (*batch, N, columns) and (*batch, N).{hint}"
        )
    require_broadcast({x_name: x.shape[:-2], y_name: y.shape[:-1]})
    return x, y.to(x.dtype)


def _is_one_time_a_target(x: Tensor, name: str, expected: Expected) -> bool:
    """For inputs of the targets' own shape. Only a square could also be columns that all series share."""
    if x.shape[-1] != x.shape[-2] or x.shape[-1] == 1:
        return True
    if expected.one_column is None:
        raise ValueError(
            f"{name} has the shape {tuple(x.shape)}, like the targets. That could be a row of times for each series, "
            f"or {x.shape[-1]} columns that all series share. Pass {name}[..., None] for the former, and "
            f"{name}[None] for the latter."
        )
    return expected.one_column


def as_test_inputs(values: Any, name: str, train_x: Tensor, batch: torch.Size, dtype: torch.dtype) -> Tensor:
    """``(*batch, M, D)``, with the columns of ``train_x``.

    If that has one column, ``(*batch, M)`` is taken too. A last dimension of 1 is always the column.
    """
    x = as_inputs(values, name, dtype, train_x.device)
    if x.numel() == 0:
        raise ValueError(f"{name} is empty. Give at least one time.")
    columns = train_x.shape[-1]
    is_row_of_times = columns == 1 and x.shape[-1] > 1 and x.shape[:-1] == batch
    if x.dim() == 1 or is_row_of_times:
        x = x[..., None]
    if x.shape[-1] != columns:
        raise ValueError(
            f"{name} has {x.shape[-1]} columns, but the training inputs have {columns}. "
            "Give one row for each point, with its time and all its regressors."
        )
    return x
