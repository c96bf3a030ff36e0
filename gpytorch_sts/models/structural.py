"""An exact GP for structural time series."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..foundation.arguments import as_tensor, require_broadcast, whole_number
from ..foundation.tensors import any_true, join
from ..kernels.base import StateSpaceKernel
from ..kernels.composite import SumKernel
from ..kernels.parameters import log_scale
from ..operators.posterior import PosteriorOperator
from ..operators.predictor import Predictor, Unchanged, fixed_noise, posterior
from ..operators.prior import PriorOperator
from ..operators.strategy import observations
from ..processes.chain import Chain, Data, require_definite
from ..processes.conditional import Conditional
from ..processes.likelihood import density, leave_one_out
from .diagnostics import Diagnostics, diagnose
from .distribution import ExactNormal
from .inputs import as_inputs, as_training_data
from .states import States, marked, state_names


class StructuralGP(ExactGP):
    """A series as a sum of components plus noise: an ``ExactGP`` that can also start diffusely and explain itself.

    Args:
        train_x: times ``(N,)``, or inputs ``(*batch, N, D)``, in any order; tensors, arrays or lists.
        train_y: ``(*batch, N)``, NaN where missing.
        kernel: this package's kernels, or stock ones that ``as_state_space`` takes. It is cast to the data's dtype.
        likelihood: by default Gaussian noise on a log scale, with no floor.
        mean: zero by default.
        diffuse: give the initial states of trends, undamped cycles, seasons and regressions an exactly flat prior.
    """

    _chunks: list[Any]
    _predictor: Predictor

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        kernel: Kernel,
        *,
        likelihood: Any = None,
        mean: Mean | None = None,
        diffuse: bool = False,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel such as LocalLevelKernel(), not {kernel!r}.")
        x, y = as_training_data(train_x, train_y, ("train_x", "train_y"))
        require_broadcast({"train_x": x.shape[:-2], "train_y": y.shape[:-1], "kernel": kernel.batch_shape})
        if likelihood is None:
            likelihood = GaussianLikelihood(noise_constraint=log_scale(), batch_shape=kernel.batch_shape)
        super().__init__(x, y, likelihood)
        self.mean_module = ZeroMean() if mean is None else mean
        self.covar_module = kernel if isinstance(kernel, StateSpaceKernel) else SumKernel(kernel)
        self.diffuse = bool(diffuse)
        self.to(y.device, y.dtype)
        self._check_noise(x.shape[-2])
        if type(self).forward is StructuralGP.forward:  # a subclass may not have its modules yet
            self._check_inputs(x, y)

    def forward(self, x: Tensor) -> MultivariateNormal:
        return ExactNormal(self.mean_module(x), self.covar_module(x, diffuse=self.diffuse))

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on():
            return super().__call__(*map(self._inputs, args), **kwargs)
        return self.predict(*args, **kwargs)

    def log_likelihood(self) -> Tensor:
        """The log density of the observations, ``(*batch,)``: a total, differentiable, and without priors."""
        marginal, y = self._marginal(), self.train_targets
        found = observations(marginal, y)
        if found is None:
            return marginal.log_prob(y)
        result = density(found[0].process, found[0].parameters, found[1]).log_likelihood
        require_definite(result)
        return result.to(y.dtype)

    def predict(self, x: Any, observation_noise: Any = False) -> MultivariateNormal:
        """The posterior at ``x``.

        Args:
            observation_noise: True to add the likelihood's noise, or the noise variances at ``x``.

        Raises:
            ValueError: if the model is diffuse and the data do not determine the prediction.
        """
        x = self._inputs(x)
        with self._evaluating():
            prior = self.forward(x)
            if isinstance(prior.lazy_covariance_matrix.evaluate_kernel(), PriorOperator):
                mean, covariance = posterior(self._conditional(prior))
                result = ExactNormal(prior.loc + mean.to(covariance.dtype), covariance)
            else:
                self.prediction_strategy = None
                with settings.debug(False):
                    result = super().__call__(x)
            observation_noise = (
                bool(observation_noise) if isinstance(observation_noise, np.bool_) else observation_noise
            )
            if observation_noise is False:
                return result
            if observation_noise is not True:
                return self.likelihood(result, noise=self._noise(observation_noise, "observation_noise", x))
            if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
                raise ValueError("With fixed noise, observation_noise must be the noise variances at x, not True.")
            return self.likelihood(result, x)

    def decompose(self, x: Any) -> dict[str, MultivariateNormal]:
        """The posterior of each component at ``x``, by name. Their means add up to the prediction's.

        A mean function other than zero appears as ``"mean"``. Where the data cannot tell diffuse components apart,
        there is a warning and their variance is infinite.
        """
        with self._evaluating():
            prior = self.forward(self._inputs(x))
            whole, parts = self._conditional(prior), {}
        for name in dict.fromkeys(term.part for term in whole.process.terms):
            conditional = whole._replace(part=name)
            moments = conditional.moments()
            if any_true(moments.undetermined):
                warnings.warn(
                    f"The data do not determine the component {name!r} on its own, so its variance is infinite. "
                    "Drop a component that duplicates another, add observations, or use diffuse=False.",
                    stacklevel=2,
                )
            covariance = PosteriorOperator.of(conditional, marked(moments)[1][..., 0])
            parts[name] = ExactNormal(moments.mean[..., 0].to(covariance.dtype), covariance)
        if not isinstance(self.mean_module, ZeroMean):
            name = "mean" if "mean" not in parts else "mean_function"
            parts[name] = ExactNormal(prior.loc, DiagLinearOperator(torch.zeros_like(prior.loc)))
        return parts

    def states(self, x: Any, filtered: bool = False) -> States:
        """The hidden states at ``x``, such as levels, slopes and regression coefficients, less the mean function.

        They are given all the data or, if ``filtered``, only the data up to each time.
        """
        with self._evaluating():
            conditional = self._conditional(self.forward(self._inputs(x)), use_state=False)
        mean, variance = marked(conditional.moments(states=True, kind="filtered" if filtered else "smoothed"))
        return States(
            state_names(conditional), mean.to(self.train_targets.dtype), variance.to(self.train_targets.dtype)
        )

    def leave_one_out(self) -> MultivariateNormal:
        """Each observation as predicted from all the others, noise included; NaN where it is missing."""
        operator, data = self._observations()
        error, variance = (v.to(operator.dtype) for v in leave_one_out(operator.process, operator.parameters, data))
        return ExactNormal(self.train_targets - error, DiagLinearOperator(variance))

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Residuals, tests, and scores for outliers and level breaks. ``lags`` is for the Ljung-Box test (up to 10)."""
        with self._evaluating():
            operator, data = self._observations()
        return diagnose(
            operator.process, operator.parameters, data, None if lags is None else whole_number(lags, "lags", 1)
        )

    def append(self, x: Any, y: Any, noise: Any = None) -> Self:
        """Add observations, and return the model.

        After a forecast, adding later observations and forecasting again cost nothing in the length of the history.

        Args:
            noise: their noise variances, if the likelihood is a ``FixedNoiseGaussianLikelihood``.
        """
        x, y = as_training_data(self._inputs(x), y, ("x", "y"))
        x, y, first = self._inputs(x), y.to(self._chunks[0][1]), self._chunks[0]
        require_broadcast({"x": x.shape[:-2], "y": y.shape[:-1], "the model": first[1].shape[:-1]})
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood) != (noise is not None):
            raise ValueError("noise must be given if the likelihood has fixed noise, and only then.")
        given = {} if noise is None else {"noise": self._noise(noise, "noise", x)}
        with torch.no_grad(), self._evaluating():
            found = self._check_inputs(x, y, **given)
            if found is not None:
                self._predictor = self._predictor.extended(found[0].process, found[0].parameters, found[1], self._key())
        self._chunks.append((x, y, given.get("noise")))
        return self

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """A copy of the model with these observations appended."""
        shared = {id(tensor): tensor for chunk in self._chunks for tensor in chunk if tensor is not None}
        if (noise := fixed_noise(self.likelihood)) is not None:
            shared[id(noise.tensor)] = noise.tensor
        model = copy.deepcopy(self, shared)
        model._predictor = self._predictor
        return model.append(
            inputs[0] if isinstance(inputs, list) and isinstance(inputs[0], Tensor) else inputs, targets, **kwargs
        )

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        inputs = inputs[0] if isinstance(inputs, tuple | list) and isinstance(inputs[0], Tensor) else inputs
        old = self.train_inputs[0], self.train_targets
        x, y = as_training_data(
            old[0] if inputs is None else inputs, old[1] if targets is None else targets, ("inputs", "targets")
        )
        super().set_train_data(self._inputs(x), y.to(old[1]), strict)

    # The training data are kept in chunks, and joined only when something reads them whole.

    def _joined(self) -> tuple[Tensor, Tensor, None]:
        if len(self._chunks) > 1:
            old = self._key()
            xs, ys, noises = zip(*self._chunks, strict=True)
            if noises[-1] is not None:
                self.likelihood.noise_covar.noise = join(self.likelihood.noise_covar.noise, *noises[1:])
            self._chunks = [(join(*xs, dim=-2), join(*ys), None)]
            self._predictor = self._predictor.rekeyed(old, self._key())
        return self._chunks[0]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._joined()[0],)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor]) -> None:
        self._chunks = [(inputs[0], self._joined()[1] if hasattr(self, "_chunks") else None, None)]
        self._clear_cache()

    @property
    def train_targets(self) -> Tensor:
        return self._joined()[1]

    @train_targets.setter
    def train_targets(self, targets: Tensor) -> None:
        self._chunks = [(self._joined()[0], targets, None)]
        self._clear_cache()

    def _clear_cache(self) -> None:
        self.prediction_strategy, self._predictor = None, Predictor()

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "diffuse"] = torch.tensor(self.diffuse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.diffuse = bool(state_dict.pop(prefix + "diffuse", self.diffuse))
        super()._load_from_state_dict(state_dict, prefix, *args)

    # Helpers

    def _inputs(self, values: Any) -> Tensor:
        """``x`` shaped like the training inputs."""
        known, y, _ = self._chunks[0]
        x = as_inputs(values, "x", y.dtype, y.device)
        if x.dim() == 1 or (known.shape[-1] == 1 != x.shape[-1] and x.shape[:-1] == y.shape[:-1]):
            x = x[..., None]
        if x.shape[-1] != known.shape[-1]:
            raise ValueError(
                f"x has {x.shape[-1]} columns, but the training inputs have {known.shape[-1]}. "
                "Give one row for each point, with its time and all its regressors."
            )
        return x

    def _noise(self, values: Any, name: str, x: Tensor) -> Tensor:
        noise = torch.atleast_1d(as_tensor(values, name)).to(self._chunks[0][1])
        if noise.shape[-1] not in (1, x.shape[-2]) or any_true(~((noise >= 0) & noise.isfinite())):
            raise ValueError(
                f"{name} must be one finite variance, zero or more, for each of the {x.shape[-2]} rows of x."
            )
        return noise.expand(*noise.shape[:-1], x.shape[-2])

    def _check_noise(self, count: int) -> None:
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood) and self.likelihood.noise.shape[-1] != count:
            raise ValueError(
                f"The likelihood has {self.likelihood.noise.shape[-1]} fixed noises for {count} observations."
            )

    @torch.no_grad()
    def _check_inputs(self, x: Tensor, y: Tensor, **noise: Tensor) -> tuple[PriorOperator, Data] | None:
        """Raise now what a later computation on these data would."""
        found = observations(self.likelihood(self.forward(x), x, **noise), y)
        if found is not None:
            Chain.of(found[0].process, found[0].parameters, found[1])
        return found

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Evaluation mode for a while. ``eval()`` and ``train()`` would drop the kept state."""
        training = [module for module in self.modules() if module.training]
        for module in training:
            module.training = False
        try:
            yield
        finally:
            for module in training:
                module.training = True

    def _marginal(self) -> MultivariateNormal:
        (x,) = self.train_inputs
        self._check_noise(x.shape[-2])
        return self.likelihood(self.forward(x), x)

    def _observations(self) -> tuple[PriorOperator, Data]:
        found = observations(self._marginal(), self.train_targets)
        if found is None:
            raise ValueError(
                "This needs a kernel in state-space form; as_state_space(kernel) names the part without one."
            )
        return found

    def _key(self) -> list[Any]:
        return [*self.parameters(), *map(Unchanged, self._chunks[0][:2]), fixed_noise(self.likelihood)]

    def _conditional(self, prior: MultivariateNormal, use_state: bool = True) -> Conditional:
        operator = prior.lazy_covariance_matrix.evaluate_kernel()
        if not isinstance(operator, PriorOperator):
            self._observations()
        return self._predictor.conditional(operator, lambda: self._observations()[1], self._key(), use_state)
