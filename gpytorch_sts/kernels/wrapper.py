"""A kernel that is made of others. With one part it stands for that part, and behaves like it."""

import numbers
import operator
import warnings
from typing import Any, Self

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.priors import Prior

from ..foundation.arguments import number
from ..operators.trees import own_active_dims
from .base import StateSpaceKernel

_SHADOWED = {"lengthscale": None, "has_lengthscale": False, "ard_num_dims": None, "origin": None, "step": None}
"""Names that every kernel has, which would hide those of the kernel inside, and their values on a sum of several."""
_STOCK_ATTRIBUTES = frozenset([*vars(AdditiveKernel()), "name"])
"""Those that a sum of GPyTorch's has before a user sets any, and the one that names it in a decomposition."""
_ROUNDING = 1e-15
"""No series in float64 is more accurate than this."""


def as_tolerance(value: Any) -> float:
    tolerance = number(value, "tolerance")
    if not _ROUNDING <= tolerance < 1:
        raise ValueError(f"tolerance must be from {_ROUNDING} to below 1, not {value!r}.")
    return tolerance


class Wrapper(StateSpaceKernel):
    """Holds ``kernels``. If there is just one, whatever is read or set here is read or set on that one."""

    saved = ()
    _settable = ("tolerance",)

    def __init__(self, *kernels: Kernel, tolerance: float | None = None, **kwargs: Any) -> None:
        if not kernels or not all(isinstance(kernel, Kernel) for kernel in kernels):
            raise TypeError("Only kernels can be added and multiplied. To scale one, use gpytorch.kernels.ScaleKernel.")
        super().__init__(**kwargs)
        self.tolerance = tolerance
        self.kernels = torch.nn.ModuleList(kernels)

    @property
    def _parts(self) -> list[Kernel]:
        """There are none yet while the kernel is being built or unpickled."""
        try:
            return list(super().__getattr__("kernels"))
        except AttributeError:
            return []

    @property
    def _inner(self) -> Kernel | None:
        parts = self._parts
        return parts[0] if len(parts) == 1 else None

    # Attributes

    def _checked(self, name: str, value: Any) -> Any:
        return None if value is None else as_tolerance(value)

    def __getattr__(self, name: str) -> Any:
        if name == "active_dims":
            picked_here = super().__getattr__(name)
            return picked_here if picked_here is not None else getattr(self._inner, name, None)
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(self._inner, name):
                raise
        return getattr(self._inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "training" or name.startswith("_") or not self._parts:
            if name not in _SHADOWED:
                super().__setattr__(name, value)
        elif self._is_kept_here(name):
            super().__setattr__(name, value)
        elif hasattr(self._inner, name):
            setattr(self._inner, name, value)
        else:
            self._report_idle(name, value)
            super().__setattr__(name, value)

    def _is_kept_here(self, name: str) -> bool:
        if name == "active_dims":
            return self._inner is None or own_active_dims(self) is not None
        if name in _SHADOWED:
            return False
        return name in vars(self) or hasattr(type(self), name) or name in dict(self.named_children())

    def _report_idle(self, name: str, value: Any) -> None:
        """Setting this name here would leave the covariance as it is."""
        owners = [path for path, part in self.named_sub_kernels() if getattr(part, name, None) is not None]
        if owners or name in _SHADOWED:
            example = f", such as {_as_code(owners[0])}.{name}" if owners else ""
            raise AttributeError(
                f"This kernel has no {name} of its own, so setting it would do nothing. Set it on a part that has "
                f"one{example}."
            )
        if isinstance(value, numbers.Real | np.ndarray | torch.Tensor):
            warnings.warn(f"No part of this kernel has a {name}, so setting it changes nothing.", stacklevel=3)

    def _report_misplaced(self) -> None:
        """In a wrapped sum of GPyTorch's, ``kernels[0]`` is the whole sum. That takes any name, and ignores it."""
        inner = self._inner
        if not isinstance(inner, AdditiveKernel | ProductKernel):
            return
        for name in vars(inner).keys() - _STOCK_ATTRIBUTES:
            owners = [path for path, part in self.named_sub_kernels() if part is not inner and hasattr(part, name)]
            if owners and not name.startswith("_"):
                warnings.warn(
                    f"{name} was set on a whole {type(inner).__name__}, where it changes nothing. That is kernels[0] "
                    f"of its wrapper. Set it on a part, such as {_as_code(owners[0])}.{name}.",
                    stacklevel=2,
                )

    # Methods that take names

    def initialize(self, **values: Any) -> Self:
        for name, value in values.items():
            if self._inner is None or self._leads_from_here(name):
                super().initialize(**{name: value})
            else:
                self._inner.initialize(**{name: value})
        return self

    def _leads_from_here(self, name: str) -> bool:
        """Whether a name is a path through our ``kernels``. GPyTorch's own sums have ``kernels`` too."""
        try:
            return name.startswith("kernels.") and operator.attrgetter(name)(self) is not None
        except AttributeError:
            return False

    def fix(self, *names: str) -> Self:
        if not isinstance(self._inner, StateSpaceKernel):
            return super().fix(*names)
        self._inner.fix(*names)
        return self

    def register_prior(self, name: str, prior: Prior, param_or_closure: Any, setting_closure: Any = None) -> None:
        owner: Any = self._inner if _reads(param_or_closure, self._inner) else super()
        owner.register_prior(name, prior, param_or_closure, setting_closure)

    def sample_from_prior(self, prior_name: str) -> None:
        owner: Any = super() if self._inner is None or self._is_kept_here(prior_name) else self._inner
        owner.sample_from_prior(prior_name)

    def register_constraint(self, param_name: str, constraint: Interval, replace: bool = True) -> None:
        owner: Any = super() if self._inner is None else self._inner
        owner.register_constraint(param_name, constraint, replace)

    def constraint_for_parameter_name(self, param_name: str) -> Interval | None:
        owner: Any = super() if self._inner is None or self._leads_from_here(param_name) else self._inner
        return owner.constraint_for_parameter_name(param_name)

    # Saving

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """The kernel also loads what its part saved before it was wrapped."""
        inner = self._inner
        inner_prefix = f"{prefix}kernels.0."
        if inner is not None and not all(inner_prefix + name in state_dict for name, _ in inner.named_parameters()):
            names = [name for name in inner.state_dict() if prefix + name in state_dict]
            state_dict.update({inner_prefix + name: state_dict.pop(prefix + name) for name in names})
        super()._load_from_state_dict(state_dict, prefix, *args)


def _reads(param_or_closure: Any, kernel: Kernel | None) -> bool:
    """Whether a prior's closure finds its value on this kernel."""
    if kernel is None or isinstance(param_or_closure, str):
        return kernel is not None
    try:
        return param_or_closure(kernel) is not None
    except (AttributeError, IndexError, TypeError):
        return False


def _as_code(path: str) -> str:
    """``kernels.0.base_kernel`` as ``.kernels[0].base_kernel``."""
    return "".join(f"[{step}]" if step.isdigit() else f".{step}" for step in path.split("."))


def _read_from_inner(name: str, otherwise: Any) -> property:
    return property(lambda wrapper: getattr(wrapper._inner, name, otherwise))


for _name, _otherwise in _SHADOWED.items():
    setattr(Wrapper, _name, _read_from_inner(_name, _otherwise))
