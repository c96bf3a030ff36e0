"""Operators that never turn to an iterative approximation, and the warnings for when someone else does."""

import sys
import warnings
from typing import Any

import torch
from linear_operator import settings, to_dense
from linear_operator.operators import (
    CholLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from ..foundation.limits import LARGE_DENSE, MAX_DENSE
from ..foundation.tensors import any_true

_ITERATIVE = tuple(f"linear_operator.utils.{name}" for name in ("linear_cg", "lanczos"))
_CAUSES = (
    "Usual causes: a stock sum, product or ScaleKernel at the root of the kernel (wrap it in "
    "gpytorch_sts.as_state_space, or put this package's kernel on the left of + and *), the stock loss after "
    "`import botorch` or under observation_nan_policy (use gpytorch_sts.ExactMarginalLogLikelihood), the stock "
    "leave-one-out loss (use gpytorch_sts.LeaveOneOutPseudoLikelihood), a kernel without a state-space form, "
    "MultitaskKernel, or asking for covariance_matrix."
)


def check_dense(shape: tuple[int, ...]) -> None:
    """Warn of a large dense covariance, and refuse one that would not fit in memory."""
    size, text = torch.Size(shape).numel(), " × ".join(f"{n:,}" for n in shape)
    if size > MAX_DENSE:
        raise ValueError(f"A dense {text} covariance is over the limit of {MAX_DENSE:,} entries. {_CAUSES}")
    if shape[-2] * shape[-1] > LARGE_DENSE:
        warnings.warn(f"Building a dense {text} covariance, which is slow. {_CAUSES}", stacklevel=3)


def warn_of_stock_root(verb: str) -> None:
    warnings.warn(
        f"State-space kernels are being {verb} by a stock kernel, whose predictions use dense matrices, do not skip "
        "NaN targets, and can lose all precision on long series. Wrap it in gpytorch_sts.as_state_space(kernel).",
        stacklevel=3,
    )


def warn_if_iterative() -> None:
    """GPyTorch turns to iterative solvers in silence, and offers no hook, so look for one among the callers."""
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") not in _ITERATIVE:
        frame = frame.f_back
    if frame is not None:
        warnings.warn(f"An iterative solver is approximating this covariance. {_CAUSES}", stacklevel=2)


class Direct(LinearOperator):
    """Makes the decompositions that have no linear-time form use dense algebra at any size, not Lanczos."""

    def _choose_root_method(self) -> str:
        return "cholesky"

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, Tensor]:
        return super().diagonalization(method=method or "symeig")


class ExactDenseOperator(Direct, DenseLinearOperator):
    """A dense covariance that is solved by Cholesky at any size."""

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ZeroLinearOperator):
            return self
        return ExactDenseOperator(self.tensor + (to_dense(other) if isinstance(other, LinearOperator) else other))

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + DiagLinearOperator(diag.expand(*diag.shape[:-1], self.shape[-1]))

    def mul(self, other: Any) -> LinearOperator:
        return ExactDenseOperator(self.tensor * (to_dense(other) if isinstance(other, LinearOperator) else other))

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        return self.mul(other[..., None, None])

    def evaluate_kernel(self) -> LinearOperator:
        return self

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        return CholLinearOperator(self.cholesky()).solve(right_tensor, left_tensor)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if inv_quad_rhs is not None and any_true(inv_quad_rhs.isnan()):
            seen = ~inv_quad_rhs.isnan().any(-1)
            # A variance of 1 / 2π cancels the constant that the caller adds for a missing row.
            tensor = self.tensor * (seen[..., :, None] & seen[..., None, :])
            tensor = tensor + torch.diag_embed((~seen).to(tensor.dtype) / (2 * torch.pi))
            rhs = inv_quad_rhs.nan_to_num() * seen[..., None]
            return ExactDenseOperator(tensor).inv_quad_logdet(rhs, logdet, reduce_inv_quad)
        with settings.fast_computations(log_prob=False, solves=False):
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
