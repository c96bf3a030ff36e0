"""Telling autograd about results of the compiled loops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...foundation.transforms import is_mapped
from ..system import System, map_system

Gradients = Sequence[Tensor | None]


class Derivative(NamedTuple):
    """How to differentiate some results in the tensors ``inputs``."""

    inputs: Sequence[Tensor]
    adjoint: Callable[..., Gradients]
    """Takes the gradient in each result, or None, and gives that in each input."""
    in_torch: Callable[..., Sequence[Tensor]]
    """The same results from torch's operations, as a function of ``arguments``. It gives the higher derivatives."""
    arguments: tuple[System, *tuple[Tensor, ...]]


def differentiable(results: Sequence[Tensor], derivative: Derivative) -> Sequence[Tensor]:
    """The results, as a part of autograd's graph."""
    if not derivative.inputs:
        return results
    return _Compiled.apply(results, derivative, *derivative.inputs)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, results: Sequence[Tensor], derivative: Derivative, *inputs: Tensor) -> Any:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        ctx.derivative = derivative
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        ctx.saved_tensors  # noqa: B018 (this raises if an input has been changed in place)
        if all(gradient is None for gradient in gradients):
            return (None,) * len(ctx.needs_input_grad)
        if torch.is_grad_enabled() or any(is_mapped(gradient) for gradient in gradients if gradient is not None):
            return None, None, *_through_torch(ctx.derivative, gradients)
        return None, None, *ctx.derivative.adjoint(*gradients)


def _through_torch(derivative: Derivative, gradients: Gradients) -> Gradients:
    """The gradients in the inputs, by autograd. They get a graph of their own if one is being recorded."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        return _differentiated(derivative, gradients, create_graph)


def _differentiated(derivative: Derivative, gradients: Gradients, create_graph: bool) -> Gradients:
    # One input may be a function of another. Aliases keep each gradient to its direct part.
    aliases = {id(tensor): tensor.view_as(tensor) for tensor in derivative.inputs}

    def alias(tensor: Tensor) -> Tensor:
        return aliases.get(id(tensor), tensor)

    system, *others = derivative.arguments
    results = derivative.in_torch(map_system(alias, system), *map(alias, others))
    pairs = [pair for pair in zip(results, gradients, strict=False) if pair[1] is not None and pair[0].requires_grad]
    if not pairs:
        return [None] * len(derivative.inputs)
    outputs, seeds = zip(*pairs, strict=True)
    inputs = list(aliases.values())
    of_aliases = torch.autograd.grad(outputs, inputs, seeds, create_graph=create_graph, allow_unused=True)
    remaining = dict(zip(aliases, of_aliases, strict=True))
    return [remaining.pop(id(tensor), None) for tensor in derivative.inputs]  # an input listed twice gets it once
