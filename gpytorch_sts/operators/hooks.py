"""The only place that changes GPyTorch itself.

GPyTorch asks the root of a kernel alone how to predict, records algebra on covariances without asking them, and
subtracts the mean before a covariance sees the targets. A kernel cannot make such models exact from the inside, so a
few of GPyTorch's functions are wrapped here when the package is imported.

Each wrapper acts only if one of this package's kernels is involved. Otherwise it calls the original with the same
arguments, and a test shows that such models give the same bits as without the import.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from gpytorch.models import GP, ExactGP, exact_gp
from linear_operator.operators import LinearOperator, SumLinearOperator
from torch import Tensor

from ..foundation.recording import is_recorded, recordable
from .conversion import exact_form, holds_our_covariance
from .distributions import leave_one_out_density, log_density
from .draws import aligned_samples, random_copy
from .exact import ExactOperator, convert
from .kernel import call_kernel
from .lazy import LazyCovariance
from .strategy import StateSpaceStrategy
from .trees import HasProcess, holds_our_kernel, own_active_dims

Original = Callable[..., Any]


def _call_kernel(
    original: Original,
    kernel: Kernel,
    x1: Tensor,
    x2: Tensor | None = None,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    **params: Any,
) -> Any:
    """A stock sum, product or wrapper of our kernels is evaluated like one of ours."""
    if not holds_our_kernel(kernel):
        return original(kernel, x1, x2, diag, last_dim_is_batch, **params)
    return call_kernel(kernel, x1, x2, diag, {**params, "last_dim_is_batch": last_dim_is_batch})


def _multiply(original: Original, left: LinearOperator, right: LinearOperator) -> LinearOperator:
    """A product with a stock covariance on the left would start from approximate roots of both."""
    if holds_our_covariance(right):
        return convert(right).mul(left)
    return convert(left).mul(right) if holds_our_covariance(left) else original(left, right)


def _add(original: Original, left: SumLinearOperator, right: Any) -> LinearOperator:
    """A stock sum cannot take a constant."""
    is_constant = isinstance(right, int | float) or (isinstance(right, Tensor) and right.shape[-2:].numel() == 1)
    return convert(left) + right if is_constant and holds_our_covariance(left) else original(left, right)


def _call_model(original: Original, model: GP, *inputs: Any, **keywords: Any) -> Any:
    """Whatever algebra an exact GP's ``forward`` did, its covariance becomes one exact operator."""
    if not isinstance(model, ExactGP):
        return original(model, *inputs, **keywords)
    if settings.lazily_evaluate_kernels.off() and any(isinstance(module, HasProcess) for module in model.modules()):
        with settings.lazily_evaluate_kernels(True):  # or its stock kernels would be dense before we see them
            return _call_model(original, model, *inputs, **keywords)
    prior = original(model, *inputs, **keywords)
    if not (isinstance(prior, MultivariateNormal) and prior.islazy):
        return prior
    covariance = prior.lazy_covariance_matrix
    if isinstance(covariance, LazyCovariance) or not holds_our_covariance(covariance):
        return prior
    return _with_covariance(prior, exact_form(covariance))


def _call_exact_model(original: Original, model: ExactGP, *inputs: Any, **keywords: Any) -> Any:
    """``torch.compile`` and ``torch.jit.trace`` meet the whole call as one, with GPyTorch's part of it."""
    if is_recorded() and any(isinstance(module, HasProcess) for module in model.modules()):
        return _call_as_one(original, model, *inputs, **keywords)
    return original(model, *inputs, **keywords)


@recordable
def _call_as_one(original: Original, *arguments: Any, **keywords: Any) -> Any:
    return original(*arguments, **keywords)


def _with_covariance(distribution: MultivariateNormal, covariance: ExactOperator) -> MultivariateNormal:
    if covariance is distribution.lazy_covariance_matrix:
        return distribution
    changed = copy.copy(distribution)
    changed._covar = changed.lazy_covariance_matrix = covariance
    return changed


def _choose_strategy(original: Original, train_inputs: Any, train_prior_dist: Any, **rest: Any) -> Any:
    """Any model whose covariance holds ours predicts with our strategy."""
    ours = holds_our_covariance(train_prior_dist.lazy_covariance_matrix)
    return (StateSpaceStrategy if ours else original)(train_inputs, train_prior_dist, **rest)


