"""Where each parameter of a model starts."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor
from torch.nn.functional import pad

from ...kernels.base import StateSpaceKernel
from ...kernels.carma import CARMAKernel
from ...kernels.composite import ProductKernel
from ...kernels.parameters import Variance
from ...processes.component import Values
from ...processes.observed import ObservedProcess
from ..means import InitialStateMean
from .coordinates import Coordinate
from .scales import Scales

_VECTORS = ("raw_ar", "raw_ma")
_SHORTEST_PERIODIC = 0.01


def _shaped(value: Tensor, parameter: Tensor, average: str = "geometric") -> Tensor:
    """A value for each series, ``(*batch, k)``, shaped like the parameter; series that share it are averaged."""
    for tail in range(parameter.dim() + 1):  # how many of the parameter's dimensions follow its batch
        batch = parameter.shape[: parameter.dim() - tail]
        if batch == value.shape[:-1] and (tail or value.shape[-1] == 1):
            return (
                value.reshape((*batch, *(1,) * (tail - 1), *value.shape[-1:][:tail]))
                .to(parameter.device)
                .expand(parameter.shape)
            )
    value = value.reshape(-1, value.shape[-1])
    value = value.log().mean(0).exp() if average == "geometric" else value.mean(0)
    return (value if parameter.dim() else value[0]).to(parameter.device).expand(parameter.shape)


def _has_free_variance(kernel: Kernel) -> bool:
    return any(
        isinstance(parameter, Variance) and getattr(module, parameter.raw_name).requires_grad
        for module in kernel.modules()
        if isinstance(module, StateSpaceKernel)
        for parameter in module.declared.values()
    )


def _without_units(model: torch.nn.Module) -> set[int]:
    """The kernels that are multiplied by something else that carries the data's variance."""
    carriers = stock.ScaleKernel | stock.LinearKernel | stock.ConstantKernel
    plain: set[int] = set()
    for kernel in model.modules():
        if isinstance(kernel, ProductKernel | stock.ProductKernel):
            able = [
                k for k in kernel.kernels if _has_free_variance(k) or any(isinstance(m, carriers) for m in k.modules())
            ]
            plain.update(id(module) for factor in able[1:] for module in factor.modules())
        elif isinstance(kernel, stock.ScaleKernel):
            plain.update([id(kernel)] if _has_free_variance(kernel) else map(id, kernel.base_kernel.modules()))
    return plain


