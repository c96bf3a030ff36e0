"""An exact GP for structural time series."""

import copy
import functools
from typing import Any, ClassVar, Self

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
from ..foundation.recording import recordable
from ..foundation.saving import Saved
from ..foundation.tensors import any_true, broadcast, join, per_row
from ..kernels.base import StateSpaceKernel
from ..kernels.composite import SumKernel
from ..kernels.outputs.base import num_tasks_of
from ..kernels.parameters import log_scale
from ..operators.distributions import ExactNormal, covariance_of, describe, observe
from ..operators.errors import NoStateSpaceError, raising_not_psd
from ..operators.forward import exact_prior
from ..operators.posterior import posterior
from ..operators.prior import PriorOperator
from ..operators.strategy import conditional_at
from ..operators.trees import columns_of, process_of
from ..processes.conditional import Conditional
from ..processes.memory import Memory
from ..processes.observed import ObservedProcess
from ..processes.process import Process
from ..processes.residuals import LeftOut
from ..processes.source import Source, observed_since
from ..processes.timeline import Timelines
from .diagnostics import Diagnostics, diagnose
from .history import History
from .inputs import Expected, as_test_inputs, as_training_data
from .modes import evaluating
from .source import HistorySource
from .states import States, components_of, states_of


class StructuralGP(Saved, ExactGP):
    r"""A series as a sum of components plus noise: an `ExactGP` that can also start diffusely and explain itself.

    $$y_n = m(x_n) + f(x_n) + \varepsilon_n, \qquad f \sim \mathcal{GP}(0, k), \qquad
    \varepsilon_n \sim \mathcal{N}(0, \sigma^2)$$

    The model keeps its own copy of the data, and takes their dtype and device. It has the attributes `covar_module`,
    `mean_module`, `likelihood` and `diffuse`.

    Args:
        train_x: Times `(N,)` or `(*batch, N)`, or inputs `(*batch, N, D)` with the time in the first column. Rows may
            be in any order. Tensors, arrays and lists are all taken.
        train_y: The observations `(*batch, N)`, NaN where they are missing.
        kernel: This package's kernels, GPyTorch's, or any sum or product of them.
        likelihood: A Gaussian likelihood. By default the noise is learned on a log scale, with no floor.
        mean: A GPyTorch mean. By default it is zero.
        diffuse: Whether the initial states of trends, undamped cycles, seasons and regressions have an exactly flat
            prior. That is the usual choice for data whose level is not known beforehand.

    Example:
        ```python
        import gpytorch_sts as sts

        years, flow = sts.datasets.nile()
        model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
        sts.fit(model)
        forecast = model.predict([1971, 1972], observation_noise=True)
        print(forecast.mean, forecast.stddev)
        ```
    """

    _caches = ("_memory", "_timelines")
    _history: History
    _row_dim: ClassVar[int] = -1
    """The dimension of the targets that counts the inputs."""
    _source_class: ClassVar[type[HistorySource]] = HistorySource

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
        has_one_output = self._row_dim == -1
        if has_one_output and num_tasks_of(kernel) is not None:
            raise ValueError("This kernel has several outputs. Use MultitaskStructuralGP, with a column for each.")
        with torch.inference_mode(False):  # the model may be trained later, outside that mode
            x, y = self._as_data(train_x, train_y, ("train_x", "train_y"), Expected.by_kernel(kernel))
            require_broadcast({"train_x": x.shape[:-2], "train_y": self._batch_of(y), "kernel": kernel.batch_shape})
            if diffuse and not x.shape[-2]:
                raise ValueError(
                    "train_x is empty, and with diffuse=True there is no prior to predict from. Give data."
                )
            if likelihood is None:
                likelihood = GaussianLikelihood(noise_constraint=log_scale(), batch_shape=kernel.batch_shape)
            try:
                super().__init__(None, None, likelihood)
            except RuntimeError as error:
                raise TypeError(f"{likelihood!r} is not a Gaussian likelihood. For others, use LatentGP.") from error
            self._history = self._new_history(x, y)  # the cast below reads and sets the data
            self.mean_module = ZeroMean() if mean is None else mean
            self.covar_module = kernel if isinstance(kernel, StateSpaceKernel) else SumKernel(kernel)
            self.diffuse = bool(diffuse)
            self.to(y.device, y.dtype)
            self._history = self._new_history(x, y)  # a history that no one else has held
            if self._has_fixed_noise:
                self.likelihood.noise_covar.noise = as_tensor(self.likelihood.noise_covar.noise, "noise")
        self._check_noise()
        if self._keeps_forward:  # a subclass may not have its modules yet
            self._check_rows(x, y)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at inputs `(*batch, M, D)`. A subclass may replace it, as for any `ExactGP`."""
        _, mean = self._source(self._history).rows_and_mean(x)
        return self._normal(mean, self.covar_module(x, diffuse=self.diffuse))

    @recordable
    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on():
            return super().__call__(*map(self._inputs, args), **kwargs)
        return self.predict(*args, **kwargs)

    # Questions about the training data

    @recordable
    def log_likelihood(self) -> Tensor:
        r"""The log density $\log p(y)$ of the observations: a total, differentiable, and without any priors.

        Returns:
            A tensor `(*batch,)`.
        """
        y = self._history.whole().y
        observed = self.observed_process()
        if observed is None:
            return self._marginal().log_prob(y)
        with raising_not_psd():
            return observed.log_likelihood().to(y.dtype)

    @recordable
    def leave_one_out(self) -> MultivariateNormal:
        """Each observation as predicted from all the others, noise included.

        Returns:
            A distribution with a mean and a variance `(*batch, N)`, which are NaN where the observation is missing.
        """
        y = self._history.whole().y.flatten(self._row_dim)
        with raising_not_psd():
            error, variance = self._left_out()
        return self._normal((y - error).to(y.dtype), DiagLinearOperator(variance.to(y.dtype)))

    def diagnostics(self, lags: int | None = None) -> Diagnostics:
        """Residuals, tests of them, and scores for outliers and level breaks.

        Args:
            lags: How many autocorrelations the Ljung-Box test takes. By default it takes up to 10.

        Returns:
            The results. Print them for a summary.
        """
        lags = None if lags is None else whole_number(lags, "lags", 1)
        with evaluating(self):
            return self._diagnose(lags)

    # Questions about other points

    @recordable
    def predict(self, x: Any, observation_noise: Any = False) -> MultivariateNormal:
        """The posterior at new inputs.

        Args:
            x: Times `(M,)` or `(*batch, M)`, or inputs `(*batch, M, D)` with the columns of the training inputs.
            observation_noise: True to add the likelihood's noise, or the noise variances `(*batch, M)` to add. A
                fixed-noise likelihood that learns additional noise adds that to them.

        Returns:
            A GPyTorch `MultivariateNormal` over the M points. Its mean, variance, samples and density are all O(N + M).

        Raises:
            ValueError: If the model is diffuse and the data do not determine the prediction.
        """
        x = self._inputs(x)
        with evaluating(self):
            result = self._posterior(x)
            if isinstance(observation_noise, bool | np.bool_) and not observation_noise:
                return result
            if not isinstance(observation_noise, bool | np.bool_):
                return self._plus_noise(result, observation_noise, x)
            if self._has_fixed_noise:
                raise ValueError("With fixed noise, observation_noise must be the noise variances at x, not True.")
            return self.likelihood(result, x)

    @recordable
    def decompose(self, x: Any) -> dict[str, MultivariateNormal]:
        """The posterior of each component. Their means add up to that of `predict`.

        Where the data cannot tell diffuse components apart, there is a warning and their variance is infinite.

        Args:
            x: As for `predict`.

        Returns:
            A `MultivariateNormal` for each component, by name. A mean other than zero appears as `"mean"`.
        """
        with evaluating(self):
            mean, conditional = self._mean_and_conditional(self._inputs(x), self._memory)
            parts = components_of(conditional, None if isinstance(self.mean_module, ZeroMean) else mean)
        return {name: self._normal(part.loc, part.lazy_covariance_matrix) for name, part in parts.items()}

    @recordable
    def states(self, x: Any, filtered: bool = False) -> States:
        """The hidden states, such as levels, slopes and regression coefficients. The mean function is no part of them.

        Args:
            x: As for `predict`.
            filtered: Whether each state is given only the data up to its time, rather than all the data.

        Returns:
            The states' `names`, and their `mean`, `variance` and `stddev`, each `(*batch, M, d)`.
        """
        with evaluating(self):
            _, conditional = self._mean_and_conditional(self._inputs(x), Memory(condense=False))
            return states_of(self._once_an_input(conditional), filtered, self._history.first.y.dtype)

    # Changing the data

    def append(self, x: Any, y: Any, noise: Any = None) -> Self:
        """Add observations. After a forecast, adding later ones and forecasting again need no pass over the history.

        Args:
            x: Their inputs, shaped like the training inputs.
            y: Their values `(*batch, K)`.
            noise: Their noise variances, if the likelihood is a `FixedNoiseGaussianLikelihood`.

        Returns:
            The model itself.
        """
        known = self._history.first
        with torch.inference_mode(False):
            x, y = self._as_data(x, y, ("x", "y"), self._expected)
            x = self._inputs(x)
            y = y.to(known.y)
            require_broadcast({"x": x.shape[:-2], "y": self._batch_of(y), "the model": self._batch_of(known.y)})
            if self._has_fixed_noise != (noise is not None):
                raise ValueError("noise must be given if the likelihood has fixed noise, and only then.")
            given = {} if noise is None else {"noise": self._noise(noise, "noise", x)}
            self._check_rows(x, y, **given)
            self._history.append(x, y)
            if given:
                self.likelihood.noise_covar.noise = join(self.likelihood.noise_covar.noise, given["noise"])
        with torch.no_grad(), evaluating(self):
            if self._memory.has_state and (described := self._process_and_source()) is not None:
                self._memory.catch_up(*described)
        return self

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> Self:
        """A copy of the model, with these observations appended. The arguments are those of `append`."""
        history = self._history
        del self._history  # so that the copy costs nothing in its length
        try:
            model = copy.deepcopy(self)
        finally:
            self._history = history
        model._history = history.fork()
        model._memory = self._memory.copy()
        return model.append(_unwrapped(inputs), targets, **kwargs)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training inputs, the targets or both. Unless `strict` is False, their shapes must not change."""
        old = self._history.whole()
        inputs = old.x if inputs is None else _unwrapped(inputs)
        targets = old.y if targets is None else targets
        with torch.inference_mode(False):
            x, y = self._as_data(inputs, targets, ("inputs", "targets"), self._expected)
            x = self._inputs(x)
            y = y.to(old.y)
        super().set_train_data(x, y, strict)

    # GPyTorch's names for the data. Whoever reads or sets them holds the tensors themselves, and may write to them.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._history.lend().x,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor] | None) -> None:
        if inputs is not None:
            self._replace_history(inputs[0], self._history.whole().y)

    @property
    def train_targets(self) -> Tensor:
        return self._history.lend().y

    @train_targets.setter
    def train_targets(self, targets: Tensor | None) -> None:
        if targets is not None:
            self._replace_history(self._history.whole().x, targets)

    def _replace_history(self, x: Tensor, y: Tensor) -> None:
        self._history = self._new_history(x, y, lent=True)
        self._memory = Memory()

    # Saving

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_history" in state:
            state["_history"] = tuple(self._history.whole())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_history" in vars(self):
            self._history = self._new_history(*vars(self)["_history"])

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "diffuse"] = torch.tensor(self.diffuse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.diffuse = bool(state_dict.pop(prefix + "diffuse", self.diffuse))
        super()._load_from_state_dict(state_dict, prefix, *args)

    # From the model to its process

    @functools.cached_property
    def _memory(self) -> Memory:
        return Memory()

    @functools.cached_property
    def _timelines(self) -> Timelines:
        return Timelines()

    def observed_process(self) -> ObservedProcess | None:
        """The model as the engines see it, or None if its kernel has no state-space form. It is not public."""
        described = self._process_and_source()
        if described is None:
            return None
        return observed_since(*described)

    def _require_observed_process(self) -> ObservedProcess:
        observed = self.observed_process()
        if observed is None:
            raise _needs_state_space()
        return observed

    def _process_and_source(self) -> tuple[Process, Source] | None:
        process = self._plain_process()
        if process is not None:
            return process, self._source(self._history)
        described = describe(self._marginal(), self._history.whole().y)
        if described is None:
            return None
        process, source = described
        return process._replace(timelines=self._timelines), source

    def _source(self, history: History) -> HistorySource:
        return self._source_class(history, self.mean_module, self.likelihood)

    def _plain_process(self) -> Process | None:
        """The process on the model's own inputs, unless a subclass or a module may do something that we cannot see."""
        if not (self._keeps_forward and self._source(self._history).is_transparent):
            return None
        columns = tuple(range(self._history.first.x.shape[-1]))
        try:
            process = process_of(self.covar_module, columns_of(self.covar_module, columns))
        except NoStateSpaceError:
            return None
        return Process(process.terms, self.diffuse, self._timelines)

    def _marginal(self) -> MultivariateNormal:
        self._check_noise()
        x = self._history.whole().x
        return self.likelihood(exact_prior(self, self.forward, x), x)

    def _mean_and_conditional(self, x: Tensor, memory: Memory) -> tuple[Tensor, Conditional]:
        """The prior mean at ``x``, and the process there given the data."""
        described = self._process_and_source()
        if described is None:
            raise _needs_state_space()
        process, source = described
        if isinstance(source, HistorySource):
            rows, mean = source.rows_and_mean(x)
            return mean, conditional_at(rows, process, source, memory)
        prior = exact_prior(self, self.forward, x)
        covariance = covariance_of(prior)
        if not isinstance(covariance, PriorOperator) or covariance.noisy:
            raise _needs_state_space()
        return prior.loc, conditional_at(covariance.x, process, source, memory)

    def _posterior(self, x: Tensor) -> MultivariateNormal:
        try:
            mean, conditional = self._mean_and_conditional(x, self._memory)
        except NoStateSpaceError:
            with settings.debug(False):  # or GPyTorch warns when x are the training inputs
                result = super().__call__(x)
            return self._normal(result.loc, result.lazy_covariance_matrix)
        shift, covariance = posterior(conditional)
        return self._normal((mean + shift).to(covariance.dtype), covariance)

    # What differs in a model of several outputs

    def _as_data(self, x: Any, y: Any, names: tuple[str, str], expected: Expected) -> tuple[Tensor, Tensor]:
        return as_training_data(x, y, names, expected)

    def _normal(self, mean: Tensor, covariance: Any) -> MultivariateNormal:
        """The distribution to return for the process's rows."""
        return ExactNormal(mean, covariance)

    def _plus_noise(self, signal: MultivariateNormal, variances: Any, x: Tensor) -> MultivariateNormal:
        # Given the keyword noise, GPyTorch's likelihood adds it twice, in the place of its learned extra noise.
        learned = self.likelihood.second_noise if self._has_fixed_noise else 0
        noise = self._noise(variances, "observation_noise", x) + learned
        return self._normal(signal.loc, signal.lazy_covariance_matrix.add_diagonal(noise))

    def _once_an_input(self, conditional: Conditional) -> Conditional:
        return conditional

    def _left_out(self) -> LeftOut:
        return self._require_observed_process().leave_one_out()

    def _diagnose(self, lags: int | None) -> Diagnostics:
        return diagnose(self._require_observed_process(), lags)

    def _new_history(self, x: Tensor, y: Tensor, lent: bool = False) -> History:
        return History(x, y, lent, self._row_dim)

    def _batch_of(self, y: Tensor) -> torch.Size:
        return y.shape[: self._row_dim]

    # Checks

    @property
    def _keeps_forward(self) -> bool:
        return type(self).forward is StructuralGP.forward and "forward" not in vars(self)

    @property
    def _has_fixed_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def _expected(self) -> Expected:
        x, y = self._history.first
        return Expected(broadcast(x.shape[:-2], self._batch_of(y), self.covar_module.batch_shape), x.shape[-1] == 1)

    def _inputs(self, values: Any) -> Tensor:
        x, y = self._history.first
        return as_test_inputs(values, "x", x, self._expected.batch, y.dtype)

    def _noise(self, values: Any, name: str, x: Tensor) -> Tensor:
        noise = torch.atleast_1d(as_tensor(values, name)).to(self._history.first.y)
        rows = x.shape[-2]
        if noise.shape[-1] not in (1, rows) or any_true(~((noise >= 0) & noise.isfinite())):
            raise ValueError(f"{name} must be one finite variance, zero or more, for each of the {rows} rows of x.")
        return per_row(noise, rows)

    def _check_noise(self) -> None:
        if self._has_fixed_noise and self.likelihood.noise.shape[-1] != self._history.rows:
            raise ValueError(
                f"The likelihood has {self.likelihood.noise.shape[-1]} fixed noises for {self._history.rows} "
                "observations. Give it one for each."
            )

    @torch.no_grad()
    def _check_rows(self, x: Tensor, y: Tensor, **noise: Tensor) -> None:
        """Raise now what a later computation on these rows would."""
        with evaluating(self):
            process = self._plain_process()
            if process is None:
                observed = observe(self.likelihood(exact_prior(self, self.forward, x), x, **noise), y)
            else:
                observed = observed_since(process._replace(timelines=None), self._source(self._new_history(x, y)))
            if observed is not None:
                observed.check()


def _unwrapped(inputs: Any) -> Any:
    """GPyTorch passes inputs as a list of tensors, of which we have one."""
    is_wrapped = isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor)
    return inputs[0] if is_wrapped and inputs[0].dim() else inputs


def _needs_state_space() -> NoStateSpaceError:
    return NoStateSpaceError(
        "This needs a kernel in state-space form; as_state_space(kernel) names the part without one."
    )
