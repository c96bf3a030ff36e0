"""Copies of a model whose parameters Pyro draws from their priors."""

import copy
import functools
import sys

import gpytorch
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor

from ..processes.observations import NotDefiniteError


class OutOfRangeError(ValueError):
    """A parameter was given a value that its constraint does not allow."""


def random_copy(module: gpytorch.Module) -> gpytorch.Module:
    """A copy in which every parameter that is set keeps the gradient of its value.

    GPyTorch's own copy passes over the parts of sums and products, so that their draws get no gradient. It also copies
    each child on its own, which parts a mean from the kernel that it shares with the model.
    """
    result = copy.deepcopy(module)
    for part in result.modules():
        if isinstance(part, gpytorch.Module) and not is_random(part):
            cls: type = type(part)
            part.__class__ = _random_class(cls)
    _let_samplers_reject()
    return result


def is_random(module: torch.nn.Module) -> bool:
    """Whether the module is part of such a copy."""
    return isinstance(module, RandomModuleMixin)


def put_draw(module: torch.nn.Module, raw_name: str, raw: Tensor) -> None:
    """Put a tensor, with its gradient, in the place of a parameter."""
    delattr(module, raw_name)
    setattr(module, raw_name, raw)


@functools.cache
def _random_class(cls: type) -> type:
    return type(f"_Random{cls.__name__}", (RandomModuleMixin, cls), {})


def _let_samplers_reject() -> None:
    """NUTS tries wild values while it tunes its step. One that has no density is rejected, and does not end the run."""
    integrator = sys.modules.get("pyro.ops.integrator")
    if integrator is not None:
        integrator.register_exception_handler("gpytorch_sts", _has_no_density, warn_on_overwrite=False)


def _has_no_density(error: Exception) -> bool:
    return isinstance(error, NotDefiniteError | OutOfRangeError)
