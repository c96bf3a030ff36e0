"""The parameters that a model learns, each with the coordinate that its rule gives it."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import LinearKernel
from torch import Tensor
from torch.nn import Module

from ...foundation.tensors import has_nan, take
from ...kernels.parameters import Parameter
from ...kernels.starts.coordinates import Coordinate
from ...kernels.starts.periodogram import Periodogram
from ...kernels.starts.scales import Scales, positive_or
from ...kernels.starts.site import Rule, Site
from ...processes.forms.static import Linear
from . import stock
from .interface import Data, method_of


@dataclass(frozen=True, eq=False)
class Learned:
    """One raw parameter."""

    path: str
    """Of its module, as the result shows it."""
    module: Any
    attribute: str
    coordinate: Coordinate
    given: bool
    """Whether the present value was chosen, by the user or by earlier training."""

    @property
    def parameter(self) -> Tensor:
        return getattr(self.module, self.attribute)

    @property
    def name(self) -> str:
        return _joined(self.path, self.attribute.removeprefix("raw_"))

    @torch.no_grad()
    def reported(self) -> dict[str, Tensor]:
        """Copies of the present values as the user knows them, by name."""
        names = self.coordinate.reports or [self.attribute.removeprefix("raw_")]
        return {_joined(self.path, name): getattr(self.module, name, self.parameter).detach().clone() for name in names}


@torch.no_grad()
def learned_by(model: Module, data: Data) -> list[Learned]:
    """In the order of ``model.parameters()``."""
    periodogram_of = functools.cache(Periodogram)
    peaks = itertools.count()
    factors = itertools.count()
    held = _held_by(model)
    level_wanders = any(getattr(module, "level_state", None) is not None for module in model.modules())
    learned: dict[Tensor, Learned] = {}
    for path, module, scales in _walk("", model, _scales_of(data), {}):
        for attribute, parameter in module.named_parameters(recurse=False):
            if not parameter.requires_grad or not parameter.numel() or parameter in learned or parameter in held:
                continue
            site = Site(
                module=module,
                attribute=attribute,
                given=_is_given(module, attribute),
                scales=scales,
                periodogram=periodogram_of(scales),
                regressor_power=_regressor_power(module, data),
                level_wanders=level_wanders,
                diffuse=data.process is not None and data.process.diffuse,
                next_peak=peaks.__next__,
                next_factor=factors.__next__,
            )
            coordinate = _rule(module, attribute, data)(site)
            learned[parameter] = Learned(path.replace(".noise_covar", ""), module, attribute, coordinate, site.given)
    return list(learned.values())


def _held_by(model: Module) -> set[Tensor]:
    methods = [method_of(module, "fit_holds") for module in model.modules()]
    return {parameter for fit_holds in methods if fit_holds for parameter in fit_holds()}


def _scales_of(data: Data) -> Scales:
    if data.several_outputs:
        return Scales(data.times[..., None, :], _with_stand_ins(data.y.mT), several_outputs=True)
    return Scales(data.times, data.y)


def _with_stand_ins(outputs: Tensor) -> Tensor:
    """Of ``outputs (*batch, T, N)``, one without data has no scale. It starts as the one with the most data does."""
    counts = (~outputs.isnan()).sum(-1)
    fullest = take(outputs, counts.argmax(-1, keepdim=True), -2)
    return torch.where(counts[..., None] == 0, fullest, outputs)


def _walk(
    path: str, module: Module, scales: Scales, exceptions: dict[Module, Scales]
) -> Iterator[tuple[str, Module, Scales]]:
    """Each module, with the scales that it starts from. They are its parent's, but for the ``exceptions``."""
    yield path, module, scales
    fit_scales = method_of(module, "fit_scales")
    exceptions = {**exceptions, **stock.scales_within(module, scales)}
    for name, child in module.named_children():
        within = fit_scales(scales, child) if fit_scales else exceptions.get(child, scales)
        yield from _walk(_joined(path, name), child, within, exceptions)


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _declared(module: Module, attribute: str) -> Parameter | None:
    declared = getattr(type(module), attribute.removeprefix("raw_"), None)
    return declared if isinstance(declared, Parameter) else None


def _rule(module: Module, attribute: str, data: Data) -> Rule:
    declared = _declared(module, attribute)
    if declared is not None:
        return declared.coordinate
    fit_rule = method_of(module, "fit_rule")
    return (fit_rule and fit_rule(attribute)) or stock.rule_for(module, attribute, data)


def _is_given(module: Module, attribute: str) -> bool:
    """GPyTorch's raw values are zero by default. A NaN, which a diverged optimiser leaves, was nobody's choice."""
    raw = getattr(module, attribute)
    declared = _declared(module, attribute)
    is_default = not raw.any() if declared is None else declared.is_default(module)
    return not is_default and not (has_nan(raw) and bool(raw.isnan().all()))


def _regressor_power(module: Module, data: Data) -> Tensor | float:
    """Of the first regression that the module is, or holds."""
    parts = list(module.modules())
    is_linear = any(isinstance(part, LinearKernel) for part in parts)
    for factor in data.process.factors if data.process else ():
        component, columns, _ = factor
        if factor.has_regressors and (component in parts or (is_linear and isinstance(component, Linear))):
            regressors = data.x[..., columns[component.timed :]].detach().double().cpu()
            return positive_or(regressors.square().mean(-2).sum(-1, keepdim=True), 1.0)
    return 1.0
