"""Running the ``forward`` of an exact GP that holds one of our kernels, so that its covariance is one exact operator.

In ``b(x) * c(x) + a(x)``, two stock covariances are multiplied before they meet ours. GPyTorch would make that product
dense in the model's dtype, or take it from approximate roots. So while such a ``forward`` runs, the stock kernels that
it calls on its rows return this package's lazy covariance too.
"""

import copy
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.models import GP
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .conversion import exact_form, holds_our_covariance
from .errors import warn_of_dense_algebra
from .exact import DenseOperator, ExactOperator, in_float64
from .lazy import LazyCovariance
from .trees import holds_our_kernel, is_approximation

_rows: ContextVar[int | None] = ContextVar("rows", default=None)
"""The number of inputs of the ``forward`` that is running, if its model holds one of our kernels."""


def is_part_of_our_prior(kernel: Kernel, x1: Any, x2: Any) -> bool:
    """Whether a stock kernel that is meant to be exact is called on the rows of such a ``forward``."""
    if torch.compiler.is_compiling():  # a model of ours runs outside the compiler, which cannot read this variable
        return False
    if settings.lazily_evaluate_kernels.off():  # GPyTorch is working out a covariance that was left to it
        return False
    rows = _rows.get()
    is_over_rows = rows is not None and (x2 is None or x2 is x1) and _count_rows(x1) == rows
    return is_over_rows and not any(map(is_approximation, kernel.modules()))


def exact_prior(model: torch.nn.Module, forward: Callable[..., Any], *inputs: Any, **keywords: Any) -> Any:
    """What the model's ``forward`` returns, with an exact covariance if one of our kernels is involved."""
    is_ours = _has_kernel_of_ours(model)
    if is_ours:
        prior = _run_ours(forward, inputs, keywords)
    elif torch.compiler.is_compiling():
        prior = forward(*inputs, **keywords)
    else:  # a stock model that is called within one of ours stays as it is
        prior = _with_rows(None, forward, inputs, keywords)
    if not isinstance(prior, MultivariateNormal):
        return prior
    if prior.islazy and holds_our_covariance(prior.lazy_covariance_matrix):
        if not isinstance(prior.lazy_covariance_matrix, LazyCovariance):
            prior = with_covariance(prior, exact_form(prior.lazy_covariance_matrix))
    elif is_ours and _holds_matrix(prior.lazy_covariance_matrix, prior.loc.shape[-1]):
        prior = with_covariance(prior, _from_matrix(prior.lazy_covariance_matrix))
    else:
        return prior
    return prior if getattr(prior, "_interleaved", True) else _interleaved(prior)


def with_covariance(distribution: MultivariateNormal, covariance: ExactOperator) -> MultivariateNormal:
    """The same distribution, with another operator for the same covariance."""
    if covariance is distribution.lazy_covariance_matrix:
        return distribution
    changed = copy.copy(distribution)
    changed._islazy = True
    changed._covar = changed.lazy_covariance_matrix = covariance
    return changed


def _has_kernel_of_ours(module: torch.nn.Module | None) -> bool:
    """Whether a model has one for its own covariance, and not in its mean, its noise or an approximation."""
    if isinstance(module, Kernel):
        return holds_our_kernel(module)
    children = () if module is None else module._modules.values()
    return any(_has_kernel_of_ours(child) for child in children if not isinstance(child, Mean | Likelihood | GP))


def _count_rows(x: Any) -> int | None:
    if not isinstance(x, Tensor) or x.dim() == 0:
        return None
    return x.shape[-2 if x.dim() > 1 else -1]


def _run_ours(forward: Callable[..., Any], inputs: Any, keywords: Any) -> Any:
    try:
        with settings.lazily_evaluate_kernels(True):  # or its stock kernels would be dense before we see them
            return _with_rows(_count_rows(inputs[0]) if inputs else None, forward, inputs, keywords)
    except torch.linalg.LinAlgError as error:
        raise torch.linalg.LinAlgError(
            f"{error} If forward turns a covariance into a plain matrix, rounding may have made it so. Leave it lazy, "
            "without to_dense."
        ) from error


def _with_rows(rows: int | None, forward: Callable[..., Any], inputs: Any, keywords: Any) -> Any:
    token = _rows.set(rows)
    try:
        return forward(*inputs, **keywords)
    finally:
        _rows.reset(token)


def _holds_matrix(value: Any, rows: int) -> bool:
    """Whether a whole plain matrix is in a tree of operators. A tree without one is the user's own structure."""
    if isinstance(value, DenseLinearOperator):
        return value.matrix_shape == (rows, rows)
    return isinstance(value, LinearOperator) and any(_holds_matrix(part, rows) for part in value._args)


def _from_matrix(covariance: LinearOperator) -> DenseOperator:
    """GPyTorch would solve a large matrix by conjugate gradients."""
    rounded = covariance.dtype != torch.float64
    cause = "forward turns its covariance into a plain matrix"
    if rounded:
        cause += ", whose entries are rounded (leave it lazy, or call model.double())"
    warn_of_dense_algebra(cause)
    return DenseOperator(in_float64(covariance, cause), rounded)


def _interleaved(prior: MultitaskMultivariateNormal) -> MultitaskMultivariateNormal:
    """An exact GP takes the first rows for the training data, which they are only if the outputs are interleaved."""
    inputs, outputs = prior.event_shape
    covariance = exact_form(prior.lazy_covariance_matrix)
    cause = "forward returns outputs that are not interleaved (use MultitaskKernel or from_batch_mvn)"
    warn_of_dense_algebra(cause)
    order = torch.arange(inputs * outputs, device=covariance.device).reshape(outputs, inputs).T.flatten()
    matrix = covariance.dense(cause)[..., order, :][..., order]
    return MultitaskMultivariateNormal(prior.mean, DenseOperator(matrix, covariance.dtype != torch.float64))
