"""Copies of a model whose parameters Pyro draws from their priors."""

import copy
import functools
import sys
from collections.abc import Mapping

import gpytorch
import torch
from gpytorch.kernels import Kernel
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


def aligned_samples(model: gpytorch.Module, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Prepare a model of several series for ``pyro_load_from_samples``, and return the samples to give it.

    GPyTorch puts the draws in front of each part's own batch. Where the series share a part, its draws would then be
    taken for the series. So every part, and its samples, first gets as many batch dimensions as the whole model.
    """
    kernels = [module for module in model.modules() if isinstance(module, Kernel)]
    inputs = getattr(model, "train_inputs", None) or ()
    ranks = [len(kernel.batch_shape) for kernel in kernels] + [x.dim() - 2 for x in inputs]
    if inputs:
        has_outputs = hasattr(model.likelihood, "num_tasks")
        ranks.append(model.train_targets.dim() - (2 if has_outputs else 1))
    rank = max(ranks)

    aligned = dict(samples)
    for name, owner, _, closure, _ in model.named_priors():
        if name in samples:
            batch = getattr(owner, "batch_shape", closure(owner).shape[:-1])  # a noise is (*batch, 1)
            aligned[name] = samples[name][(slice(None), *[None] * (rank - len(batch)))]
    for kernel in kernels:
        kernel.batch_shape = torch.Size([*[1] * (rank - len(kernel.batch_shape)), *kernel.batch_shape])
    if any(x.dim() < rank + 2 for x in inputs):
        model.train_inputs = tuple(x[(None,) * (rank + 2 - x.dim())] for x in inputs)
    return aligned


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
