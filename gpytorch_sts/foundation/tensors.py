"""Small tensor helpers shared by all layers."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from .recording import recordable
from .transforms import active_transform, is_tracing, unwrapped

_LONGEST_REMEMBERED = 4096
"""Entries of a tensor with which results are kept. Those of a longer one would take much memory, and save little."""
_MATRICES_AT_ONCE = 2**14
"""CUDA's ``eigh`` fails on a batch of over about 32,000 matrices."""


def readable(tensor: Tensor) -> bool:
    """Whether a tensor has values. Checks and shortcuts are skipped for meta and fake tensors, which have none."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


# Looking at values. Under ``vmap``, the answer is for all members together, as it is for a batch of series.


@recordable
def any_true(mask: Tensor) -> bool:
    """``mask.any()``, and False where the values cannot be read."""
    return readable(mask) and bool(unwrapped(mask).any())


def has_nan(values: Tensor) -> bool:
    """Whether there is a NaN, or infinities of both signs; False where the values cannot be read."""
    if active_transform():
        return any_true(values.sum().isnan())
    return readable(values) and math.isnan(values.detach().sum())


def all_finite(values: Tensor) -> bool:
    """Whether there is no NaN and no infinity; True where the values cannot be read."""
    # A sum takes one pass and no memory. It can overflow, so only its "yes" is final.
    if not active_transform() and readable(values) and math.isfinite(values.detach().sum()):
        return True
    return not any_true(~values.isfinite())


def same_values(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors have the same shape, dtype, device and entries. NaN equals NaN."""
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device) or not readable(first):
        return False
    if not active_transform() and torch.equal(first, second):
        return True
    return not any_true((first != second) & ~(first.isnan() & second.isnan()))


@recordable
def smallest(values: Tensor) -> float:
    return unwrapped(values.detach()).min().item()


def least_where(mask: Tensor, values: Tensor) -> float:
    """For a message: the least of the ``values`` that the mask picks."""
    return smallest(torch.where(mask, values.double(), torch.inf))


def bit_length(counts: Tensor) -> int:
    """The binary digits of the largest of some whole numbers, and at least one."""
    if not readable(counts) or not counts.numel():
        return 1
    if not is_tracing():
        return max(int(unwrapped(counts).max()), 1).bit_length()
    bits = 1
    while any_true(counts >> bits):  # so that the trace holds for all counts of this many digits
        bits += 1
    return bits


def whole_numbers(values: Tensor, name: str) -> list[int]:
    """The entries of a tensor that describes a structure, which all members of a ``vmap`` must share."""
    if not active_transform():
        return values.reshape(-1).tolist()
    numbers = [int(smallest(entry)) for entry in values.reshape(-1)]
    if any_true(values.reshape(-1) != sent_to(values.device, numbers, values.dtype)):
        raise ValueError(f"vmap cannot map over {name}. Give all members the same.")
    return numbers


def remembered(tensor: Tensor, key: Hashable, function: Callable[[], Any]) -> Any:
    """``function()``, kept with a short constant ``tensor``. Apart from that tensor it must depend on ``key`` alone."""
    is_passing = torch.is_inference_mode_enabled() or active_transform()  # what is made then cannot serve later
    if is_passing or tensor.requires_grad or tensor.numel() > _LONGEST_REMEMBERED:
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


def running_sums(values: Tensor, dim: int) -> Tensor:
    """``cumsum``, which for floating-point numbers has no deterministic form on CUDA."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    sums = values.movedim(dim, -1)
    for level in range((sums.shape[-1] - 1).bit_length()):  # each round doubles the number of terms in every sum
        sums = sums + torch.nn.functional.pad(sums, (2**level, -(2**level)))
    return sums.movedim(-1, dim)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``, for a batch of any size."""
    if matrices.shape[:-2].numel() <= _MATRICES_AT_ONCE:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MATRICES_AT_ONCE)), strict=True)
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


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
    if active_transform():
        return columns.mT @ columns
    return _InnerProducts.apply(columns)
