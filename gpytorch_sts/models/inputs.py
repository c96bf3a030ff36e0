"""Tensors from whatever arrays the user has, or an error that says what is wrong with them."""

from typing import Any

import torch
from torch import Tensor

from ..foundation.arguments import as_tensor, require_broadcast
from ..foundation.tensors import any_true, readable
from ..processes.timeline import timeline_of


def as_inputs(values: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Inputs in ``dtype``, unless that would round them: times keep their digits."""
    x = torch.atleast_1d(as_tensor(values, name)).to(device)
    if x.numel() == 0:
        raise ValueError(f"{name} is empty. Give at least one time.")
    if any_true(~x.isfinite()):
        raise ValueError(
            f"{name} has NaN or infinite times or regressors. Give every row finite inputs; to mark a value as "
            "missing, put the NaN in the targets."
        )
    if not x.is_floating_point() or x.dtype.itemsize < dtype.itemsize:
        timeline_of(x if x.dim() == 1 else x[..., 0]).warn_if_blurred()
    narrow = x.to(dtype)
    return narrow if not readable(x) or torch.equal(narrow.double(), x.double()) else x.double()


def as_training_data(inputs: Any, targets: Any, names: tuple[str, str]) -> tuple[Tensor, Tensor]:
    """``x (*batch, N, D)`` and ``y (*batch, N)`` in one floating dtype."""
    y = torch.atleast_1d(as_tensor(targets, names[1]))
    if y.dtype not in (torch.float32, torch.float64):
        y = y.float() if y.is_floating_point() else y.double()
    if any_true(y.isinf()):
        raise ValueError(f"{names[1]} has infinite values. Use NaN to mark a value as missing.")
    x = as_inputs(inputs, names[0], y.dtype, y.device)
    x = x[:, None] if x.dim() == 1 else x
    if y.dim() > 1 and y.shape[-1] == 1 and y.shape[-2] == x.shape[-2] > 1:
        y = y[..., 0]
    elif x.shape == y.shape and x.shape[-2] != y.shape[-1]:  # one row of times for each series
        x = x[..., None]
    if x.shape[-2] != y.shape[-1]:
        raise ValueError(
            f"The lengths differ: {names[0]} has {x.shape[-2]} rows and {names[1]} has {y.shape[-1]} values. "
            f"They must be shaped (*batch, N, columns) and (*batch, N)."
        )
    require_broadcast({names[0]: x.shape[:-2], names[1]: y.shape[:-1]})
    return x, y.to(x.dtype)