class Starts:
    """A coordinate for each learned parameter of a model, and seeded starting points."""

    def __init__(self, model: Any, scales: Scales, operator: ObservedProcess | None) -> None:
        self.scales, self._operator, self._plain = scales, operator, _without_units(model)
        self._inputs = model.train_inputs[0]
        self._periods: list[tuple[Coordinate, float]] = []
        wanders = any(getattr(module, "label", "") in ("level", "trend") for module in model.modules())
        self._views = ("differenced", "local", "plain")[:: 1 if wanders else -1]
        modules, self.coordinates = dict(model.named_modules()), []
        for name, parameter in model.named_parameters():
            if parameter.requires_grad and parameter.numel():
                path, _, attribute = name.rpartition(".")
                public = ".".join(filter(None, (path.replace(".noise_covar", ""), attribute.removeprefix("raw_"))))
                self.coordinates.append(self._coordinate(public, modules[path], attribute))
        self._present = {
            c: c.of(c.parameter.detach().double()).nan_to_num(posinf=0, neginf=0) for c in self.coordinates
        }

    @property
    def has_many_optima(self) -> bool:
        return bool(self._periods) or any(c.attribute in _VECTORS for c in self.coordinates)

    def _coordinate(self, name: str, module: Any, attribute: str) -> Coordinate:
        scales, raw, short = self.scales, getattr(module, attribute).detach(), attribute.removeprefix("raw_")
        own = isinstance(module, StateSpaceKernel) and short in module.declared
        chosen = not module.declared[short].is_default(module) if own else bool(raw.any())
        start = module.declared[short].start if own else _stock_start(module, short)
        start = None if getattr(start, "__name__", "") == "arma" else getattr(start, "__name__", start)
        constraint: Any = getattr(module, f"{attribute}_constraint", None)
        base = Coordinate(name, module, attribute, "raw", torch.zeros_like(raw, dtype=torch.float64), chosen=chosen)

        if start == "memory" and module.declared[short].is_standard(module):
            base.usual, base.scatter = _shaped(scales.memory / 2, raw).log(), 1.0
        elif start == "carma_ar":
            base.usual, base.scatter = (
                _shaped(constraint.inverse_transform(_carma_ar(module, scales)), raw, "plain"),
                1.0,
            )
        elif start == "carma_ma":  # zero would be a saddle
            base.usual = base.unit = _shaped(_carma_ma(module, scales), raw)
            base.scatter = 0.5
        elif start and start != "memory":
            self._positive(base, start)
        elif isinstance(module, ConstantMean) and constraint is None:
            base.usual, base.unit = _shaped(scales.centre, raw, "plain"), _shaped(scales.spread, raw).sqrt()
        elif isinstance(module, InitialStateMean):
            size = module.design(self._inputs).detach().cpu().square().mean(-2).clamp_min(1e-300)
            base.unit = _shaped(scales.level / size, raw).sqrt()
        elif isinstance(module, LinearMean):
            base.unit, base.chosen = _shaped(scales.level, raw).sqrt(), True
        elif isinstance(module, Kernel) or constraint is not None:
            base.scatter = 0.5
        else:  # a network's weights
            base.unit, base.chosen = 0.1, True
        return base

    def _positive(self, coordinate: Coordinate, start: str) -> None:
        scales, module, raw = self.scales, coordinate.module, coordinate.parameter
        if start in ("period", "half_period"):
            share = 0.5 if start == "half_period" else 1.0
            period = scales.period(len(self._periods), self._views[0])
            value = period * share
            if coordinate.chosen:
                period = coordinate.natural().double().mean().cpu() / share
            # The likelihood's peak is about one cycle in the span wide.
            coordinate.kind, coordinate.unit = "log", _shaped((period / scales.span / 4).clamp_max(0.25), raw)
            self._periods.append((coordinate, share))
        elif start in ("time", "rate", "one"):
            value = {"time": scales.memory, "rate": 1 / scales.memory, "one": torch.ones(1)}[start]
            coordinate.kind, coordinate.scatter = "log", 1.0
            if start == "one":  # a start at a wrong period would shrink it until its series had hundreds of states
                coordinate.floor = min(_SHORTEST_PERIODIC, float(coordinate.natural().min()) / 2)
        else:
            if start == "carma_variance":
                value = scales.spread / _carma_unit_variance(module, scales)
            else:
                value = scales.variance(start, getattr(module, "origin", None) or 0.0, self._regressor_power(module))
            value = value / scales.spread if id(module) in self._plain else value
            coordinate.kind, coordinate.scatter = "variance", 1.2
            coordinate.floor = 1e-14 if start == "noise" else 1e-30
        coordinate.usual = _shaped(value.double(), raw)
        if not (isinstance(coordinate.constraint, GreaterThan) and coordinate.constraint.enforced):
            self._bounded(coordinate)

    @staticmethod
    def _bounded(coordinate: Coordinate) -> None:
        """Under a constraint with an upper bound, move the raw value, from the usual one if that is inside."""
        inside = coordinate.constraint.inverse_transform(coordinate.usual)
        coordinate.kind, coordinate.usual = "raw", torch.where(inside.isfinite(), inside, 0.0)

    def _regressor_power(self, module: Any) -> Tensor | float:
        if self._operator is None:
            return 1.0
        for factor in self._operator.process.factors:
            if factor.component is module or (
                isinstance(module, stock.LinearKernel) and factor.component.label == "linear"
            ):
                x = self._operator.observations.x[..., factor.columns[factor.component.timed :]].detach().double().cpu()
                power = x.square().mean(-2).sum(-1, keepdim=True)
                return torch.where(power > 0, power, 1.0)
        return 1.0

    def points(self, count: int, seed: int) -> Iterator[list[Tensor]]:
        """Starting coordinates: the chosen values first, then the usual ones, then random ones.

        Every series of a batch gets the same random numbers, so that none depends on the others.
        """
        generator = torch.Generator().manual_seed(seed)
        present = [self._present[c] for c in self.coordinates]
        anything_chosen = any(c.chosen and c.scatter for c in self.coordinates)
        for attempt in range(count):
            random = attempt > anything_chosen
            point = {}
            for c, own in zip(self.coordinates, present, strict=True):
                noise = torch.randn(
                    own.shape[-1:] if c.attribute in _VECTORS else (), generator=generator, dtype=own.dtype
                )
                keep = c.chosen and (attempt == 0 or not c.scatter)
                point[c] = own if keep else c.drawn(noise.to(own.device) * random)
            self._tune(point, attempt)
            yield list(point.values())

    def _tune(self, point: dict[Coordinate, Tensor], attempt: int) -> None:
        """Put the periods that were not chosen on peaks of the periodogram, other ones for each attempt."""
        free = [(c, share) for c, share in self._periods if c in point and not c.chosen]
        for k, (c, share) in enumerate(free):
            value = _shaped(share * self.scales.period(k + attempt // 3, self._views[attempt % 3]), c.parameter)
            point[c] = c.of(c.constraint.inverse_transform(value)).nan_to_num(0.0, 0.0, 0.0)
        for c in point:
            if isinstance(c.module, CARMAKernel) and c.attribute == "raw_ar" and c.module.order[0] > 1 and attempt % 2:
                ar = _carma_ar(
                    c.module, self.scales, self.scales.period(attempt // 4, ("plain", "differenced")[attempt % 4 == 3])
                )
                point[c] = c.of(_shaped(c.constraint.inverse_transform(ar), c.parameter, "plain"))
                stiffer = ar[..., -1:] / _carma_ar(c.module, self.scales)[..., -1:]  # the variance must follow
                for other in point:
                    if other.module is c.module and other.attribute == "raw_variance":
                        point[other] = other.drawn(_shaped(stiffer, other.parameter).log() / (2 * other.scatter))


def _from_roots(roots: list[Tensor]) -> Tensor:
    """The coefficients of ``Π (1 + root s)`` after the first, which are also those of ``Π (s + root)``."""
    coefficients = torch.ones_like(roots[0])
    for root in roots:
        coefficients = pad(coefficients, (0, 1)) + root * pad(coefficients, (1, 0))
    return coefficients[..., 1:].real


def _carma_ar(kernel: CARMAKernel, scales: Scales, period: Tensor | None = None) -> Tensor:
    roots = [1 / scales.memory + 0j] * kernel.order[0]
    if period is not None:
        roots[:2] = roots[0] + 2j * math.pi / period, roots[0] - 2j * math.pi / period
    return _from_roots(roots)


def _carma_ma(kernel: CARMAKernel, scales: Scales) -> Tensor:
    return _from_roots([scales.spacing / 2] * kernel.order[1]) if kernel.order[1] else scales.spacing[..., :0]


def _carma_unit_variance(kernel: CARMAKernel, scales: Scales) -> Tensor:
    """The variance of the process at its start, per unit of the driving noise."""
    ar = _carma_ar(kernel, scales) if kernel.declared["ar"].is_default(kernel) else kernel.ar.detach().double().cpu()
    one = torch.ones(1, dtype=torch.float64)
    return kernel.covariance(Values(ar=ar, ma=_carma_ma(kernel, scales), variance=one), one, one)


def _stock_start(module: Any, name: str) -> str | None:
    if name == "noise":
        return "noise"
    if name == "period_length":
        return "half_period" if isinstance(module, stock.CosineKernel) else "period"
    if name == "lengthscale":
        return (
            "one"
            if isinstance(module, stock.PeriodicKernel)
            else "time"
            if isinstance(module, stock.MaternKernel)
            else None
        )
    if isinstance(module, Kernel):
        return {"outputscale": "spread", "constant": "level", "variance": "coefficient"}.get(name)
    return None
