"""The process, or else the exact covariance, of any tree of kernels."""

import functools
import operator
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator import to_dense, to_linear_operator
from torch import Tensor

from ..foundation.tensors import broadcast, readable, whole_numbers
from ..foundation.transforms import is_tracing
from ..processes.mixing import Mixing
from ..processes.process import Process
from ..processes.timeline import Timelines
from .errors import Announced, NoStateSpaceError, check_dense, warn_of_dense_algebra
from .exact import DenseOperator, ExactOperator, convert, in_float64
from .multitask import EVERY_OUTPUT, index_process, task_covariance, with_output_rows
from .prior import covariance_operator
from .stock import is_plain, stock_process


class HasProcess:
    """What this package's kernels offer to the functions here."""

    operation: Any = None
    """For a kernel that joins its ``kernels``: ``operator.add`` or ``operator.mul``."""

    def process(self, columns: tuple[int, ...]) -> Process:
        """The kernel with its present values, on these columns of ``x``. Its own ``active_dims`` have picked them."""
        raise NotImplementedError

    def process_within(self, columns: tuple[int, ...], tolerance: float) -> Process:
        """The same under an ``as_state_space``. A kernel that holds others passes its tolerance on to them."""
        return self.process(columns)

    @property
    def keeps_forward(self) -> bool:
        """Whether that process is the kernel's covariance, which a subclass with its own ``forward`` may change."""
        raise NotImplementedError

    @functools.cached_property
    def _timelines(self) -> Timelines:
        return Timelines()


def our_kernels(kernel: Kernel) -> Iterator[HasProcess]:
    """This package's kernels in a tree, but for those under one of GPyTorch's approximations, such as SGPR."""
    if isinstance(kernel, HasProcess):
        yield kernel
        return
    if not is_approximation(kernel):
        for child in kernel._modules.values():
            if isinstance(child, Kernel | torch.nn.ModuleList | torch.nn.ModuleDict):
                yield from our_kernels(child)


def is_approximation(module: torch.nn.Module) -> bool:
    """Whether this is one of GPyTorch's sparse or interpolated kernels, each of which predicts in a way of its own."""
    if isinstance(module, HasProcess | stock.LinearKernel):
        return False
    strategy = getattr(type(module), "prediction_strategy", Kernel.prediction_strategy)
    return strategy not in (Kernel.prediction_strategy, stock.ScaleKernel.prediction_strategy)


def holds_our_kernel(kernel: Kernel) -> bool:
    return next(our_kernels(kernel), None) is not None


def own_active_dims(kernel: Kernel) -> Tensor | None:
    """The columns that the kernel picks itself. A wrapper of ours also shows those that the kernel inside picks."""
    buffers = kernel._buffers
    return buffers["active_dims"] if isinstance(kernel, HasProcess) else kernel.active_dims


def columns_of(kernel: Kernel, columns: tuple[int, ...]) -> tuple[int, ...]:
    """Those of ``columns`` that the kernel's ``active_dims`` pick."""
    active = own_active_dims(kernel)
    if active is None:
        return columns
    dims = whole_numbers(active, "active_dims") if readable(active) else kernel._active_dims
    if max(dims) >= len(columns):
        raise ValueError(
            f"active_dims={dims} of {type(kernel).__name__} needs more than the {len(columns)} columns of x."
        )
    return tuple(columns[dim] for dim in dims)


def _operation(kernel: Kernel) -> Any:
    """How a sum or a product joins its ``kernels``; None for any other kernel."""
    if isinstance(kernel, HasProcess):
        return kernel.operation
    if is_plain(kernel, stock.AdditiveKernel):
        return operator.add
    return operator.mul if is_plain(kernel, stock.ProductKernel) else None


_NODES = (
    stock.ScaleKernel,
    stock.AdditiveKernel,
    stock.ProductKernel,
    stock.MultitaskKernel,
    stock.LCMKernel,
    stock.IndexKernel,
)


def is_stock_node(kernel: Kernel) -> bool:
    """Whether this is one of GPyTorch's kernels that have a process whenever their parts have one."""
    return any(is_plain(kernel, cls) for cls in _NODES)


# The process


