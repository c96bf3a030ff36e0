"""What kernels and likelihoods share: parameters that are declared as class attributes."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from gpytorch import Module
from torch import Tensor

from ..foundation.tensors import any_true, readable
from .parameters import Parameter


def as_batch_shape(batch_shape: Any) -> torch.Size:
    if isinstance(batch_shape, int):
        raise TypeError(f"batch_shape must be a sequence of sizes, such as [{batch_shape}].")
    return torch.Size(batch_shape or ())


class Parametrized(Module):
    """A module with a ``batch_shape``, whose constructor calls ``register_declared``."""

    batch_shape: torch.Size
    _all_parameters: ClassVar[dict[str, Parameter]] = {}
    _at_limit: set[str]
    """The parameters that are not learned because they were set to an end of their range, such as a variance of 0."""
    _set_to: dict[str, tuple[Tensor, bool]]
    """Each raw value as it was last set, in float64, and whether the user gave it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        attributes = {name: value for base in reversed(cls.__mro__) for name, value in vars(base).items()}
        cls._all_parameters = {name: value for name, value in attributes.items() if isinstance(value, Parameter)}

    def register_declared(self, keywords: dict[str, Any]) -> None:
        # Each parameter p takes the constructor's keywords p, p_prior and p_constraint. None may be left over.
        self._at_limit = set()
        self._set_to = {}
        for parameter in self._all_parameters.values():
            self._register(parameter, keywords)
        if "origin" in keywords and hasattr(self, "origin"):
            raise TypeError(
                f"{type(self).__name__} takes no argument 'origin', because it is stationary. A kernel of your own "
                "that is not stationary needs origin = 0.0 on its class."
            )
        if keywords:
            raise TypeError(
                f"{type(self).__name__} takes no argument {next(iter(keywords))!r} here. Its parameters are "
                f"{', '.join(self.declared)}, each also with _prior and _constraint."
            )

    def _length(self, parameter: Parameter) -> int | None:
        """How many numbers a parameter holds for one series; None if this module goes without it."""
        return 1

    def _register(self, parameter: Parameter, keywords: dict[str, Any]) -> None:
        name = parameter.name
        value = keywords.pop(name, None)
        length = self._length(parameter)
        if length is None:
            return
        raw = torch.nn.Parameter(torch.zeros(*self.batch_shape, length), requires_grad=length > 0)
        self.register_parameter(parameter.raw_name, raw)

        constraint = keywords.pop(f"{name}_constraint", None)
        self.register_constraint(parameter.raw_name, constraint or parameter.constraint())
        if value is not None:
            parameter.set(self, value)
        elif constraint is None or constraint.initial_value is None:
            default = parameter.default_raw(self).detach().expand_as(raw)
            raw.data.copy_(default)
            self._set_to[name] = default, False

        prior = keywords.pop(f"{name}_prior", None)
        if prior is not None:
            self.register_prior(f"{name}_prior", prior, parameter.seen_by(prior), parameter.fset)

    @property
    def declared(self) -> dict[str, Parameter]:
        """The `Parameter` objects of this kernel or likelihood, by name, without those of its parts."""
        parameters = self._all_parameters.items()
        return {name: parameter for name, parameter in parameters if hasattr(self, parameter.raw_name)}

    def fix(self, *names: str) -> Self:
        """Stop learning some parameters. They keep their present values, and can still be set.

        Args:
            *names: The parameters, such as `"level_variance"`.

        Returns:
            The kernel or likelihood itself.
        """
        declared = self.declared
        if not names:
            warnings.warn(f"fix() got no names, and so fixes nothing. Name some of {list(declared)}.", stacklevel=2)
        if unknown := [name for name in names if name not in declared]:
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r} to fix; it has {list(declared)}. "
                "In a sum or product, call fix on the component."
            )
        for name in names:
            declared[name].raw(self).requires_grad_(False)
            self._at_limit.discard(name)
        return self

    def local_load_samples(self, samples_dict: Mapping[str, Tensor], memo: set[Any], prefix: str) -> None:
        # GPyTorch's pyro_load_from_samples calls this. The draws become the first dimension of the batch.
        count = len(next(iter(samples_dict.values())))
        batch = torch.Size([count, *self.batch_shape])
        for parameter in self.declared.values():
            raw = parameter.raw(self)
            raw.data = raw.data.expand(*batch, raw.shape[-1]).clone()
            raw.grad = None
        self.batch_shape = batch
        Module.local_load_samples(self, samples_dict, memo, prefix)

    # Saving and casting

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any) -> Self:
        """A value that was rounded to float32 regains its digits in a cast to float64."""
        before = {name: self._all_parameters[name].raw(self).detach() for name in self._set_to}
        super()._apply(function, *args)
        for name, old in before.items():
            new = self._all_parameters[name].raw(self)
            exact, _ = self._set_to[name]
            is_widened = new.dtype == torch.float64 and old.dtype != torch.float64
            if is_widened and old.shape == exact.shape and readable(old) and not any_true(exact.to(old) != old):
                new.data.copy_(exact)
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name, parameter in self.declared.items():
            destination[f"{prefix}{name}_fixed"] = torch.tensor(not parameter.raw(self).requires_grad)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        flags = {name: state_dict.pop(f"{prefix}{name}_fixed", None) for name in self.declared}
        super()._load_from_state_dict(state_dict, prefix, *args)
        for name, is_fixed in flags.items():
            if is_fixed is not None:
                self._all_parameters[name].raw(self).requires_grad_(not is_fixed)
                self._set_to.pop(name, None)
