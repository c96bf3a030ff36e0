"""The state that a model and torch are put in while ``fit`` works, and brought back from afterwards."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from gpytorch import settings
from torch import Tensor
from torch.nn import Module, Parameter
from torch.overrides import TorchFunctionMode

from ...foundation.tensors import same_values

_LARGEST_CHOLESKY = 4096
"""Rows up to which GPyTorch's own dense algebra is made exact. Its random estimates would mislead a line search."""


@contextmanager
def training(model: Module, *, double: bool, seed: int = 0) -> Iterator[None]:
    """The model in training mode with gradients on, whatever the caller's mode; and in float64 if asked."""
    with ExitStack() as stack:
        has_inference_tensors = torch.is_inference_mode_enabled() or _holds_inference_tensors(model)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if has_inference_tensors:
            _make_ordinary(model)
            stack.enter_context(_OrdinaryTensors())
        stack.enter_context(torch.random.fork_rng(devices=[]))
        torch.default_generator.manual_seed(seed)  # for dropout and the like
        stack.enter_context(settings.max_cholesky_size(max(_LARGEST_CHOLESKY, settings.max_cholesky_size.value())))
        stack.enter_context(_in_training_mode(model))
        if double and any(parameter.dtype == torch.float32 for parameter in model.parameters()):
            stack.enter_context(_in_float64(model))
        yield


def private_copy(model: Module) -> Module:
    """A copy that nothing done to the model, or to the tensors that it was given, can reach."""
    with torch.inference_mode(False), _DetachedCopies():
        return copy.deepcopy(model)


@contextmanager
def _in_training_mode(model: Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    gradients = {parameter: parameter.grad for parameter in model.parameters()}
    try:
        model.zero_grad(set_to_none=True)
        model.train()
        yield
    finally:
        for parameter, gradient in gradients.items():
            parameter.grad = gradient
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def _in_float64(model: Module) -> Iterator[None]:
    """Only what was float32 is cast back, and data that did not change are the same tensors as before."""
    originals: dict[Tensor, Tensor] = {}

    def widened(tensor: Tensor) -> Tensor:
        if tensor.dtype != torch.float32:
            return tensor
        wide = tensor.double()
        originals[tensor if isinstance(tensor, Parameter) else wide] = tensor
        return wide

    def narrowed(tensor: Tensor) -> Tensor:
        if tensor not in originals:
            return tensor
        narrow = tensor.float()
        return originals[tensor] if same_values(narrow, originals[tensor]) else narrow

    try:
        model._apply(widened)
        yield
    finally:
        model._apply(narrowed)


# Tensors that were made under inference_mode can take no part in a gradient, even outside it.


def _holds_inference_tensors(model: Module) -> bool:
    tensors = [*model.parameters(), *model.buffers()]
    for module in model.modules():
        for value in vars(module).values():
            tensors += value if isinstance(value, tuple | list) else [value]
    return any(isinstance(tensor, Tensor) and tensor.is_inference() for tensor in tensors)


def _make_ordinary(model: Module) -> None:
    """Those that training writes to become ordinary for good. They stay the same Python objects."""
    for tensor in [*model.parameters(), *model.buffers()]:
        if tensor.is_inference():
            ordinary = tensor.detach().clone()
            if isinstance(tensor, Parameter):
                ordinary = Parameter(ordinary, tensor.requires_grad)
            torch.utils.swap_tensors(tensor, ordinary)


class _OrdinaryTensors(TorchFunctionMode):
    """Every function is given an ordinary copy of any other one, wherever the model keeps it."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # the original is kept so that its id stays its own

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.is_inference_mode_enabled():
            return function(*args, **(kwargs or {}))
        kwargs = {name: self._ordinary(value) for name, value in (kwargs or {}).items()}
        return function(*map(self._ordinary, args), **kwargs)

    def _ordinary(self, value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(self._ordinary, value))
        if not (isinstance(value, Tensor) and value.is_inference()):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, value.detach().clone()
        return self._copies[id(value)][1]


class _DetachedCopies(TorchFunctionMode):
    """``deepcopy`` refuses a tensor that was computed from parameters, such as one that ``forward`` has kept."""

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and (not args[0].is_leaf or args[0].is_inference()):
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))
