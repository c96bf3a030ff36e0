"""How a stock ``ExactGP`` predicts with these kernels."""

from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from ..foundation.snapshots import snapshot, unchanged
from ..foundation.transforms import active_transform
from ..processes.conditional import Conditional
from ..processes.memory import Memory
from ..processes.observations import Observations
from ..processes.process import Process
from ..processes.source import Source, observed_since
from .errors import raising_not_psd
from .exact import DenseOperator, convert, in_float64
from .interleaved import InterleavedOperator
from .posterior import posterior
from .prior import PriorOperator, process_and_source


def conditional_at(x: Tensor, process: Process, source: Source, memory: Memory) -> Conditional:
    """The process at ``x`` given the source, detached from both unless GPyTorch's ``detach_test_caches`` is off."""
    with raising_not_psd():
        if settings.detach_test_caches.on():
            return memory.conditional(process, source, x.clone())
        return observed_since(process, source).frozen().at(x.clone())


class _Covariances(NamedTuple):
    train: Any
    """With the noise."""
    test: Any
    cross: Any
    """Of the test points with the training points."""


class StateSpaceStrategy(DefaultPredictionStrategy):
    """Predicts with the smoother or, for a covariance without a state-space form, with dense algebra in float64.

    Unlike GPyTorch's strategy, it is told the model's present state before each prediction, and checks all that it
    keeps against that.
    """

    def __init__(self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self.memory = Memory()
        self.has_predicted = False
        self._factored: tuple[Any, Tensor] | None = None

    def refresh(self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any) -> None:
        self.__dict__.pop("_memoize_cache", None)
        DefaultPredictionStrategy.__init__(self, train_inputs, train_prior_dist, train_labels, likelihood)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A saved model holds None here, like a copied one, and builds the strategy again."""
        return type(None), ()

    def get_fantasy_strategy(
        self, inputs: Any, targets: Tensor, full_inputs: Any, full_targets: Tensor, full_output: Any, **kwargs: Any
    ) -> "StateSpaceStrategy":
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = StateSpaceStrategy(full_inputs, full_output, full_targets, likelihood)
        strategy.memory = self.memory.copy()
        strategy.has_predicted = True  # the new model has a kernel of its own, which full_output does not read
        return strategy

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        self.has_predicted = True
        covariances = _Covariances(*map(convert, (self.lik_train_train_covar, test_test_covar, test_train_covar)))
        shift, covariance = self._posterior(covariances, self.train_labels, self.train_prior_dist.loc)
        mean = (test_mean + shift).to(covariance.dtype)
        if settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*covariance.shape, dtype=covariance.dtype, device=covariance.device)
        return mean, covariance

    def _posterior(self, covariances: _Covariances, y: Tensor, mean: Tensor) -> tuple[Tensor, Any]:
        """How far the targets move the mean at the test points, and the covariance that is left there."""
        train, test, _ = covariances
        described = process_and_source(train, y, mean)
        if described is not None and isinstance(test, InterleavedOperator):  # the noise has coupled its outputs
            test = test.joint()
        if described is not None and isinstance(test, PriorOperator):
            shift, covariance = posterior(conditional_at(test.x, *described, self.memory))
            return shift, covariance.add_diagonal(test.noise) if test.noisy else covariance
        if all(isinstance(covariance, InterleavedOperator) for covariance in covariances):
            bases = _Covariances(*(covariance.base for covariance in covariances))
            shift, covariance = self._posterior(bases, train.by_output(y), train.by_output(mean))
            return train.by_row(shift), InterleavedOperator(covariance)
        return self._dense(covariances, y, mean)

    def _dense(self, covariances: _Covariances, y: Tensor, mean: Tensor) -> tuple[Tensor, LinearOperator]:
        """With L Lᵀ the covariance of the targets and W = L⁻¹ K(train, test), these are Wᵀ L⁻¹ y and K(test) − WᵀW."""
        train, test, cross = covariances
        cause = getattr(train, "cause", "") or "the training and test covariances are of different kinds"
        observations = Observations(y[..., None], y, mean, y.new_zeros(1))
        with torch.set_grad_enabled(torch.is_grad_enabled() and settings.detach_test_caches.off()), raising_not_psd():
            observations.require_finite()
            factor = self._factor(in_float64(train, cause), observations.observed)
            whitened = torch.linalg.solve_triangular(factor, observations.residuals[..., None], upper=False)
        if settings.detach_test_caches.on():  # without gradients, the tangents of forward mode still flow
            factor = factor.detach()
            whitened = whitened.detach()
        at_observations = in_float64(cross, cause).mT * observations.observed[..., None]
        weights = torch.linalg.solve_triangular(factor, at_observations, upper=False)
        covariance = in_float64(test, cause) - weights.mT @ weights
        return (weights.mT @ whitened)[..., 0], DenseOperator(covariance, rounded=test.dtype != torch.float64)

    def _factor(self, matrix: Tensor, observed: Tensor) -> Tensor:
        """The Cholesky factor, which is kept for as long as the matrix stays the same."""
        if torch.is_grad_enabled() or active_transform():
            return DenseOperator(matrix).definite_factor(observed)
        key = [matrix, observed, torch.is_inference_mode_enabled()]
        if self._factored is None or not unchanged(self._factored[0], key):
            self._factored = snapshot(key), DenseOperator(matrix).definite_factor(observed)
        return self._factored[1]
