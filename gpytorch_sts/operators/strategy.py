"""How a stock ``ExactGP`` predicts with these kernels."""

from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import to_dense
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from ..foundation.tensors import any_true
from ..processes.chain import Data
from .exact import ExactDenseOperator
from .predictor import Predictor, fixed_noise, posterior
from .prior import CrossOperator, PriorOperator


def observations(marginal: MultivariateNormal, targets: Tensor) -> tuple[PriorOperator, Data] | None:
    """The operator and the zero-mean data behind a distribution of noisy targets, if it is in state-space form."""
    operator = marginal.lazy_covariance_matrix.evaluate_kernel()
    if not isinstance(operator, PriorOperator):
        return None
    return operator, Data(operator.x, operator.noise, targets - marginal.loc)


class StateSpaceStrategy(DefaultPredictionStrategy):
    """Predicts with the smoother. A kernel without a state-space form gets exact dense algebra."""

    def __init__(self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self.predictor = Predictor()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A saved model holds None here, like a copied one, and builds the strategy again."""
        return type(None), ()

    def _key(self, operator: PriorOperator) -> list[Any]:
        return [*operator.parameters, *self.likelihood.parameters(), fixed_noise(self.likelihood)]

    def _marginal(self) -> MultivariateNormal:
        return self.likelihood(self.train_prior_dist, self.train_inputs)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        found = observations(self._marginal(), self.train_labels)
        if found is None or not isinstance(test_test_covar, PriorOperator):
            return self._dense_prediction(test_mean, test_test_covar, test_train_covar)
        data = found[1]
        if settings.detach_test_caches.off() and isinstance(test_train_covar, CrossOperator) and data.x.requires_grad:
            data = data._replace(x=test_train_covar.x2)  # features whose graph no earlier backward pass has freed
        key = self._key(test_test_covar)
        mean, covariance = posterior(self.predictor.conditional(test_test_covar, lambda: data, key))
        mean = test_mean + mean.to(covariance.dtype)
        return mean, ZeroLinearOperator(*covariance.shape) if settings.skip_posterior_variances.on() else covariance

    def _dense_prediction(self, test_mean: Tensor, test_test: Any, test_train: Any) -> tuple[Tensor, LinearOperator]:
        marginal = self._marginal()
        train, residual = to_dense(marginal.lazy_covariance_matrix.evaluate_kernel()), self.train_labels - marginal.loc
        cross, missing = to_dense(test_train), residual.isnan()
        if settings.detach_test_caches.on():
            train, residual = train.detach(), residual.detach()
        if any_true(missing):
            train = train * ~(missing[..., :, None] | missing[..., None, :]) + torch.diag_embed(missing.to(train.dtype))
            cross, residual = cross * ~missing[..., None, :], residual.nan_to_num()
        weights = ExactDenseOperator(train).solve(cross.mT)
        mean = test_mean + (residual[..., None, :] @ weights)[..., 0, :]
        return mean, ExactDenseOperator(to_dense(test_test) - cross @ weights)

    def get_fantasy_strategy(
        self, inputs: Any, targets: Tensor, full_inputs: Any, full_targets: Tensor, full_output: Any, **kwargs: Any
    ) -> "StateSpaceStrategy":
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = StateSpaceStrategy(full_inputs, full_output, full_targets, likelihood)
        found, old = observations(strategy._marginal(), full_targets), self.num_train
        if found is not None:
            operator, data = found
            noise = data.noise if data.noise.shape[-1] == 1 else data.noise[..., old:]
            new = Data(data.x[..., old:, :], noise, data.targets[..., old:])
            extended = self.predictor.extended(operator.process, operator.parameters, new, self._key(operator))
            strategy.predictor = extended.rekeyed(self._key(operator), strategy._key(operator))
        return strategy
