"""Numbers and tensors from whatever the user passed, or an error that says what is wrong with it."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import broadcast


def as_float64(value: Any, name: str) -> Tensor:
    """A copy of ``value`` as a float64 tensor."""
    if isinstance(value, Tensor):
        return value.detach().to(torch.float64, copy=True)
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r}.")
    return torch.from_numpy(array.astype(np.float64, order="C"))


def number(value: Any, name: str, positive: bool = False) -> float:
    """A setting that is not learned, as a Python float, which no change of dtype can round."""
    tensor = as_float64(value, name)
    if tensor.numel() != 1 or not tensor.isfinite() or (positive and tensor <= 0):
        kind = "finite positive" if positive else "finite"
        raise ValueError(f"{name} must be one {kind} number, not {value!r}.")
    return tensor.item()


def whole_number(value: Any, name: str, least: int) -> int:
    """A count of at least ``least``."""
    result = number(value, name)
    if result != int(result) or result < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(result)


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A fresh array of int64, float32 or float64, with NaN for None, ``pd.NA`` and masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} has rows of unequal length. Pad the shorter series, with NaN in the targets."
        ) from None
    if array.dtype == object:
        array = _floats_if_possible(array)
    if array.dtype.kind in "biu":
        return array.astype(np.int64, order="C")
    if array.dtype.kind == "f":
        return array.astype(np.float32 if array.itemsize <= 4 else np.float64, order="C")
    raise _not_numbers(array, name)


def _floats_if_possible(objects: np.ndarray) -> np.ndarray:
    is_missing = [value is None or type(value).__name__ == "NAType" for value in objects.flat]
    missing = np.array(is_missing, bool).reshape(objects.shape)
    if all(isinstance(value, numbers.Real | Decimal | np.bool_) for value in objects[~missing]):
        return np.where(missing, np.nan, objects).astype(float)
    return objects


def _not_numbers(array: np.ndarray, name: str) -> TypeError:
    example = next((value for value in array.flat if not isinstance(value, numbers.Real | None)), None)
    if isinstance(example, str | bytes):
        return TypeError(
            f"{name} holds text, such as {str(example)!r}. Convert numbers with pandas.to_numeric, and categories "
            "with pandas.get_dummies."
        )
    return TypeError(
        f"{name} must hold real numbers, not {type(example).__name__}. Turn dates into numbers, such as days since "
        "the first, or use gpytorch_sts.forecast, which takes dates."
    )


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor of real numbers that the caller cannot go on to change.

    A tensor that is being learned is the exception. It is passed through, so that it follows its optimiser.
    """
    if not isinstance(values, Tensor):
        return torch.from_numpy(as_numbers(values, name))
    if values.is_complex():
        raise TypeError(f"{name} must hold real numbers, not complex ones.")
    return values if values.requires_grad else values.clone()


def require_broadcast(batches: dict[str, torch.Size]) -> None:
    """Refuse batch shapes, given by name, that do not broadcast against one another."""
    try:
        broadcast(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{name} has {tuple(shape)}" for name, shape in batches.items())
        raise ValueError(f"The batch shapes differ: {shapes}. Give each the same number of series.") from None
