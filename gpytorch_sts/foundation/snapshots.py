"""Private copies of nested values, and whether the originals have changed since.

A cache is safe if it is keyed on a snapshot. Version counters are not enough, because writing through ``.data``,
through numpy, or to an inference tensor leaves them as they were.
"""

import copy
import enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .tensors import same_values

_CONSTANTS = (type(None), bool, int, float, complex, str, bytes, type, enum.Enum, np.generic, torch.dtype, torch.device)


def snapshot(value: Any) -> Any:
    """A copy that no later change to ``value`` reaches. While gradients are recorded, they flow through it."""
    if isinstance(value, _CONSTANTS):
        return value
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, torch.nn.Module) and torch.is_grad_enabled():
        return value  # a copy would be cut off from its optimiser
    return copy.deepcopy(value)


def unchanged(kept: Any, value: Any) -> bool:
    """Whether ``value`` is sure to equal the snapshot ``kept``. For an object that cannot be looked into, it is not."""
    if isinstance(value, Tensor):
        return isinstance(kept, Tensor) and same_values(kept, value)
    if isinstance(value, dict):
        same_keys = isinstance(kept, dict) and kept.keys() == value.keys()
        return same_keys and all(unchanged(kept[key], item) for key, item in value.items())
    if type(kept) is not type(value):
        return False
    if isinstance(value, list | tuple):
        return len(kept) == len(value) and all(map(unchanged, kept, value))
    if isinstance(value, np.ndarray):
        return np.array_equal(kept, value)
    return isinstance(value, _CONSTANTS) and bool(kept == value)
