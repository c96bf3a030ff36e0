"""Kernels of format 1, whose pickles named the transforms of their constraints and the closures of their priors."""

import functools
from typing import Any

from torch import Tensor

from ...kernels.constraints import Transformed


def kernel(empty: Any, state: dict[str, Any]) -> None:
    """Both now refer to the parameter that they belong to."""
    for name, parameter in type(empty)._all_parameters.items():
        constraint_name = f"{parameter.raw_name}_constraint"
        old = state["_constraints"].get(constraint_name)
        if isinstance(old, Transformed) or getattr(old, "_transform", None) in (damping, wave):
            new = parameter.constraint().to(old.lower_bound)
            if isinstance(new, Transformed):
                state["_constraints"][constraint_name] = state["_modules"][constraint_name] = new

        prior, closure, _ = state["_priors"].get(f"{name}_prior", (None, None, None))
        if isinstance(closure, functools.partial) and closure.func is read:
            state["_priors"][f"{name}_prior"] = prior, parameter.fget, parameter.fset


# What the old names stand for. They still work, in case a user has put a constraint on a parameter of their own.


def read(name: str, module: Any) -> Tensor:
    return getattr(module, name)


def write(name: str, module: Any, value: Tensor) -> None:
    setattr(module, name, value)


def damping(raw: Tensor) -> Tensor:
    return (-(-raw).exp()).exp()


def raw_damping(value: Tensor) -> Tensor:
    return -(-value.log()).log()


def wave(raw: Tensor) -> Tensor:
    return (1 + raw.sin()) / 2


def raw_wave(share: Tensor) -> Tensor:
    return (2 * share - 1).asin()
