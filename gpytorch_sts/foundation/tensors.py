"""Small tensor helpers shared by all layers."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

_LONGEST_REMEMBERED = 4096
"""Entries of a tensor with which results are kept. Those of a longer one would take much memory, and save little."""


def readable(tensor: Tensor) -> bool:
    """Whether a tensor has values. Checks and shortcuts are skipped for meta and fake tensors, which have none."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def any_true(mask: Tensor) -> bool:
    """``mask.any()``, and False where the values cannot be read."""
    return readable(mask) and bool(mask.any())


def has_nan(values: Tensor) -> bool:
    """Whether there is a NaN, or infinities of both signs; False where the values cannot be read."""
    return readable(values) and math.isnan(values.detach().sum())


def all_finite(values: Tensor) -> bool:
    """Whether there is no NaN and no infinity; True where the values cannot be read."""
    if not readable(values):
        return True
    # A sum takes one pass and no memory. It can overflow, so only its "yes" is final.
    return math.isfinite(values.detach().sum()) or bool(values.isfinite().all())


def same_values(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors have the same shape, dtype, device and entries. NaN equals NaN."""
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device) or not readable(first):
        return False
    return torch.equal(first, second) or bool(((first == second) | (first.isnan() & second.isnan())).all())


def remembered(tensor: Tensor, key: Hashable, function: Callable[[], Any]) -> Any:
    """``function()``, kept with a short constant ``tensor``. Apart from that tensor it must depend on ``key`` alone."""
    if tensor.requires_grad or tensor.numel() > _LONGEST_REMEMBERED or torch.is_inference_mode_enabled():
        return function()
    results = vars(tensor).setdefault("_remembered", {})
    if key not in results:
        results[key] = function()
    return results[key]


def sent_to(device: torch.device, numbers: Any, dtype: torch.dtype) -> Tensor:
    """Python's numbers as a tensor on a device. Unlike ``torch.tensor``, this does not wait for the device."""
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """The shape that these broadcast to, or a ``ValueError``. torch's own function is slow, and imports sympy."""
    distinct = {tuple(shape) for shape in shapes if shape}
    if len(distinct) > 1:
        return torch.Size(np.broadcast_shapes(*distinct))
    return torch.Size(next(iter(distinct), ()))


def take(values: Tensor, index: Tensor, dim: int = -1) -> Tensor:
    """Pick ``index (*batch, M)`` along the negative dimension ``dim`` of ``values``, broadcasting the batches."""
    if index.dim() == 1:
        return values.index_select(dim, index)
    batch = broadcast(values.shape[:dim], index.shape[:-1])
    tail = values.shape[dim:][1:]
    index = index.reshape(*index.shape, *(1 for _ in tail)).expand(*batch, index.shape[-1], *tail)
    return values.expand(*batch, *values.shape[dim:]).gather(dim, index)


def join(*parts: Tensor, dim: int = -1) -> Tensor:
    """Concatenate along the negative dimension ``dim``, broadcasting the dimensions before it."""
    batch = broadcast(*(part.shape[:dim] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in parts], dim)


def per_row(values: Tensor, count: int) -> Tensor:
    """``values (*batch, count or 1)`` with one entry for each of ``count`` rows."""
    return values.expand(*values.shape[:-1], count)


class _InnerProducts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, columns: Tensor) -> Tensor:
        ctx.save_for_backward(columns)
        return columns.mT @ columns

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] @ (grad + grad.mT)


def inner_products(columns: Tensor) -> Tensor:
    """``columns.mT @ columns``, with one large tensor in the backward pass where autograd would make four."""
    return _InnerProducts.apply(columns)
