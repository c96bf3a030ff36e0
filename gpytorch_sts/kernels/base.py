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


class StateSpaceKernel(Component, Parametrized, ProcessKernel):
    """A kernel that knows its state-space form, so that training and prediction are exact in O(N).

    A subclass declares its parameters as class attributes, and defines ``covariance`` and ``blocks``.

    Args:
        batch_shape: gives each series of a batch its own parameters.
        active_dims: the input columns that the kernel sees. Time is the first of them.
        name: what ``decompose`` calls this component.
        **parameters: ``p=value``, ``p_prior=`` and ``p_constraint=`` for each parameter ``p``.
    """

    def __init__(
        self, *, batch_shape: Any = None, active_dims: Any = None, name: str | None = None, **parameters: Any
    ) -> None:
        ProcessKernel.__init__(self, as_batch_shape(batch_shape), active_dims)
        self.name = name
        if self.origin is not None:
            self.origin = number(parameters.pop("origin", self.origin), "origin")
        self.register_declared(parameters)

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
        own = {name: state_dict.pop(prefix + name, None) for name in self.saved}
        has_flags = any(f"{prefix}{name}_fixed" in state_dict for name in self.declared)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if not has_flags:  # parameters alone, as from named_parameters()
            return
        for name, value in own.items():
            if value is not None:
                value = value.cpu().clone() if value.dim() else value.item()
            setattr(self, name, value)