def process_of(kernel: Kernel, columns: tuple[int, ...], tolerance: float | None = None) -> Process:
    """The process of any kernel on these columns, which its own ``active_dims`` have already picked.

    Args:
        tolerance: that of the nearest ``as_state_space`` above the kernel, if there is one.

    Raises:
        NoStateSpaceError: if a part of the tree has no state-space form.
    """
    if isinstance(kernel, HasProcess):
        if not kernel.keeps_forward:
            raise NoStateSpaceError(f"{type(kernel).__name__} has its own forward")
        return kernel.process(columns) if tolerance is None else kernel.process_within(columns, tolerance)
    if is_plain(kernel, stock.ScaleKernel):  # it has taken over the active_dims of its base
        return process_of(kernel.base_kernel, columns, tolerance).scaled(kernel.outputscale[..., None])
    if _operation(kernel) is not None:
        return joined_process(kernel, columns, tolerance)
    if is_plain(kernel, stock.MultitaskKernel):  # it ignores the active_dims of its base
        mixing = Mixing.correlated(EVERY_OUTPUT, task_covariance(kernel.task_covar_module))
        return _unmixed(process_of(kernel.data_covar_module, columns, tolerance)).mixed(mixing)
    if is_plain(kernel, stock.LCMKernel):
        return functools.reduce(
            Process.plus, (process_of(part, columns, tolerance) for part in kernel.covar_module_list)
        )
    if is_plain(kernel, stock.IndexKernel) and len(columns) == 1:
        return index_process(kernel, columns[0])
    return stock_process(kernel, columns, tolerance)


def _unmixed(process: Process) -> Process:
    if process.mixings:
        raise NoStateSpaceError("one of its terms is indexed by two sets of outputs")
    return process


def has_process(kernel: Kernel, columns: int) -> bool:
    try:
        process_of(kernel, tuple(range(columns)))
    except NoStateSpaceError:
        return False
    return True


def joined_process(kernel: Kernel, columns: tuple[int, ...], tolerance: float | None = None) -> Process:
    """The process of a sum or a product, ours or GPyTorch's."""
    tolerance = vars(kernel).get("tolerance") or tolerance
    parts = [process_of(part, columns_of(part, columns), tolerance) for part in kernel.kernels]
    if _operation(kernel) is operator.add:
        process = functools.reduce(Process.plus, parts)
    else:
        name = "*".join("+".join(part.parts) for part in parts)
        if sum(any(mixing.column != EVERY_OUTPUT for mixing in part.mixings) for part in parts) > 1:
            raise NoStateSpaceError("one of its terms is indexed by two sets of outputs")
        process = functools.reduce(Process.multiplied, parts).named(name)
    if len(process.time_columns) > 1:
        raise NoStateSpaceError("its parts take their times from different columns")
    name = vars(kernel).get("name")
    return process.named(name) if name else process


# The covariance. ``params`` are the keywords of the kernel's call.


def covariance(
    kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], skip_forward: bool = False
) -> ExactOperator:
    """``k(x1, x2)``: in state-space form if it has one, and otherwise dense, with one warning for each kernel.

    Args:
        skip_forward: for a call from the kernel's own ``forward``.
    """
    result = quiet_covariance(kernel, x1, x2, params, skip_forward)
    if not isinstance(result, DenseOperator):
        return result
    if not vars(kernel).get("_said_dense"):
        vars(kernel)["_said_dense"] = True
        warn_of_dense_algebra(result.cause)
    return DenseOperator(result.matrix, result.rounded, Announced(result.cause))


def quiet_covariance(
    kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], skip_forward: bool = False
) -> ExactOperator:
    try:
        return _in_state_space(kernel, x1, x2, params, skip_forward)
    except NoStateSpaceError as error:
        cause = str(error)
    operation = _operation(kernel)
    if operation is not None and (skip_forward or getattr(kernel, "keeps_forward", True)):
        parts = [quiet_covariance(part, *_picked(part, x1, x2), params) for part in kernel.kernels]
        return functools.reduce(operation, parts)
    if is_plain(kernel, stock.ScaleKernel):
        return quiet_covariance(kernel.base_kernel, x1, x2, params) * kernel.outputscale[..., None, None]
    return _through_forward(kernel, x1, x2, params, cause)


