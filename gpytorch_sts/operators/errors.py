"""Errors and warnings about the way a covariance is being worked with."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..foundation.limits import LARGE_DENSE, max_dense
from ..foundation.tensors import any_true
from ..processes.observations import NotDefiniteError

_ITERATIVE_SOLVERS = ("linear_operator.utils.linear_cg", "linear_operator.utils.lanczos")

_MOST_CANCELLED = 1e11
"""A variance over what the earlier rows leave of it. At this ratio, a dense log-likelihood is off by about 1e-4."""

ASKED_FOR = "the whole matrix was asked for, as by to_dense, covariance_matrix or rsample with base_samples"


class Announced(str):
    """A cause of dense algebra that the user has been told, so that no later step tells it again."""


class NoStateSpaceError(ValueError):
    """A kernel has no finite state-space form. The message is a clause that says why."""


class NoDensityError(NotDefiniteError, NotPSDError):
    """Also a ``NotPSDError``, which BoTorch's optimiser knows to step back from."""


@contextmanager
def raising_not_psd() -> Iterator[None]:
    """Report a covariance that is not positive definite in the way that GPyTorch's users expect."""
    try:
        yield
    except NotDefiniteError as error:
        raise NoDensityError(*error.args).with_traceback(error.__traceback__) from None


def check_dense(shape: tuple[int, ...], cause: str) -> None:
    """Refuse a dense covariance that would not fit in memory, and warn of a large one. ``cause`` is a clause."""
    limit = max_dense(training=torch.is_grad_enabled())
    if torch.Size(shape).numel() > limit:
        raise ValueError(
            f"A dense {_as_text(shape)} covariance is over the limit of {limit:,} entries for the memory at hand. It "
            f"is needed because {cause}. Use fewer points, or only kernels that as_state_space takes and operations "
            "that are O(N)."
        )
    if shape[-2] * shape[-1] > LARGE_DENSE:
        warnings.warn(f"Building a dense {_as_text(shape)} covariance, which is slow, because {cause}.", stacklevel=3)


def _as_text(shape: tuple[int, ...]) -> str:
    return " × ".join(f"{size:,}" for size in shape)


def warn_of_dense_algebra(cause: str | None) -> None:
    if cause and not isinstance(cause, Announced):
        warnings.warn(f"This kernel uses dense O(N³) algebra, because {cause}.", stacklevel=2)


def warn_if_cancelled(matrix: Tensor, factor: Tensor) -> None:
    """Cholesky's method finds each row's own variance by subtraction, with an error of the size of its prior one."""
    prior = matrix.diagonal(dim1=-2, dim2=-1)
    left = factor.diagonal(dim1=-2, dim2=-1).square()
    if any_true(prior > _MOST_CANCELLED * left):
        warnings.warn(
            f"Some prior variances are over {_MOST_CANCELLED:.0e} times what the other rows leave of them, so dense "
            "algebra gives few correct digits. For a start that is unknown, wrap the kernel in as_state_space and use "
            "StructuralGP(..., diffuse=True). Otherwise use smaller initial variances, and an origin near the first "
            "time.",
            stacklevel=2,
        )


def warn_if_iterative() -> None:
    """linear_operator turns to iterative solvers in silence, and offers no hook, so look for one among the callers."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") not in _ITERATIVE_SOLVERS:
        frame = frame.f_back
    if frame is not None:
        warnings.warn(
            "An iterative solver is approximating a state-space covariance, as for sqrt_inv_matmul. Use solve, "
            "logdet, cholesky or a MultivariateNormal, which are exact.",
            stacklevel=2,
        )
