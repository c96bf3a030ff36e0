"""Which of GPyTorch's own kernels have a state-space form, and the process of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpytorch import kernels
from gpytorch.kernels import Kernel

from ..processes.component import Component
from ..processes.forms.gaussian import Gaussian, SpectralMixture
from ..processes.forms.matern import Matern
from ..processes.forms.static import Constant, Linear
from ..processes.forms.waves import Cosine, Periodic
from ..processes.process import Process
from .errors import NoStateSpaceError

TOLERANCE = 1e-9
"""The default error of a form that is not exact, relative to its variance: far below any that data show."""


class _Form(NamedTuple):
    component: Callable[[Any, float], Component]
    """From the kernel and the tolerance."""
    parameters: dict[str, int]
    """The name of each, and how many of its dimensions follow the batch."""
    one_column: bool = True
    on_request: bool = False
    """Whether only ``as_state_space`` brings it in. The form is then an approximation, which a user must choose."""


_FORMS: dict[type[Kernel], _Form] = {
    kernels.MaternKernel: _Form(lambda kernel, _: Matern(kernel.nu), {"lengthscale": 2}),
    kernels.RBFKernel: _Form(lambda _, tolerance: Gaussian(tolerance), {"lengthscale": 2}, on_request=True),
    kernels.SpectralMixtureKernel: _Form(
        lambda _, tolerance: SpectralMixture(tolerance),
        {"mixture_weights": 1, "mixture_means": 3, "mixture_scales": 3},
        on_request=True,
    ),
    kernels.PeriodicKernel: _Form(lambda _, tolerance: Periodic(tolerance), {"lengthscale": 2, "period_length": 2}),
    kernels.CosineKernel: _Form(lambda *_: Cosine(), {"period_length": 2}),
    kernels.LinearKernel: _Form(lambda *_: Linear(), {"variance": 2}, one_column=False),
    kernels.ConstantKernel: _Form(lambda *_: Constant(), {"constant": 1}, one_column=False),
}


def is_plain(kernel: object, cls: type[Kernel]) -> bool:
    """Whether ``kernel`` is a ``cls`` whose covariance no subclass has changed."""
    return isinstance(kernel, cls) and type(kernel).forward is cls.forward


def _form_of(kernel: Kernel, columns: int) -> _Form:
    """The form of a stock kernel on that many input columns."""
    name = type(kernel).__name__
    form = next((form for cls, form in _FORMS.items() if is_plain(kernel, cls)), None)
    if form is None:
        known = ", ".join(cls.__name__ for cls in _FORMS)
        raise NoStateSpaceError(f"{name} has no finite state-space form (of GPyTorch's kernels, {known} have one)")
    columns = max(columns, kernel.ard_num_dims or 1)
    if form.one_column and columns > 1:
        raise NoStateSpaceError(
            f"{name} has a state-space form on one column, not {columns} (pick it with active_dims)"
        )
    return form


def require_form(kernel: Kernel, tolerance: float) -> bool:
    """Refuse a stock kernel that has no form to this tolerance. Returns whether its form must be asked for."""
    form = _form_of(kernel, 1 if kernel.active_dims is None else kernel.active_dims.numel())
    form.component(kernel, tolerance)
    return form.on_request


def stock_process(kernel: Kernel, columns: tuple[int, ...], tolerance: float | None) -> Process:
    """Of a stock kernel that is no sum, product or scale. ``tolerance`` is None outside ``as_state_space``."""
    form = _form_of(kernel, len(columns))
    if form.on_request and tolerance is None:
        raise NoStateSpaceError(
            f"{type(kernel).__name__} has no exact state-space form (wrap the kernel in as_state_space for one that "
            f"is within {TOLERANCE})"
        )
    component = form.component(kernel, tolerance or TOLERANCE)
    parameters = {name: getattr(kernel, name).flatten(-dims) for name, dims in form.parameters.items()}
    return Process.of(component, columns, parameters, component.label)
