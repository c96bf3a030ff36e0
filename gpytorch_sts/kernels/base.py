"""The base class that makes a component a GPyTorch kernel."""

import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..foundation.arguments import number
from ..foundation.tensors import any_true, readable
from ..operators.lazy import LazyCovariance
from ..operators.prior import covariance_operator
from ..operators.strategy import StateSpaceStrategy
from ..processes.component import Component
from ..processes.process import Factor, Process, Term
from .parameters import Parameter


def leaf(
    component: Component, columns: tuple[int, ...], values: Iterable[tuple[str, Tensor]], found: list[Tensor]
) -> Factor:
    """A factor whose parameter values are appended to ``found``."""
    slots = []
    for name, value in values:
        slots.append((name, len(found)))
        found.append(value)
    return Factor(component, columns, tuple(slots))


def seen_by(kernel: Kernel, columns: tuple[int, ...]) -> tuple[int, ...]:
    """The columns that a kernel's ``active_dims`` pick."""
    active = kernel.active_dims
    if active is None:
        return columns
    dims = active.reshape(-1).tolist() if readable(active) else kernel._active_dims
    if max(dims) >= len(columns):
        raise ValueError(
            f"active_dims={dims} of {type(kernel).__name__} needs more than the {len(columns)} columns of x."
        )
    return tuple(columns[dim] for dim in dims)


def _refuse_last_dim_is_batch(params: dict[str, Any]) -> None:
    if params.get("last_dim_is_batch"):
        raise ValueError("last_dim_is_batch is not supported; sum one kernel for each column, with active_dims.")


def _read(name: str, kernel: Kernel) -> Tensor:
    return getattr(kernel, name)


def _write(name: str, kernel: Kernel, value: Tensor) -> None:
    setattr(kernel, name, value)


