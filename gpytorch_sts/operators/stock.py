"""Which of GPyTorch's own kernels have a state-space form, and the process of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpytorch import kernels
from gpytorch.kernels import Kernel

from ..processes.component import Component
from ..processes.forms.matern import Matern
from ..processes.forms.static import Constant, Linear
from ..processes.forms.waves import Cosine, Periodic
from ..processes.process import Process
from .errors import NoStateSpaceError

TOLERANCE = 1e-9
"""The default error of a form that is a truncated series, relative to its variance: far below any that data show."""


class _Form(NamedTuple):
    component: Callable[[Any, float], Component]
    """From the kernel and the tolerance."""
    parameters: tuple[str, ...]
    one_column: bool = True


_FORMS: dict[type[Kernel], _Form] = {
    kernels.MaternKernel: _Form(lambda kernel, _: Matern(kernel.nu), ("lengthscale",)),
    kernels.PeriodicKernel: _Form(lambda _, tolerance: Periodic(tolerance), ("lengthscale", "period_length")),
    kernels.CosineKernel: _Form(lambda *_: Cosine(), ("period_length",)),
    kernels.LinearKernel: _Form(lambda *_: Linear(), ("variance",), one_column=False),
    kernels.ConstantKernel: _Form(lambda *_: Constant(), ("constant",), one_column=False),
}


def is_plain(kernel: object, cls: type[Kernel]) -> bool:
    """Whether ``kernel`` is a ``cls`` whose covariance no subclass has changed."""
    return isinstance(kernel, cls) and type(kernel).forward is cls.forward


def require_form(kernel: Kernel, columns: int) -> _Form:
    """The form of a stock kernel on that many input columns."""
    name = type(kernel).__name__
    form = next((form for cls, form in _FORMS.items() if is_plain(kernel, cls)), None)
    if form is None:
        known = ", ".join(cls.__name__ for cls in _FORMS)
        raise NoStateSpaceError(f"{name} has no finite state-space form (of GPyTorch's kernels, {known} have one)")
    if form.one_column and columns > 1:
        raise NoStateSpaceError(
            f"{name} has a state-space form on one column, not {columns} (pick it with active_dims)"
        )
    return form


def stock_process(kernel: Kernel, columns: tuple[int, ...], tolerance: float | None) -> Process:
    """Of a stock kernel that is no sum, product or scale. ``tolerance`` is None outside ``as_state_space``."""
    form = require_form(kernel, len(columns))
    component = form.component(kernel, tolerance or TOLERANCE)
    parameters = {name: getattr(kernel, name).reshape(*kernel._batch_shape, -1) for name in form.parameters}
    return Process.of(component, columns, parameters, component.label)