def _before_prediction(original: Original, model: ExactGP, train_inputs: Any, test_inputs: Any, **keywords: Any) -> Any:
    """GPyTorch keeps the training prior until ``train()`` is called, though the model may change before that."""
    strategy = model.prediction_strategy
    if isinstance(strategy, StateSpaceStrategy) and strategy.has_predicted:
        prior = model._get_train_prior_distribution(train_inputs, **keywords)
        strategy.refresh(train_inputs, prior, model.train_targets, model.likelihood)
    return original(model, train_inputs, test_inputs, **keywords)


def _log_prob(original: Original, distribution: MultivariateNormal, value: Tensor) -> Tensor:
    """The density is exact under any settings, and it can tell a missing target from a NaN in the mean."""
    ours = distribution.islazy and holds_our_covariance(distribution.lazy_covariance_matrix)
    return (log_density if ours else original)(distribution, value)


def _rsample(original: Original, distribution: MultivariateNormal, *arguments: Any, **keywords: Any) -> Tensor:
    """Samples never come from Lanczos' approximation."""
    if distribution.islazy and holds_our_covariance(distribution.lazy_covariance_matrix):
        distribution = _with_covariance(distribution, exact_form(distribution.lazy_covariance_matrix))
    return original(distribution, *arguments, **keywords)


def _leave_one_out(original: Original, loss: Any, prior: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
    """The stock loss would invert the dense matrix in the model's dtype."""
    if not holds_our_covariance(getattr(prior, "_covar", None)) or len(prior.event_shape) != 1:
        return original(loss, prior, target, *params)
    marginal = loss.likelihood(prior, *params)
    total = leave_one_out_density(exact_form(marginal.lazy_covariance_matrix), target, marginal.loc)
    return loss._add_other_terms(total, params) / target.shape[-1]


def _build_scale(
    original: Original, kernel: ScaleKernel, base_kernel: Kernel, *arguments: Any, **keywords: Any
) -> None:
    """A ``ScaleKernel`` takes over the ``active_dims`` of its base. Those that a wrapper only shows stay inside."""
    original(kernel, base_kernel, *arguments, **keywords)
    if base_kernel.active_dims is not own_active_dims(base_kernel):
        given = keywords.get("active_dims")
        kernel.active_dims = None if given is None else torch.as_tensor(given)


def _to_random_module(original: Original, module: Module) -> Module:
    """Pyro's gradients reach every parameter, also in a sum or a product."""
    return random_copy(module) if _has_our_kernel(module) else original(module)


def _load_samples(original: Original, module: Module, samples_dict: Mapping[str, Tensor]) -> None:
    """The draws become a batch dimension of their own, also in a model of several series."""
    original(module, aligned_samples(module, samples_dict) if _has_our_kernel(module) else samples_dict)


def _has_our_kernel(module: Module) -> bool:
    return any(isinstance(part, HasProcess) for part in module.modules())


_HOOKS: list[tuple[Any, str, Callable[..., Any]]] = [
    (Kernel, "__call__", _call_kernel),
    (LinearOperator, "_mul_matrix", _multiply),
    (SumLinearOperator, "__add__", _add),
    (ExactGP, "__call__", _call_exact_model),
    (GP, "__call__", _call_model),
    (exact_gp, "prediction_strategy", _choose_strategy),
    (ExactGP, "_get_test_prior_mean_and_covariances", _before_prediction),
    (MultivariateNormal, "log_prob", _log_prob),
    (MultivariateNormal, "rsample", _rsample),
    (LeaveOneOutPseudoLikelihood, "forward", _leave_one_out),
    (ScaleKernel, "__init__", _build_scale),
    (Module, "to_random_module", _to_random_module),
    (Module, "pyro_load_from_samples", _load_samples),
]


def install() -> None:
    """Wrap each function of the list above."""
    for owner, name, hook in _HOOKS:
        setattr(owner, name, _wrapped(getattr(owner, name), hook))


def _wrapped(original: Original, hook: Callable[..., Any]) -> Original:
    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return hook(original, *arguments, **keywords)

    return wrapper