class StateSpaceKernel(Component, Kernel):
    """A kernel that knows its state-space form, so that training and prediction are exact in O(N).

    A subclass declares its parameters as class attributes, and defines ``covariance`` and ``blocks``.

    Args:
        batch_shape: gives each series of a batch its own parameters.
        active_dims: the input columns that the kernel sees. Time is the first of them.
        name: what ``decompose`` calls this component.
        **parameters: ``p=value``, ``p_prior=`` and ``p_constraint=`` for each parameter ``p``.
    """

    _all_parameters: ClassVar[dict[str, Parameter]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        attributes = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
        cls._all_parameters = {name: value for name, value in attributes.items() if isinstance(value, Parameter)}

    def __init__(
        self, *, batch_shape: Any = None, active_dims: Any = None, name: str | None = None, **parameters: Any
    ) -> None:
        if isinstance(batch_shape, int):
            raise TypeError(f"batch_shape must be a sequence of sizes, such as [{batch_shape}].")
        Kernel.__init__(self, batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)
        self.name = name
        self._active_dims = (
            None if active_dims is None else torch.as_tensor(active_dims, device="cpu").reshape(-1).tolist()
        )
        self._at_limit: set[str] = set()
        self._set_to: dict[str, tuple[Tensor, bool]] = {}  # each raw value in float64, and whether the user gave it
        if self.origin is not None:
            self.origin = number(parameters.pop("origin", self.origin), "origin")
        for parameter in self._all_parameters.values():
            self._register(parameter, parameters)
        if parameters:
            raise TypeError(
                f"{type(self).__name__} takes no argument {next(iter(parameters))!r} here. Its parameters are "
                f"{', '.join(self.declared)}, each also with _prior and _constraint."
            )

    def _length(self, parameter: Parameter) -> int | None:
        """How many numbers a parameter holds for one series; None if this kernel goes without it."""
        return 1

    def _register(self, parameter: Parameter, keywords: dict[str, Any]) -> None:
        name, value, length = parameter.name, keywords.pop(parameter.name, None), self._length(parameter)
        if length is None:
            return
        raw = torch.nn.Parameter(torch.zeros(*self._batch_shape, length), requires_grad=length > 0)
        self.register_parameter(parameter.raw_name, raw)
        constraint = keywords.pop(f"{name}_constraint", None)
        self.register_constraint(parameter.raw_name, constraint or parameter.constraint())
        if value is not None:
            parameter.set(self, value)
        elif constraint is None or constraint.initial_value is None:
            default = torch.zeros_like(raw, dtype=torch.float64)
            if not parameter.vector:
                default = parameter.to_raw(self, default + parameter.default).nan_to_num(0.0, 0.0, 0.0)
            raw.data.copy_(default)
            self._set_to[name] = default, False
        prior = keywords.pop(f"{name}_prior", None)
        if prior is not None:
            self.register_prior(f"{name}_prior", prior, functools.partial(_read, name), functools.partial(_write, name))

    @property
    def declared(self) -> dict[str, Parameter]:
        """This kernel's own parameters, by name."""
        return {name: p for name, p in self._all_parameters.items() if hasattr(self, p.raw_name)}

    def _is_default(self, name: str) -> bool:
        """Whether a parameter was neither given nor changed since."""
        raw, (known, given) = getattr(self, f"raw_{name}"), self._set_to.get(name, (None, True))
        return known is not None and not given and known.shape == raw.shape and torch.equal(known.to(raw), raw)

    def fix(self, *names: str) -> Self:
        """Stop learning these parameters, and return the kernel."""
        if unknown := [name for name in names if name not in self.declared]:
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r} to fix; it has {list(self.declared)}. "
                "In a sum or product, call fix on the component."
            )
        for name in names:
            getattr(self, f"raw_{name}").requires_grad_(False)
            self._at_limit.discard(name)
        return self

    # Structure

    def _terms(self, columns: tuple[int, ...], found: list[Tensor]) -> list[Term]:
        """The kernel on these input columns, as a sum of products. Parameter values are appended to ``found``."""
        values = (parameter.for_process(self) for parameter in self.declared.values())
        return [Term((leaf(self, columns, values, found),), (), self.name or self.label)]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        """The covariance as an operator. With the keyword ``diffuse=True``, initial states have a flat prior."""
        _refuse_last_dim_is_batch(params)
        found: list[Tensor] = []
        process = Process(tuple(self._terms(tuple(range(x1.shape[-1])), found)), params.get("diffuse", False))
        operator = covariance_operator(process, found, x1, x2)
        return operator._diagonal() if diag else operator

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        _refuse_last_dim_is_batch(params)
        first = self._seen(x1)
        second = first if x2 is None or x2 is x1 else self._seen(x2)
        if first.shape[-1] != second.shape[-1]:
            raise ValueError(f"x1 has {first.shape[-1]} columns and x2 has {second.shape[-1]}. Give both the same.")
        if diag or settings.lazily_evaluate_kernels.off():
            return self.forward(first, second, diag=diag, **params)
        return LazyCovariance(first, second, kernel=self, **params)

    def _seen(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"A kernel takes x as a tensor, not {type(x).__name__}; StructuralGP takes arrays too.")
        x = x[:, None] if x.dim() == 1 else x
        return x if self.active_dims is None else x[..., seen_by(self, tuple(range(x.shape[-1])))]

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        return StateSpaceStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    @property
    def is_stationary(self) -> bool:
        return self.timed and self.origin is None

    def __add__(self, other: Kernel) -> "StateSpaceKernel":
        from .composite import SumKernel

        return SumKernel.of(self, other)

    def __radd__(self, other: Any) -> "StateSpaceKernel":
        from .composite import SumKernel

        return self if isinstance(other, int) and other == 0 else SumKernel.of(other, self)

    def __mul__(self, other: Kernel) -> "StateSpaceKernel":
        from .composite import ProductKernel

        return ProductKernel.of(self, other)

    # Batches. The base class would treat active_dims as batched.

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    def _map_batch(self, function: Callable[[Tensor], Tensor], batch: torch.Size) -> Self:
        """A copy with ``function`` applied to every parameter, after expanding it to ``batch``."""
        result = copy.deepcopy(self)
        for kernel in (module for module in result.modules() if isinstance(module, Kernel)):
            own = len(kernel.batch_shape)
            for parameter in kernel.parameters(recurse=False):
                parameter.data = function(parameter.data.expand(*batch, *parameter.shape[own:])).clone()
            kernel._batch_shape = function(torch.empty(*batch, 0)).shape[:-1]
        return result

    def __getitem__(self, index: Any) -> Self:
        return self._map_batch(lambda tensor: tensor[index], self.batch_shape) if self.batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        batch = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if batch == self.batch_shape else self._map_batch(lambda tensor: tensor, batch)

    # Saving and casting

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any) -> Self:
        """A value that was rounded to float32 regains its digits in a cast to float64."""
        raws = {name: (getattr(self, f"raw_{name}").detach(), exact) for name, (exact, _) in self._set_to.items()}
        super()._apply(function, *args)
        for name, (old, exact) in raws.items():
            new = getattr(self, f"raw_{name}")
            widened = new.dtype == torch.float64 != old.dtype and old.shape == exact.shape and readable(old)
            if widened and not any_true(exact.to(old) != old):
                new.data.copy_(exact)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self.saved:
            if getattr(self, name) is not None:
                destination[prefix + name] = torch.from_numpy(np.asarray(getattr(self, name)).copy())
        for name in self.declared:
            destination[f"{prefix}{name}_fixed"] = torch.tensor(not getattr(self, f"raw_{name}").requires_grad)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = {name: state_dict.pop(prefix + name, None) for name in self.saved}
        fixed = {name: state_dict.pop(f"{prefix}{name}_fixed", None) for name in self.declared}
        super()._load_from_state_dict(state_dict, prefix, *args)
        if all(flag is None for flag in fixed.values()):  # parameters alone, as from named_parameters()
            return
        for name, value in own.items():
            if value is not None:
                value = value.cpu().clone() if value.dim() else value.item()
            setattr(self, name, value)
        for name, flag in fixed.items():
            if flag is not None:
                getattr(self, f"raw_{name}").requires_grad_(not flag)
                self._set_to.pop(name, None)
