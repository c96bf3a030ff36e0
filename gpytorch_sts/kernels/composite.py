"""Sums and products of kernels."""

import functools
import operator
import warnings
from collections.abc import Iterable
from typing import Any, Self

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..foundation.arguments import number
from ..foundation.tensors import broadcast
from ..operators.exact import ExactDenseOperator, check_dense
from ..processes.process import Process, Term
from .base import StateSpaceKernel, seen_by
from .stock import TOLERANCE, NoStateSpaceError, is_plain, require_form, stock_factor


def _terms_of(kernel: Kernel, columns: tuple[int, ...], found: list[Tensor], tolerance: float) -> list[Term]:
    """Any kernel on these columns, its own ``active_dims`` already applied, as a sum of products."""
    if isinstance(kernel, StateSpaceKernel) and not isinstance(kernel, _Composite):
        return kernel._terms(columns, found)
    if is_plain(kernel, stock.ScaleKernel):
        terms = _terms_of(kernel.base_kernel, columns, found, tolerance)
        found.append(kernel.outputscale[..., None])
        return [term._replace(scales=(*term.scales, len(found) - 1)) for term in terms]
    is_sum = isinstance(kernel, SumKernel) or is_plain(kernel, stock.AdditiveKernel)
    if not (is_sum or isinstance(kernel, ProductKernel) or is_plain(kernel, stock.ProductKernel)):
        factor = stock_factor(kernel, columns, found, tolerance)
        return [Term((factor,), (), factor.component.label)]
    tolerance = getattr(kernel, "tolerance", None) or tolerance
    parts = [_terms_of(part, seen_by(part, columns), found, tolerance) for part in kernel.kernels]
    terms = _add(parts) if is_sum else _multiply(parts)
    name = getattr(kernel, "name", None)
    return [term._replace(part=name) for term in terms] if name else terms


def _add(parts: list[list[Term]]) -> list[Term]:
    """All the terms. A name that is already taken gets a number."""
    terms: list[Term] = []
    for own in parts:
        taken, names = {term.part for term in terms}, {}
        for name in dict.fromkeys(term.part for term in own):
            numbered = (f"{name}_{k}" for k in range(2, len(taken) + 3))
            names[name] = next(candidate for candidate in (name, *numbered) if candidate not in taken)
            taken.add(names[name])
        terms += [term._replace(part=names[term.part]) for term in own]
    return terms


def _multiply(parts: list[list[Term]]) -> list[Term]:
    name = "*".join("+".join(dict.fromkeys(term.part for term in own)) for own in parts)
    terms = [Term((), (), name)]
    for own in parts:
        terms = [Term(a.factors + b.factors, a.scales + b.scales, name) for a in terms for b in own]
    return terms


def _batch_shapes(module: torch.nn.Module) -> Iterable[torch.Size]:
    """Of all the kernels in a tree. GPyTorch's own search costs a tenth of a small training step."""
    yield vars(module).get("_batch_shape", ())
    for child in module._modules.values():
        if isinstance(child, (Kernel, torch.nn.ModuleList)):
            yield from _batch_shapes(child)


class _Composite(StateSpaceKernel):
    """Kernels joined by one operation: in state-space form if they all have one, and densely if not."""

    operation: Any

    def __init__(self, *kernels: Kernel, tolerance: float | None = None, **kwargs: Any) -> None:
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise TypeError("Only kernels can be added and multiplied. To scale one, use gpytorch.kernels.ScaleKernel.")
        super().__init__(**kwargs)
        self.kernels = torch.nn.ModuleList(kernels)
        self.tolerance = tolerance
        self._said_dense = False

    @classmethod
    def of(cls, *operands: Kernel) -> Self:
        """Join the operands, taking over the parts of those that are plain joins of the same kind."""
        kernels: list[Kernel] = []
        for kernel in operands:
            plain = type(kernel) is cls and not (kernel.name or kernel.tolerance or kernel.active_dims is not None)
            kernels += kernel.kernels if plain else [kernel]
        return cls(*kernels)

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(*_batch_shapes(self))

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    @property
    def is_stationary(self) -> bool:
        return all(kernel.is_stationary for kernel in self.kernels)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A kernel that ``as_state_space`` has wrapped also loads what it saved before."""
        names = list(self.kernels[0].state_dict()) if len(self.kernels) == 1 else []
        learned = [name for name, _ in self.kernels[0].named_parameters()]
        if not all(f"{prefix}kernels.0.{name}" in state_dict for name in learned):
            found = {name: state_dict.pop(prefix + name) for name in names if prefix + name in state_dict}
            state_dict.update({f"{prefix}kernels.0.{name}": value for name, value in found.items()})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _terms(self, columns: tuple[int, ...], found: list[Tensor]) -> list[Term]:
        terms = _terms_of(self, columns, found, TOLERANCE)
        if len(Process(tuple(terms)).time_columns) > 1:
            raise NoStateSpaceError("its parts take their times from different columns")
        return terms

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        try:
            return super().forward(x1, x2, diag=diag, **params)
        except NoStateSpaceError as reason:
            if params.pop("diffuse", False):
                raise ValueError(f"diffuse=True needs a state-space kernel, but {reason}. Use diffuse=False.") from None
            if not self._said_dense:
                self._said_dense = True
                warnings.warn(f"This kernel uses dense O(N³) algebra, because {reason}.", stacklevel=2)
        if not diag:
            check_dense((*broadcast(self.batch_shape, x1.shape[:-2], x2.shape[:-2]), x1.shape[-2], x2.shape[-2]))
        result = functools.reduce(
            self.operation, (to_dense(part(x1, x2, diag=diag, **params)) for part in self.kernels)
        )
        return result if diag else ExactDenseOperator(result)


class SumKernel(_Composite):
    """What ``+`` returns. The states of the parts stand side by side."""

    operation = operator.add


class ProductKernel(_Composite):
    """What ``*`` returns. The state is the Kronecker product of the factors' states."""

    operation = operator.mul


def as_state_space(kernel: Kernel, *, tolerance: float = TOLERANCE) -> StateSpaceKernel:
    """A kernel with the same covariance and the same parameters, whose training and prediction are O(N).

    Takes any tree of sums, products and ``ScaleKernel`` over this package's kernels and GPyTorch's ``MaternKernel``,
    ``PeriodicKernel``, ``CosineKernel``, ``LinearKernel`` and ``ConstantKernel``.

    Args:
        tolerance: the largest error of a ``PeriodicKernel``'s cosine series, relative to its variance. The number of
            terms follows the lengthscale as it is learned. All other kernels are exact.

    Raises:
        ValueError: naming a kernel that has no state-space form.
    """
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}.")
    if not 1e-15 <= number(tolerance, "tolerance") < 1:
        raise ValueError(f"tolerance must be from 1e-15 to below 1, not {tolerance!r}.")
    for module in kernel.modules():
        joins = any(is_plain(module, cls) for cls in (stock.ScaleKernel, stock.AdditiveKernel, stock.ProductKernel))
        if isinstance(module, Kernel) and not isinstance(module, StateSpaceKernel) and not joins:
            require_form(
                module, max(module.ard_num_dims or 1, 1 if module.active_dims is None else len(module.active_dims))
            )
    if isinstance(kernel, StateSpaceKernel) and tolerance == TOLERANCE:
        return kernel
    return SumKernel(kernel, tolerance=None if tolerance == TOLERANCE else tolerance)