def variances(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], skip_forward: bool = False) -> Tensor:
    """The diagonal of ``k(x1, x2)``."""
    try:
        return _in_state_space(kernel, x1, x2, params, skip_forward)._diagonal()
    except NoStateSpaceError:
        operation = _operation(kernel)
    if operation is not None and (skip_forward or getattr(kernel, "keeps_forward", True)):
        return functools.reduce(operation, (to_dense(part(x1, x2, diag=True, **params)) for part in kernel.kernels))
    return kernel.forward(x1, x2, diag=True, **params)


def _in_state_space(
    kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], skip_forward: bool
) -> ExactOperator:
    columns = tuple(range(x1.shape[-1]))
    process = kernel.process(columns) if skip_forward else process_of(kernel, columns)
    owner = next(our_kernels(kernel), None)
    timelines = None if owner is None else owner._timelines
    process = Process(process.terms, params.get("diffuse", False), timelines)
    return covariance_operator(*with_output_rows(process, x1, x2))


def _picked(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    if own_active_dims(kernel) is None:
        return x1, x2
    columns = columns_of(kernel, tuple(range(x1.shape[-1])))
    first = x1[..., columns]
    return first, first if x2 is x1 else x2[..., columns]


def _through_forward(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any], cause: str) -> ExactOperator:
    """The covariance of a kernel that we cannot look into. If it wraps ours, its own algebra may keep their form."""
    dtype = torch.promote_types(x1.dtype, next((p.dtype for p in kernel.parameters()), x1.dtype))
    wraps_ours = holds_our_kernel(kernel)
    if wraps_ours:
        result = convert(to_linear_operator(kernel.forward(x1, x2, **params)))
        if isinstance(result, ExactOperator) and not isinstance(result, DenseOperator):
            return result
        if not isinstance(kernel, stock.MultitaskKernel | stock.LCMKernel):  # theirs is that of their base
            cause = getattr(result, "cause", "") or f"{type(kernel).__name__} turns a state-space kernel into a matrix"
    if params.get("diffuse"):
        raise ValueError(f"diffuse=True needs a state-space kernel, but {cause}. Use diffuse=False.")
    if wraps_ours and dtype == torch.float64:
        return DenseOperator(in_float64(result, cause), cause=cause)
    batch = broadcast(kernel.batch_shape, x1.shape[:-2], x2.shape[:-2])
    check_dense((*batch, x1.shape[-2], x2.shape[-2]), cause)
    params = {name: value for name, value in params.items() if name != "diffuse"}
    return DenseOperator(_DenseForward(kernel, params, cause).in_float64(x1, x2), dtype != torch.float64, cause)


class _DenseForward(torch.nn.Module):
    """A kernel's matrix as a function, so that torch can run it with other tensors in the place of its parameters."""

    def __init__(self, kernel: Kernel, params: dict[str, Any], cause: str) -> None:
        super().__init__()
        self.kernel = kernel
        self.params = params
        self.cause = cause

    def forward(self, x1: Tensor, x2: Tensor) -> Tensor:
        # GPyTorch's hand-written gradients of its RBF and Matérn kernels have no second derivative, and torch.func
        # refuses them. In this mode those kernels use plain operations.
        with settings.trace_mode():
            return in_float64(convert(self.kernel.forward(x1, x2, **self.params)), self.cause).double()

    def in_float64(self, x1: Tensor, x2: Tensor) -> Tensor:
        tensors = {**dict(self.named_parameters()), **dict(self.named_buffers())}
        widened = {name: tensor.double() for name, tensor in tensors.items() if tensor.dtype == torch.float32}
        first = x1.double()
        inputs = first, first if x2 is x1 else x2.double()
        if not widened:
            return self(*inputs)
        if is_tracing():
            raise RuntimeError(
                "torch.jit.trace cannot record a dense float32 kernel beside one of gpytorch_sts, because it is "
                "worked out in float64. Call model.double() first."
            )
        try:
            return torch.func.functional_call(self, widened, inputs)
        except RuntimeError as error:
            if "dtype" not in str(error) and "scalar type" not in str(error):
                raise
        return self(x1, x2)  # the kernel holds float32 tensors that it has not registered, so its entries are rounded
