"""Calls that ``torch.compile`` and ``torch.jit.trace`` cannot record as they are.

This package chooses its way by looking at values: whether the times are sorted, whether a target is missing, whether
the data determine a flat state. ``torch.compile`` would stop at each such place and compile the scraps between them, so
it is told to leave the whole call alone.

A trace cannot do that. It records the way that one input took, and would take it again for any other. So each time that
Python looks at a tensor's values or shape, a check goes into the trace, which raises unless it sees the same. Where a
general way exists, such as sorting times that may be sorted already, the code takes that one under a trace.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .transforms import is_tracing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_READS_OF_VALUES = frozenset(
    ["__array__", "__bool__", "__float__", "__index__", "__int__", "is_nonzero", "item", "numpy", "tolist"]
)
_READS_OF_SHAPES = frozenset(["__len__", "dim", "ndim", "ndimension", "numel", "shape", "size"])

_is_checking: ContextVar[bool] = ContextVar("is_checking", default=False)


def recordable(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a way into the package. ``torch.compile`` runs it as it is, and a trace of it checks its inputs."""

    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return _outside_the_compiler(function, arguments, keywords)
        if is_tracing() and not _is_checking.get():
            with _checking():
                return function(*arguments, **keywords)
        return function(*arguments, **keywords)

    return wrapper


def is_recorded() -> bool:
    """Whether ``recordable`` has anything to do."""
    return torch.compiler.is_compiling() or is_tracing()


def require_recordable() -> None:
    """Refuse a trace that has come by a way which is not marked."""
    if is_tracing() and not _is_checking.get():
        raise RuntimeError(
            "torch.jit.trace cannot record this call of gpytorch_sts. Trace a model's loss or its predictions, or use "
            "torch.compile."
        )


@torch._disable_dynamo  # unlike torch.compiler.disable, this does not import the compiler until it is called
def _outside_the_compiler(function: Callable[..., Result], arguments: Any, keywords: Any) -> Result:
    if getattr(torch.compiler, "is_exporting", bool)():
        raise RuntimeError(
            "torch.export cannot record gpytorch_sts, which chooses its way by the values of its inputs. Use "
            "torch.jit.trace, or torch.compile without fullgraph."
        )
    return function(*arguments, **keywords)


@contextmanager
def _checking() -> Iterator[None]:
    token = _is_checking.set(True)
    try:
        with warnings.catch_warnings(), _Checking():
            warnings.simplefilter("ignore", torch.jit.TracerWarning)  # it warns of what is now checked
            yield
    finally:
        _is_checking.reset(token)


@contextmanager
def _paused() -> Iterator[None]:
    """What is made here enters the trace as a constant, and sizes are plain numbers."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def _require_values(tensor: Tensor, recorded: Tensor) -> Tensor:
    if not torch.equal(tensor, recorded):
        raise ValueError(
            "This torch.jit.trace does not hold for these inputs. They are not valid, or gpytorch_sts takes another "
            "way for them than for the example. Call the model itself, or trace it again with these inputs."
        )
    return tensor


def _require_shape(tensor: Tensor, shape: Tensor, example: Tensor) -> Tensor:
    sizes: list[int] = shape.tolist()
    if tensor.size() != sizes or tensor.dtype != example.dtype:
        raise ValueError(
            "A torch.jit.trace of gpytorch_sts holds only for the shapes and dtypes of its example. Call the model "
            "itself, or trace it again with these inputs."
        )
    return tensor


@functools.cache
def _scripted(check: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """As TorchScript, a check keeps its branch in the trace, and is saved with it."""
    with _paused(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the trace itself has said so
        return torch.jit.script(check)


class _Checking(TorchFunctionMode):
    """Sees every call of a tensor's methods, and puts a check into the trace for those that give Python a result."""

    def __init__(self) -> None:
        super().__init__()
        self._measured: dict[int, Tensor] = {}  # holding each tensor keeps its identity from being used again

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        keywords = keywords or {}
        name = getattr(function, "__name__", "")
        if name == "__get__":  # a property
            name = getattr(function.__self__, "__name__", "")
        if name in _READS_OF_SHAPES:
            self._check_shape(arguments[0])
        elif name in _READS_OF_VALUES:
            self._check_values(arguments[0])
        elif name == "equal":
            self._check_equality(*arguments)
        else:
            return function(*arguments, **keywords)
        with _paused():
            return function(*arguments, **keywords)

    def _check_shape(self, tensor: Tensor) -> None:
        if id(tensor) in self._measured:
            return
        self._measured[id(tensor)] = tensor
        with _paused():
            shape = torch.tensor(tensor.shape, dtype=torch.long, device="cpu")
            example = tensor.new_zeros(())
        _scripted(_require_shape)(tensor, shape, example)

    def _check_values(self, tensor: Tensor) -> None:
        with _paused():
            recorded = tensor.detach().clone()
        _scripted(_require_values)(tensor, recorded)

    def _check_equality(self, first: Tensor, second: Tensor) -> None:
        self._check_shape(first)
        self._check_shape(second)
        with _paused():
            have_one_shape = first.shape == second.shape
        if have_one_shape:
            self._check_values((first == second).all())
