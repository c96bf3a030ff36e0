"""What kernels and likelihoods share: parameters that are declared as class attributes."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from gpytorch import Module
from torch import Tensor

from ..foundation.tensors import any_true, readable
from .parameters import Parameter


def _read(name: str, module: Module) -> Tensor:
    return getattr(module, name)


def _write(name: str, module: Module, value: Tensor) -> None:
    setattr(module, name, value)


def as_batch_shape(batch_shape: Any) -> torch.Size:
    if isinstance(batch_shape, int):
        raise TypeError(f"batch_shape must be a sequence of sizes, such as [{batch_shape}].")
    return torch.Size(batch_shape or ())


class Parametrized(Module):
    """A module with a ``batch_shape``, whose constructor calls ``register_declared``."""

    _all_parameters: ClassVar[dict[str, Parameter]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        attributes = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
        cls._all_parameters = {name: value for name, value in attributes.items() if isinstance(value, Parameter)}

    def register_declared(self, keywords: dict[str, Any]) -> None:
        """Register each parameter ``p`` from the constructor's ``p``, ``p_prior`` and ``p_constraint``."""
        self._at_limit: set[str] = set()
        self._set_to: dict[str, tuple[Tensor, bool]] = {}  # each raw value in float64, and whether the user gave it
        for parameter in self._all_parameters.values():
            self._register(parameter, keywords)
        if keywords:
            raise TypeError(
                f"{type(self).__name__} takes no argument {next(iter(keywords))!r} here. Its parameters are "
                f"{', '.join(self.declared)}, each also with _prior and _constraint."
            )

    def _length(self, parameter: Parameter) -> int | None:
        """How many numbers a parameter holds for one series; None if this module goes without it."""
        return 1

    def _register(self, parameter: Parameter, keywords: dict[str, Any]) -> None:
        name, value, length = parameter.name, keywords.pop(parameter.name, None), self._length(parameter)
        if length is None:
            return
        parameter.rule()  # so that an unknown one is refused now
        raw = torch.nn.Parameter(torch.zeros(*self.batch_shape, length), requires_grad=length > 0)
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
        """This module's own parameters, by name."""
        return {name: p for name, p in self._all_parameters.items() if hasattr(self, p.raw_name)}

    def fix(self, *names: str) -> Self:
        """Stop learning these parameters, and return the kernel or likelihood itself."""
        if unknown := [name for name in names if name not in self.declared]:
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r} to fix; it has {list(self.declared)}. "
                "In a sum or product, call fix on the component."
            )
        for name in names:
            getattr(self, f"raw_{name}").requires_grad_(False)
            self._at_limit.discard(name)
        return self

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
        for name in self.declared:
            destination[f"{prefix}{name}_fixed"] = torch.tensor(not getattr(self, f"raw_{name}").requires_grad)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        fixed = {name: state_dict.pop(f"{prefix}{name}_fixed", None) for name in self.declared}
        super()._load_from_state_dict(state_dict, prefix, *args)
        for name, flag in fixed.items():
            if flag is not None:
                getattr(self, f"raw_{name}").requires_grad_(not flag)
                self._set_to.pop(name, None)
