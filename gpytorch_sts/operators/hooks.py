"""The only place that changes GPyTorch itself.

GPyTorch asks the root of a kernel alone how to predict, records algebra on covariances without asking them, and
subtracts the mean before a covariance sees the targets. A kernel cannot make such models exact from the inside, so a
few of GPyTorch's functions are wrapped here when the package is imported.

Each wrapper acts only if one of this package's kernels is involved. Otherwise it calls the original with the same
arguments, and a test shows that such models give the same bits as without the import.
"""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch import Module
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from gpytorch.models import GP, ExactGP, exact_gp
from linear_operator.operators import LinearOperator, SumLinearOperator
from torch import Tensor

from ..foundation.recording import is_recorded, recordable
from ..processes.density import LOG_2PI
from .conversion import exact_form, form_to_factor, holds_our_covariance
from .distributions import leave_one_out_density, log_density
from .draws import aligned_samples, random_copy
from .exact import ExactOperator, convert
from .forward import exact_prior, is_part_of_our_prior, with_covariance
from .kernel import call_kernel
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
    """A stock sum, product or wrapper of our kernels is evaluated like one of ours. So is one beside them."""
    is_beside_ours = not (diag or last_dim_is_batch) and is_part_of_our_prior(kernel, x1, x2)
    if not (is_beside_ours or holds_our_kernel(kernel)):
        return original(kernel, x1, x2, diag, last_dim_is_batch, **params)
    return call_kernel(kernel, x1, x2, diag, {**params, "last_dim_is_batch": last_dim_is_batch})


def _multiply(original: Original, left: LinearOperator, right: LinearOperator) -> LinearOperator:
    """A product with a stock covariance on the left would start from approximate roots of both."""
    if holds_our_covariance(right):
        return convert(right).mul(left)
    return convert(left).mul(right) if holds_our_covariance(left) else original(left, right)


def _add(original: Original, left: SumLinearOperator, right: Any) -> LinearOperator:
    """A stock sum cannot take a constant."""
    is_constant = isinstance(right, numbers.Real) or (isinstance(right, Tensor) and right.shape[-2:].numel() == 1)
    return convert(left) + right if is_constant and holds_our_covariance(left) else original(left, right)


def _on_exact_form(original: Original, operator: LinearOperator, *arguments: Any, **keywords: Any) -> Any:
    """A stock operator that holds ours would be factored in the model's dtype, or solved by iteration."""
    if isinstance(operator, ExactOperator) or not holds_our_covariance(operator):
        return original(operator, *arguments, **keywords)
    return getattr(form_to_factor(operator), original.__name__)(*arguments, **keywords)


def _call_model(original: Original, model: GP, *inputs: Any, **keywords: Any) -> Any:
    """Whatever algebra an exact GP's ``forward`` did, its covariance becomes one exact operator."""
    if not isinstance(model, ExactGP):
        return original(model, *inputs, **keywords)
    return exact_prior(model, functools.partial(original, model), *inputs, **keywords)


def _call_exact_model(original: Original, model: ExactGP, *inputs: Any, **keywords: Any) -> Any:
    """``torch.compile`` and ``torch.jit.trace`` meet the whole call as one, with GPyTorch's part of it."""
    if is_recorded() and any(isinstance(module, HasProcess) for module in model.modules()):
        return _call_as_one(original, model, *inputs, **keywords)
    return original(model, *inputs, **keywords)


@recordable
def _call_as_one(original: Original, *arguments: Any, **keywords: Any) -> Any:
    return original(*arguments, **keywords)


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
    return (log_density if _is_ours(distribution) else original)(distribution, value)


def _multitask_log_prob(original: Original, distribution: MultitaskMultivariateNormal, value: Tensor) -> Tensor:
    """If the outputs are not interleaved, GPyTorch puts the values in another order than the mean."""
    if distribution._interleaved or not _is_ours(distribution):
        return original(distribution, value)
    return log_density(distribution, value.mT.flatten(-2))


def _entropy(original: Original, distribution: MultivariateNormal) -> Tensor:
    """The log-determinant needs no Cholesky factor."""
    if not _is_ours(distribution):
        return original(distribution)
    covariance = form_to_factor(distribution.lazy_covariance_matrix)
    entropy = 0.5 * (covariance.logdet() + covariance.shape[-1] * (1 + LOG_2PI))
    return entropy.expand(distribution.batch_shape)


def _rsample(original: Original, distribution: MultivariateNormal, *arguments: Any, **keywords: Any) -> Tensor:
    """Samples never come from Lanczos' approximation."""
    if _is_ours(distribution):
        distribution = with_covariance(distribution, form_to_factor(distribution.lazy_covariance_matrix))
    return original(distribution, *arguments, **keywords)


def _is_ours(distribution: MultivariateNormal) -> bool:
    return distribution.islazy and holds_our_covariance(distribution.lazy_covariance_matrix)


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
    (LinearOperator, "_symeig", _on_exact_form),
    (LinearOperator, "cholesky", _on_exact_form),
    (LinearOperator, "diagonalization", _on_exact_form),
    (LinearOperator, "inv_quad", _on_exact_form),
    (LinearOperator, "inv_quad_logdet", _on_exact_form),
    (LinearOperator, "root_decomposition", _on_exact_form),
    (LinearOperator, "root_inv_decomposition", _on_exact_form),
    (LinearOperator, "solve", _on_exact_form),
    (ExactGP, "__call__", _call_exact_model),
    (GP, "__call__", _call_model),
    (exact_gp, "prediction_strategy", _choose_strategy),
    (ExactGP, "_get_test_prior_mean_and_covariances", _before_prediction),
    (MultivariateNormal, "log_prob", _log_prob),
    (MultitaskMultivariateNormal, "log_prob", _multitask_log_prob),
    (MultivariateNormal, "entropy", _entropy),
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
