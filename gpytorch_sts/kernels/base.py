"""The base class that makes a component a GPyTorch kernel."""

import operator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ..foundation.arguments import number
from ..operators.kernel import ProcessKernel
from ..processes.component import Component
from ..processes.process import Process
from .parametrized import Parametrized, as_batch_shape

joins: dict[Any, Any] = {}
"""The classes that ``+`` and ``*`` return. They are kernels themselves, so ``composite.py`` enters them here."""

_MEANINGFUL = {"outputscale"}
"""Names that mean something on some kernel, so that a user may set them on another. Each of ours adds its own."""


def _is_ours(cls: type) -> bool:
    """A user's subclass may give any name a meaning."""
    return cls.__module__.startswith(f"{__package__}.")


class StateSpaceKernel(Component, Parametrized, ProcessKernel):
    r"""A kernel that knows its state-space form, so that training and prediction are exact in O(N).

    Over a step of length $\Delta$, its state moves as $z' = A(\Delta) z + \mathcal{N}(0, Q(\Delta))$, and its value is
    $h^\top z$. With $P(t)$ the covariance of the state,

    $$k(s, t) = h^\top A(t - s) P(s) \, h \qquad \text{for } s \le t.$$

    All of the package's kernels derive from this class, and take the arguments below. They combine with `+` and `*`,
    also with GPyTorch's kernels. To write your own, declare each `Parameter` or `Variance` as a class attribute, and
    define `covariance` and `blocks`. These class attributes say what kind of component it is:

    - `origin`: the time at which its state starts. The default, None, makes it stationary.
    - `flat`: whether a diffuse start gives its initial state a flat prior. It is False by default.
    - `label`: its default name in a decomposition.

    Args:
        batch_shape: Gives each series of a batch of this shape its own parameters.
        active_dims: The columns of `x` that the kernel sees. The first of them is the time.
        name: What `decompose` and `states` call this component.
        **parameters: For each parameter `p`: its value `p`, a GPyTorch prior `p_prior`, and a GPyTorch constraint
            `p_constraint`. A kernel that is not stationary also takes `origin`.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        class FadingShock(sts.StateSpaceKernel):
            label = "shock"
            origin = 0.0
            variance = sts.Variance("spread")
            decay = sts.Parameter("rate")

            def covariance(self, p, s, t):
                return p.variance * torch.exp(-p.decay * (s + t))

            def blocks(self, p, gap, start):
                kept = torch.exp(-p.decay * gap)
                return [sts.Block(transition=[[kept]], shock=[[0]], initial=[[p.variance]], loading=[1])]

        model = sts.StructuralGP([0, 1, 2, 3], [8.0, 4.1, 1.9, 1.0], FadingShock(variance=100, decay=0.7))
        print(model.predict([4]).mean)
        ```
    """

    _settable: tuple[str, ...] = ()
    """The settings that are not learned. ``_checked`` sees each value that they are given, also after construction."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if _is_ours(cls):
            _MEANINGFUL.update(cls._all_parameters, cls._settable)

    def __init__(
        self, *, batch_shape: Any = None, active_dims: Any = None, name: str | None = None, **parameters: Any
    ) -> None:
        ProcessKernel.__init__(self, as_batch_shape(batch_shape), _copied(active_dims))
        self.name = name
        if self.origin is not None:
            self.origin = number(parameters.pop("origin", self.origin), "origin")
        self.register_declared(parameters)

    # Settings

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "active_dims":
            value = _copied(value)
        elif name in _MEANINGFUL and name not in self._all_parameters:
            value = self._as_setting(name, value)
        super().__setattr__(name, value)

    def _as_setting(self, name: str, value: Any) -> Any:
        if name in self._settable:
            return self._checked(name, value)
        if value is None or callable(value):
            return value
        if _is_ours(type(self)):
            raise AttributeError(
                f"{type(self).__name__} has no {name}, so setting it would do nothing. It has "
                f"{', '.join([*self.declared, *self._settable])}."
            )
        return self._checked(name, value) if name in ("origin", "step") else value

    def _checked(self, name: str, value: Any) -> Any:
        """The value of a setting as it is kept, or an error. A subclass adds its own settings."""
        return number(value, name, positive=name == "step")

    # Structure

    def process(self, columns: tuple[int, ...]) -> Process:
        values = dict(parameter.for_process(self) for parameter in self.declared.values())
        return Process.of(self, columns, values, self.name or self.label)

    def readable_attributes(self) -> dict[str, Any]:
        attributes = self.module_attributes()
        return {name: value for name, value in attributes.items() if name not in ("_at_limit", "_set_to")}

    @property
    def is_stationary(self) -> bool:
        return self.timed and self.origin is None

    def __add__(self, other: Kernel) -> "StateSpaceKernel":
        return joins[operator.add].of(self, other)

    def __radd__(self, other: Any) -> "StateSpaceKernel":
        is_start_of_sum = isinstance(other, int) and other == 0
        return self if is_start_of_sum else joins[operator.add].of(other, self)

    def __mul__(self, other: Kernel) -> "StateSpaceKernel":
        return joins[operator.mul].of(self, other)

    # Saving

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self.saved:
            if getattr(self, name) is not None:
                destination[prefix + name] = torch.from_numpy(np.asarray(getattr(self, name)).copy())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        is_whole = any(f"{prefix}{name}_fixed" in state_dict for name in self.declared)
        settings = {name: state_dict.pop(prefix + name, None) for name in self.saved}
        super()._load_from_state_dict(state_dict, prefix, *args)
        if not is_whole:  # parameters alone, as from named_parameters()
            return
        for name, value in settings.items():
            if value is not None:
                value = value.cpu().clone() if value.dim() else value.item()
            super().__setattr__(name, value)  # one at a time, they might not pass the checks that they pass together


def _copied(active_dims: Any) -> Any:
    return active_dims.clone() if isinstance(active_dims, torch.Tensor) else active_dims
