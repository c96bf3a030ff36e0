"""Tensors from whatever arrays the user has, or an error that says what is wrong with them."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engines.tensors import any_true, readable
from ..processes.timeline import timeline_of


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A fresh numeric array, with NaN for None, ``pd.NA`` and masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} has rows of unequal length. Pad the shorter series, with NaN in the targets."
        ) from None
    if array.dtype == object:
        missing = np.array([v is None or type(v).__name__ == "NAType" for v in array.flat], bool).reshape(array.shape)
        if all(isinstance(v, numbers.Real | Decimal | np.bool_) for v in array[~missing]):
            array = np.where(missing, np.nan, array).astype(float)
    if array.dtype.kind not in "biuf":
        example = next((v for v in array.flat if not isinstance(v, numbers.Real | None)), None)
        if isinstance(example, str | bytes):
            raise TypeError(
                f"{name} holds text, such as {str(example)!r}. Make it numbers: see pandas.to_numeric, get_dummies."
            )
        raise TypeError(
            f"{name} must hold real numbers, not {type(example).__name__}. Turn dates into numbers, such as days since "
            "the first, or use gpytorch_sts.forecast, which takes dates."
        )
    kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    return array.astype(np.int64 if array.dtype.kind in "biu" else kind, order="C")


def as_tensor(values: Any, name: str) -> Tensor:
    if isinstance(values, Tensor) and values.is_complex():
        raise TypeError(f"{name} must hold real numbers, not complex ones.")
    return values if isinstance(values, Tensor) else torch.from_numpy(as_numbers(values, name))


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


def require_broadcast(batches: dict[str, torch.Size]) -> None:
    try:
        torch.broadcast_shapes(*batches.values())
    except RuntimeError:
        shapes = ", ".join(f"{name} has {tuple(shape)}" for name, shape in batches.items())
        raise ValueError(f"The batch shapes differ: {shapes}. Give each the same number of series.") from None
