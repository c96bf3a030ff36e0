"""Small tensor helpers shared by all layers."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor


def readable(tensor: Tensor) -> bool:
    """Whether a tensor has values. Checks and shortcuts are skipped for meta and fake tensors, which have none."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def any_true(mask: Tensor) -> bool:
    """``mask.any()``, and False where the values cannot be read."""
    return readable(mask) and bool(mask.any())


def has_nan(values: Tensor) -> bool:
    """Whether there is a NaN, or infinities of both signs; False where the values cannot be read."""
    return readable(values) and math.isnan(values.detach().sum() if values.dim() else values.item())


def remembered(tensor: Tensor, key: Hashable, function: Callable[[], Any]) -> Any:
    """``function()``, kept with a short constant ``tensor``. Apart from that tensor it must depend on ``key`` alone."""
    if tensor.requires_grad or tensor.numel() > 4096 or torch.is_inference_mode_enabled():
        return function()
    known = vars(tensor).setdefault("_remembered", {})
    if key not in known:
        known[key] = function()
    return known[key]


def broadcast(*shapes: tuple[int, ...]) -> torch.Size:
    """``torch.broadcast_shapes``, without its cost in the usual case that there is nothing to broadcast."""
    distinct = {tuple(shape) for shape in shapes if shape}
    return torch.broadcast_shapes(*distinct) if len(distinct) > 1 else torch.Size(distinct.pop() if distinct else ())


def take(values: Tensor, index: Tensor, dim: int = -1) -> Tensor:
    """Pick ``index (*batch, M)`` along the negative dimension ``dim`` of ``values``, broadcasting the batches."""
    if index.dim() == 1:
        return values.index_select(dim, index)
    batch, tail = broadcast(values.shape[:dim], index.shape[:-1]), values.shape[dim:][1:]
    index = index.reshape(*index.shape, *(1 for _ in tail)).expand(*batch, index.shape[-1], *tail)
    return values.expand(*batch, *values.shape[dim:]).gather(dim, index)


def join(*parts: Tensor, dim: int = -1) -> Tensor:
    """Concatenate along the negative dimension ``dim``, broadcasting the dimensions before it."""
    batch = broadcast(*(part.shape[:dim] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in parts], dim)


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
