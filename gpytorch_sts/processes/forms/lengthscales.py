"""A guard for the lengthscales of GPyTorch's kernels, which a line search may drive almost to zero."""

from torch import Tensor

_SHORTEST = 1e-30
"""The process is white noise at any spacing that data can have, and the gradient does not yet overflow."""


def bounded(lengthscale: Tensor) -> Tensor:
    return lengthscale.clamp_min(_SHORTEST)
