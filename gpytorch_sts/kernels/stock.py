"""State-space forms of GPyTorch's own kernels."""

import math

import numpy as np
import scipy.special
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor

from ..engines.system import Block
from ..foundation.limits import MAX_STATES, check_states
from ..foundation.tensors import readable
from ..processes.component import Component, Values
from ..processes.process import Factor
from .base import leaf
from .functions import diagonal, rotation

TOLERANCE = 1e-9


class NoStateSpaceError(ValueError):
    """A kernel has no finite state-space form."""


class _Matern(Component):
    """The state is ``f, (D + 1) f, (D + 1)² f`` in scaled time, which makes ``A`` triangular."""

    label = "matern"

    def __init__(self, nu: float) -> None:
        self.size, self.rate = round(nu + 0.5), math.sqrt(2 * nu)

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        x = (s - t).abs() * (self.rate / p.lengthscale)
        return torch.exp(-x) * (1, 1 + x, 1 + x + x * x / 3)[self.size - 1]

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        x = gap * (self.rate / p.lengthscale)
        bands = [torch.exp(-x)]
        for k in range(1, self.size):
            bands.append(bands[-1] * (x / k if k > 1 else x))
        transition = [[0.0] * i + bands[: self.size - i] for i in range(self.size)]
        stationary = ([[1]], [[1, 1], [1, 2]], [[1, 1, 2 / 3], [1, 4 / 3, 4 / 3], [2 / 3, 4 / 3, 8 / 3]])
        return [Block(transition, None, stationary[self.size - 1], [1, 0, 0][: self.size])]


class _Cosine(Component):
    label = "cosine"

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.cos(math.pi / p.period_length * (s - t))

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        angle = math.pi / p.period_length * gap
        return [Block(rotation(angle.cos(), angle.sin()), diagonal(0, 0), diagonal(1, 1), [1, 0])]


class _Periodic(Component):
    """``exp(z (cos θ − 1)) = e⁻ᶻ (I₀(z) + 2 Σ Iⱼ(z) cos jθ)`` with ``z = 1 / lengthscale`` (Solin and Särkkä, 2014)."""

    label, large = "periodic", True

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.exp(-2 / p.lengthscale * torch.sin(math.pi / p.period_length * (s - t)).square())

    def _harmonics(self, lengthscale: Tensor) -> int:
        shortest = lengthscale.nan_to_num(1.0).min().clamp_min(1e-8).item() if readable(lengthscale) else 1.0
        weights = 2 * scipy.special.ive(np.arange(2 * MAX_STATES, 0, -1), 1 / shortest)
        count = int((weights.cumsum() > self.tolerance).sum())
        what = f"PeriodicKernel with lengthscale {shortest:.3g}"
        check_states(2 * count + 1, what, "Give the lengthscale a lower bound, or raise as_state_space's tolerance.")
        return max(count, 1)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        count = self._harmonics(p.lengthscale)
        # The trapezoid rule on a periodic function is exact to rounding, and unlike Bessel functions has gradients.
        grid = torch.arange(4 * count + 16, dtype=gap.dtype, device=gap.device) * (2 * math.pi / (4 * count + 16))
        orders = torch.arange(count + 1, dtype=gap.dtype, device=gap.device)
        weights = torch.exp((grid.cos() - 1) / p.lengthscale) @ torch.cos(grid[:, None] * orders) * (2 / len(grid))
        constant, *others = weights.clamp_min(0).split(1, -1)
        angles = orders[1:, None] * (2 * math.pi / p.period_length * gap)[..., None, :]
        waves = zip(angles.cos().unbind(-2), angles.sin().unbind(-2), others, strict=True)
        blocks = [Block(rotation(cos, sin), diagonal(0, 0), diagonal(w, w), [1, 0]) for cos, sin, w in waves]
        return [Block([[1]], [[0]], [[constant / 2]], [1]), *blocks]


class _Constant(Component):
    label = "constant"
    timed = False

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return p.constant

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[p.constant]], [1])]


class _Linear(Component):
    label = "linear"
    timed = False

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        return torch.ones_like(s)

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        return [Block([[1]], [[0]], [[1]], [1])]

    def regressors(self, p: Values, x: Tensor) -> Tensor:
        return x * p.variance.sqrt()[..., None, :]


_PARAMETERS = {
    kernels.MaternKernel: ("lengthscale",),
    kernels.PeriodicKernel: ("lengthscale", "period_length"),
    kernels.CosineKernel: ("period_length",),
    kernels.LinearKernel: ("variance",),
    kernels.ConstantKernel: ("constant",),
}


def is_plain(kernel: object, cls: type[Kernel]) -> bool:
    """Whether ``kernel`` is a ``cls`` whose covariance no subclass has changed."""
    return isinstance(kernel, cls) and type(kernel).forward is cls.forward


def require_form(kernel: Kernel, columns: int) -> type[Kernel]:
    """The stock class of a kernel that has a state-space form on that many input columns."""
    name = type(kernel).__name__
    cls = next((cls for cls in _PARAMETERS if is_plain(kernel, cls)), None)
    if cls is None:
        known = ", ".join(cls.__name__ for cls in _PARAMETERS)
        raise NoStateSpaceError(f"{name} has no finite state-space form (of GPyTorch's kernels, {known} have one)")
    if columns > 1 and cls not in (kernels.LinearKernel, kernels.ConstantKernel):
        raise NoStateSpaceError(
            f"{name} has a state-space form on one column, not {columns} (pick it with active_dims)"
        )
    return cls


def stock_factor(kernel: Kernel, columns: tuple[int, ...], found: list[Tensor], tolerance: float) -> Factor:
    cls = require_form(kernel, len(columns))
    component = {
        kernels.MaternKernel: lambda: _Matern(kernel.nu),
        kernels.PeriodicKernel: lambda: _Periodic(tolerance),
        kernels.CosineKernel: _Cosine,
        kernels.LinearKernel: _Linear,
        kernels.ConstantKernel: _Constant,
    }[cls]()
    batch = kernel._batch_shape
    return leaf(
        component, columns, ((name, getattr(kernel, name).reshape(*batch, -1)) for name in _PARAMETERS[cls]), found
    )
