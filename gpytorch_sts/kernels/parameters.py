"""Constrained parameters, declared once as class attributes of a kernel or a likelihood."""

from typing import Any, ClassVar

import numpy as np
import torch
from gpytorch.constraints import Interval, Positive
from torch import Tensor

from ..foundation.arguments import as_float64
from ..foundation.tensors import any_true
from ..operators.draws import OutOfRangeError, is_random, put_draw
from .constraints import Fraction, Transformed
from .starts import carma, rules
from .starts.coordinates import Coordinate
from .starts.site import Rule, Site

_EXTREME = 1e30
"""No data show a rate or a period beyond this, or below its inverse. Up to it, no gradient overflows."""


def log_scale() -> Interval:
    """Positive through ``exp``, so that an optimiser's steps mean the same in any units."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def as_values(value: Any, name: str) -> Tensor:
    """A copy in float64. A tensor keeps its gradient, which a draw from a prior needs."""
    return value.to(torch.float64, copy=True) if isinstance(value, Tensor) else as_float64(value, name)


class Parameter(property):
    r"""A positive parameter of your own kernel, declared as an attribute of its class.

    A parameter `p` works in GPyTorch's style. The kernel gets a learned tensor `raw_p` of shape `(*batch, 1)`, with
    $p = \exp(\text{raw})$ unless another constraint is given, and a property `p` of shape `(*batch,)` that can be set.
    Its constructor takes the keywords `p`, `p_prior` and `p_constraint`. The value is 1 by default.

    Args:
        start: What kind of quantity it is, so that `fit` can start it from the scales of the data: `"spread"` for a
            variance, `"walk"` for a variance per unit of time, `"time"`, `"rate"` for one over a time, or `"period"`.
            Without one, it starts from 1.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        class Fading(sts.StateSpaceKernel):
            memory = sts.Parameter("time")

            def covariance(self, p, s, t):
                return torch.exp(-(s - t).abs() / p.memory)

            def blocks(self, p, gap, start):
                return [sts.Block([[torch.exp(-gap / p.memory)]], None, [[1]], [1])]

        kernel = Fading(memory=3.0)
        print(kernel.memory, kernel.raw_memory)
        ```
    """

    # The members here are internal. They carry comments, because the reference lists whatever has a docstring.

    default = 1.0
    requirement = "positive and finite"
    limit: float | None = None  # an end of the range that may be given exactly; the parameter is then not learned
    vector = False
    constraint_class: type[Transformed] | None = None  # of the default constraint, if that is not the log scale
    named_rules: ClassVar[dict[str, Rule]] = {**rules.BY_NAME, "carma_variance": carma.carma_variance}

    def __init__(self, start: str | Rule | None = None) -> None:
        super().__init__(self.get, self.set)
        self.start = start

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner = owner
        self.name = name
        self.raw_name = f"raw_{name}"

    def __reduce__(self) -> tuple[Any, ...]:
        # Priors and constraints refer to their parameter, and a pickle then names only the class that declares it.
        return getattr, (self.owner, self.name)

    # Its constraint

    def constraint(self) -> Interval:
        return log_scale() if self.constraint_class is None else self.constraint_class(self)

    def constraint_on(self, module: Any) -> Interval:
        return module.constraint_for_parameter_name(self.raw_name)

    def is_standard(self, module: Any) -> bool:
        # Whether the module still has our ``constraint_class``, so that we know what the raw value means.
        return type(self.constraint_on(module)) is self.constraint_class

    # Reading it

    def raw(self, module: Any) -> Tensor:
        return getattr(module, self.raw_name)

    def constrained(self, module: Any) -> Tensor:
        # The value, shaped (*batch, k).
        return self.constraint_on(module).transform(self.raw(module))

    def for_process(self, module: Any) -> tuple[str, Tensor]:
        # The name and the value under which a kernel's mathematics receives it.
        return self.name, self.constrained(module)

    def get(self, module: Any) -> Tensor | None:
        if not hasattr(module, self.raw_name):
            return None
        values = self.constrained(module)
        return values if self.vector else values[..., 0]

    def seen_by(self, prior: Any) -> Any:
        # The function from the module to the value that this prior is put on.
        return self.fget

    # Setting it

    def set(self, module: Any, value: Any) -> None:
        values = self.shaped(module, value)
        raw = self.to_raw(module, values)
        at_limit = raw.isinf() & (values == self.limit)
        if any_true(~(raw.isfinite() | at_limit)):
            raise OutOfRangeError(
                f"{self.name}={value!r} is out of range. It must be {self.requirement}, within "
                f"{self.constraint_on(module)}."
            )
        self.store(module, raw, at_limit=any_true(at_limit) and bool(at_limit.all()))

    def shaped(self, module: Any, value: Any) -> Tensor:
        # The value in float64, with the raw parameter's shape and device.
        if not hasattr(module, self.raw_name):
            raise ValueError(f"This {type(module).__name__} was built without {self.name}; give it to the constructor.")
        raw = self.raw(module)
        values = self._with_last_dimension(as_values(value, self.name), raw)
        sizes = zip(reversed(values.shape), reversed(raw.shape), strict=False)
        expands = values.dim() <= raw.dim() and all(size in (1, wanted) for size, wanted in sizes)
        if not expands or values.shape[-1] != raw.shape[-1]:
            expected = raw.shape if self.vector else raw.shape[:-1]
            raise ValueError(
                f"{self.name} has shape {tuple(np.shape(value))}, but this {type(module).__name__} needs "
                f"{tuple(expected)}. Pass batch_shape to give each series its own value."
            )
        return values.expand(raw.shape).to(raw.device)

    def _with_last_dimension(self, values: Tensor, raw: Tensor) -> Tensor:
        if self.vector or values.shape == raw.shape:
            return torch.atleast_1d(values)
        if values.numel() == raw.numel() == 1:
            return values.reshape(1)
        return values[..., None]

    def to_raw(self, module: Any, values: Tensor) -> Tensor:
        # The raw value in float64, which is not finite where the value is out of range.
        constraint = self.constraint_on(module)
        raw = constraint.inverse_transform(values)
        return raw if constraint.enforced or constraint.check(values) else raw * torch.nan

    def store(self, module: Any, raw: Tensor, at_limit: bool = False) -> None:
        parameter = self.raw(module)
        if is_random(module):
            put_draw(module, self.raw_name, raw.to(parameter.dtype).expand_as(parameter))
            module._set_to.pop(self.name, None)
            return
        if at_limit:
            parameter.requires_grad_(False)
            module._at_limit.add(self.name)
        elif self.name in module._at_limit:
            parameter.requires_grad_(True)
            module._at_limit.discard(self.name)
        with torch.no_grad():
            parameter.copy_(raw)
        module._set_to[self.name] = raw.detach(), True

    # Its default, and where ``fit`` starts it

    def default_raw(self, module: Any) -> Tensor:
        zeros = torch.zeros_like(self.raw(module), dtype=torch.float64)
        if self.vector:
            return zeros
        return self.to_raw(module, zeros + self.default).nan_to_num(0.0, 0.0, 0.0)  # a constraint may exclude it

    def is_default(self, module: Any) -> bool:
        # Whether the value was neither given nor changed since.
        raw = self.raw(module)
        exact, given = module._set_to.get(self.name, (None, True))
        return not given and exact.shape == raw.shape and torch.equal(exact.to(raw), raw)

    def rule(self) -> Rule:
        if self.start is None:
            return rules.unknown
        if callable(self.start):
            return self.start
        if self.start not in self.named_rules:
            raise ValueError(
                f"{self.name} has start={self.start!r}, which is not a known starting rule. Use 'spread' for a "
                "variance, 'walk' for a variance per unit of time, 'time', 'rate' or 'period'; or leave it out to "
                f"start from 1. A value goes to the kernel's constructor, as {self.name}=..."
            )
        return self.named_rules[self.start]

    def coordinate(self, site: Site) -> Coordinate:
        return self.rule()(site)


class Variance(Parameter):
    r"""A `Parameter` that is a variance, $v = \exp(\text{raw}) \ge 0$.

    It may be set to exactly zero, and is then not learned until it is set to something else.

    Args:
        start: How `fit` starts it: `"spread"` for a variance like that of the data, or `"walk"` for a variance per
            unit of time. Without one, it starts from 1.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        class Brownian(sts.StateSpaceKernel):
            origin = 0.0
            variance = sts.Variance("walk")

            def covariance(self, p, s, t):
                return p.variance * torch.minimum(s, t)

            def blocks(self, p, gap, start):
                return [sts.Block([[1]], [[p.variance * gap]], [[0]], [1])]

        print(Brownian(variance=0).raw_variance.requires_grad)
        ```
    """

    requirement = "zero or positive, and finite"
    limit = 0.0


class Timescale(Parameter):
    """A period or a rate. A line search may drive it to an extreme, where the loss is finite and flat."""

    def constrained(self, module: Any) -> Tensor:
        values = super().constrained(module)
        bounded = values.detach().clamp(1 / _EXTREME, _EXTREME)
        is_extreme = bounded != values
        if not any_true(is_extreme):
            return values
        harmless_raw = self.raw(module).masked_fill(is_extreme, 0.0)  # or a zero gradient would meet an infinite one
        return torch.where(is_extreme, bounded, self.constraint_on(module).transform(harmless_raw))


class Damping(Parameter):
    """The share that is left after one unit of time. The mathematics receives ``decay = −log(damping)``.

    The raw value is the log of the time constant, so it is as easy to learn in seconds as in years.
    """

    default = 0.9
    requirement = "above 0 and at most 1"
    limit = 1.0
    constraint_class = Fraction
    named_rules: ClassVar[dict[str, Rule]] = {"memory": rules.log_time_constant}

    def coordinate(self, site: Site) -> Coordinate:
        return super().coordinate(site) if self.is_standard(site.module) else rules.unknown(site)

    def for_process(self, module: Any) -> tuple[str, Tensor]:
        if self.is_standard(module):  # 1 − damping may be too small to hold
            return "decay", Fraction.rate(self.raw(module))
        damping = self.constrained(module)
        return "decay", -damping.clamp_min(torch.finfo(damping.dtype).tiny).log()
