"""The parameters that set a kernel's overall size.

A covariance between outputs, or a vector of loadings, sets that size a second time. ``fit`` needs to know of them, to
hold one of the two and to start the other from the data.
"""

import itertools
from typing import Any, NamedTuple

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import Tensor

from ...foundation.tensors import any_true
from ..base import StateSpaceKernel
from ..composite import ProductKernel, SumKernel
from ..parameters import Variance
from ..starts.periodogram import Periodogram
from ..starts.scales import Scales, positive_or
from ..starts.site import Site

_STOCK_NAMES = {
    stock.ScaleKernel: "outputscale",
    stock.LinearKernel: "variance",
    stock.ConstantKernel: "constant",
    stock.SpectralMixtureKernel: "mixture_weights",
}


class Amplitude(NamedTuple):
    """A parameter to which a part of the covariance is proportional."""

    kernel: Any
    name: str | None
    """None for a kernel whose variance is always 1."""

    @property
    def raw(self) -> Tensor:
        return getattr(self.kernel, f"raw_{self.name}")

    @property
    def is_learned(self) -> bool:
        return self.name is not None and self.raw.requires_grad

    @property
    def is_one_number(self) -> bool:
        return self.raw.numel() == self.kernel.batch_shape.numel()

    def factors_for(self, scales: Scales, regressor_power: Tensor | float) -> Tensor:
        """``(*batch, T)``: by how much its present value must be multiplied to suit each output."""
        outputs = range(scales.values.shape[-2])
        usual = torch.cat([self._usual(scales.output(output), regressor_power) for output in outputs], -1)
        if self.name is None:
            return usual
        value = getattr(self.kernel, self.name).detach().double().cpu()
        return usual / positive_or(value.reshape(*self.kernel.batch_shape, -1).sum(-1, keepdim=True), 1.0)

    def _usual(self, scales: Scales, regressor_power: Tensor | float) -> Tensor:
        """``(*batch, 1)``: where its own rule would start it for one output."""
        if not isinstance(self.kernel, StateSpaceKernel) or self.name is None:
            return scales.spread / regressor_power
        site = Site(
            module=self.kernel,
            attribute=f"raw_{self.name}",
            given=False,
            scales=scales,
            periodogram=Periodogram(scales),
            regressor_power=regressor_power,
            level_wanders=False,
            next_peak=itertools.count().__next__,
            next_factor=itertools.count().__next__,
        )
        coordinate = self.kernel.declared[self.name].coordinate(site)
        return site.constraint.transform(coordinate.raw(coordinate.scattered(site.raw.new_zeros(())))).cpu()


def amplitudes_of(kernel: Kernel) -> list[Amplitude]:
    """Those that, all multiplied by one number, multiply the kernel by it. Learned ones are preferred."""
    if isinstance(kernel, SumKernel | stock.AdditiveKernel):
        return [amplitude for part in kernel.kernels for amplitude in amplitudes_of(part)]
    if isinstance(kernel, ProductKernel | stock.ProductKernel):
        return _preferred([amplitudes_of(factor) for factor in kernel.kernels])
    if isinstance(kernel, StateSpaceKernel):
        return _variances_of(kernel) or [Amplitude(kernel, None)]
    name = next((name for cls, name in _STOCK_NAMES.items() if isinstance(kernel, cls)), None)
    if isinstance(kernel, stock.ScaleKernel):
        return _preferred([[Amplitude(kernel, name)], amplitudes_of(kernel.base_kernel)])
    return [Amplitude(kernel, name)]


def are_learned(amplitudes: list[Amplitude]) -> bool:
    return all(amplitude.is_learned for amplitude in amplitudes)


def _preferred(of_factors: list[list[Amplitude]]) -> list[Amplitude]:
    """Those of any one factor multiply a product."""
    return max(of_factors, key=lambda amplitudes: (are_learned(amplitudes), amplitudes[0].name is not None))


def _variances_of(kernel: StateSpaceKernel) -> list[Amplitude]:
    """Those that are not zero. Initial variances count only if there are no others, as a flat prior ignores them."""
    names = [name for name, parameter in kernel.declared.items() if isinstance(parameter, Variance)]
    names = [name for name in names if any_true(getattr(kernel, name) != 0)]
    of_shocks = [name for name in names if not name.startswith("initial_")]
    return [Amplitude(kernel, name) for name in of_shocks or names]
