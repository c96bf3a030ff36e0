"""What torch's transforms need of code that looks at values, keeps results, or leaves torch.

``torch.func`` wraps tensors, forward mode gives them tangents, and ``torch.jit.trace`` records what is done to them.
This file alone asks torch which of them is at work, for which torch has no public names.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def is_tracing() -> bool:
    return torch._C._is_tracing()


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def active_transform() -> str | None:
    """The name of a transform that must see every operation. Nothing made under one may outlive the call."""
    if torch._C._are_functorch_transforms_active():
        return "torch.func"
    if in_forward_mode():
        return "forward-mode differentiation"
    return "torch.jit.trace" if is_tracing() else None


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and then what each transform of ``torch.func`` has wrapped, from the innermost transform outwards."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
        yield tensor


def unwrapped(tensor: Tensor) -> Tensor:
    """The values behind a tensor, to be looked at and not computed with. Each ``vmap`` adds a dimension to them."""
    if not _functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    *_, values = _layers(tensor)
    return values


def is_mapped(tensor: Tensor) -> bool:
    """Whether the tensor stands for many, under ``vmap`` or in a vectorised Jacobian."""
    return _functorch.is_legacy_batchedtensor(tensor) or any(map(_functorch.is_batchedtensor, _layers(tensor)))


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may flow through the tensor. ``requires_grad`` knows only of the innermost transform."""
    if tensor.requires_grad:
        return True
    if not _functorch.is_functorch_wrapped_tensor(tensor):
        return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None
    return in_forward_mode() or any(layer.requires_grad for layer in _layers(tensor))


def is_constant(tensor: Tensor) -> bool:
    """Whether the tensor stands for its present values alone, so that a shortcut may be chosen by them."""
    return not (is_differentiated(tensor) or is_mapped(tensor) or is_tracing())
