"""Constrained parameters, declared once as class attributes of a kernel."""

from typing import Any, ClassVar

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from torch import Tensor

from ..foundation.arguments import as_float64
from ..foundation.tensors import any_true
from .starts import carma, rules
from .starts.coordinates import Coordinate
from .starts.site import Rule, Site


def log_scale() -> Interval:
    """Positive through ``exp``, so that an optimiser's steps mean the same in any units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class Parameter(property):
    """A positive parameter ``p`` in GPyTorch's style.

    The kernel gets ``raw_p``, a property ``p`` with a setter, and the keywords ``p``, ``p_prior`` and ``p_constraint``.

    Args:
        start: the scale of the data that ``fit`` starts it from: "spread", "walk", "time", "rate" or "period".
    """

    default = 1.0
    requirement = "positive and finite"
    limit: float | None = None
    """An end of the range that may be given exactly. The parameter is then not learned."""
    vector = False
    named_rules: ClassVar[dict[str, Rule]] = {**rules.BY_NAME, "carma_variance": carma.carma_variance}

    def __init__(self, start: str | Rule | None = None) -> None:
        super().__init__(self.get, self.set)
        self.start = start

    def rule(self) -> Rule:
        """The starting rule, or an error if ``start`` names none."""
        if self.start is None:
            return rules.unknown
        if callable(self.start):
            return self.start
        if self.start not in self.named_rules:
            raise ValueError(
                f"{self.name} has start={self.start!r}, which is not a known starting rule. Use 'spread' for a "
                "variance, 'walk' for a variance per unit of time, 'time', 'rate' or 'period'; or leave it out to "
                "start from 1."
            )
        return self.named_rules[self.start]

    def coordinate(self, site: Site) -> Coordinate:
        """Where ``fit`` starts the parameter, and how it moves it."""
        return self.rule()(site)

    def is_default(self, kernel: Any) -> bool:
        """Whether the value was neither given nor changed since."""
        raw = getattr(kernel, self.raw_name)
        exact, given = kernel._set_to.get(self.name, (None, True))
        return not given and exact.shape == raw.shape and torch.equal(exact.to(raw), raw)

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.raw_name = name, f"raw_{name}"

    def constraint(self) -> Interval:
        return log_scale()

    def constrained(self, kernel: Any) -> Tensor:
        """The value, shaped ``(*batch, k)``."""
        return kernel._constraints[f"{self.raw_name}_constraint"].transform(getattr(kernel, self.raw_name))

    def for_process(self, kernel: Any) -> tuple[str, Tensor]:
        """The name and value under which the kernel's mathematics receives it."""
        return self.name, self.constrained(kernel)

    def get(self, kernel: Any) -> Tensor | None:
        if not hasattr(kernel, self.raw_name):
            return None
        return self.constrained(kernel) if self.vector else self.constrained(kernel)[..., 0]

    def to_raw(self, kernel: Any, value: Tensor) -> Tensor:
        """The raw value in float64, which is not finite where ``value`` is out of range."""
        constraint = kernel._constraints[f"{self.raw_name}_constraint"]
        raw = constraint.inverse_transform(value)
        return raw if constraint.enforced or constraint.check(value) else raw * torch.nan

    def shaped(self, kernel: Any, value: Any) -> Tensor:
        """``value`` in float64, with the raw parameter's shape and device."""
        if not hasattr(kernel, self.raw_name):
            raise ValueError(f"This {type(kernel).__name__} was built without {self.name}; give it to the constructor.")
        raw, tensor = getattr(kernel, self.raw_name), as_float64(value, self.name)
        try:
            if not self.vector and tensor.shape != raw.shape:
                tensor = tensor.reshape(raw.shape) if tensor.numel() == 1 == raw.numel() else tensor[..., None]
            if self.vector and torch.atleast_1d(tensor).shape[-1] != raw.shape[-1]:
                raise RuntimeError
            return tensor.expand(raw.shape).to(raw.device)
        except RuntimeError:
            expected = tuple(raw.shape if self.vector else raw.shape[:-1])
            raise ValueError(
                f"{self.name} has shape {tuple(np.shape(value))}, but this kernel needs {expected}. "
                "Pass batch_shape to give each series its own value."
            ) from None

    def set(self, kernel: Any, value: Any) -> None:
        tensor, parameter = self.shaped(kernel, value), getattr(kernel, self.raw_name)
        raw = self.to_raw(kernel, tensor)
        exact = raw.isinf() & (tensor == self.limit)
        if any_true(~(raw.isfinite() | exact)):
            constraint = kernel._constraints[f"{self.raw_name}_constraint"]
            raise ValueError(
                f"{self.name}={value!r} is out of range. It must be {self.requirement}, within {constraint}."
            )
        if any_true(exact) and exact.all():
            parameter.requires_grad_(False)
            kernel._at_limit.add(self.name)
        elif self.name in kernel._at_limit:
            parameter.requires_grad_(True)
            kernel._at_limit.discard(self.name)
        with torch.no_grad():
            parameter.copy_(raw)
        kernel._set_to[self.name] = raw, True


class Variance(Parameter):
    """A variance, which may be exactly zero."""

    requirement = "zero or positive, and finite"
    limit = 0.0


def _damping(raw: Tensor) -> Tensor:
    return torch.exp(-torch.exp(-raw))


def _raw_damping(damping: Tensor) -> Tensor:
    return -torch.log(-torch.log(damping))


class Damping(Parameter):
    """The share that is left after one unit of time. The mathematics receives ``decay = −log(damping)``.

    The raw value is the log of the time constant, so it is as easy to learn in seconds as in years.
    """

    default = 0.9
    requirement = "above 0 and at most 1"
    limit = 1.0
    named_rules: ClassVar[dict[str, Rule]] = {"memory": rules.log_time_constant}

    def coordinate(self, site: Site) -> Coordinate:
        return super().coordinate(site) if self.is_standard(site.module) else rules.unknown(site)

    def constraint(self) -> Interval:
        return Interval(0.0, 1.0, transform=_damping, inv_transform=_raw_damping)

    def is_standard(self, kernel: Any) -> bool:
        return getattr(kernel._constraints[f"{self.raw_name}_constraint"], "_transform", None) is _damping

    def for_process(self, kernel: Any) -> tuple[str, Tensor]:
        if self.is_standard(kernel):  # 1 − damping may be too small to hold
            return "decay", torch.exp(-getattr(kernel, self.raw_name))
        return "decay", -self.constrained(kernel).log()
