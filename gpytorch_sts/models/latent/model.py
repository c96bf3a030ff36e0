"""A GP for counts, proportions and data with outliers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean, ZeroMean
from gpytorch.models import GP
from torch import Tensor

from ...foundation.arguments import require_broadcast, whole_number
from ...foundation.recording import recordable
from ...foundation.saving import Saved
from ...foundation.tensors import any_true, broadcast
from ...kernels.composite import as_state_space
from ...kernels.outputs.base import num_tasks_of
from ...likelihoods.family import Family
from ...likelihoods.stock import family_of
from ...operators.distributions import covariance_of
from ...operators.errors import NoStateSpaceError, raising_not_psd
from ...operators.forward import exact_prior
from ...operators.posterior import posterior
from ...operators.prior import PriorOperator
from ...processes.conditional import Conditional
from ...processes.memory import Memory
from ...processes.observed import ObservedProcess
from ..diagnostics import Diagnostics
from ..fitting.interface import Data, Score
from ..inputs import Expected, as_test_inputs
from ..modes import evaluating
from ..states import States, components_of, states_of
from . import inputs
from .approximation import Approximation, approximate, warn_unless_converged
from .fitting import score, starting_data
from .forecasts import Forecast
from .layouts import Layout, OneOutput, SeveralOutputs
from .residuals import quantile_scores, student_weights
from .sweeps import Method, Problem, Sites


class LatentGP(Saved, GP):
    r"""A structural time series that is seen through counts, proportions, positive amounts or heavy-tailed noise.

    $$y_n \sim p\big(y \mid m(x_n) + f(x_n)\big), \qquad f \sim \mathcal{GP}(0, k)$$

    The posterior of the *signal* $m + f$ is approximated by a Gaussian process, in O(N) and without inducing points.
    With a Gaussian likelihood it is exact. `predict`, `decompose` and `states` are of the signal, and `expected`,
    `sample` and `log_predictive_density` are of the observations.

    The model keeps its own copy of the data, and takes their dtype and device. It has the attributes `covar_module`,
    `mean_module`, `likelihood`, `diffuse` and `method`. For other data, make a new model with the same three modules.

    With a `CorrelatedKernel`, a `SharedKernel` or a sum of them, the model has several outputs under one likelihood.
    Whatever has a value for each observation then gains a last dimension for the outputs, as in
    `MultitaskStructuralGP`: the observations, the exposure, the trials and the results.

    Args:
        train_x: Times `(N,)` or `(*batch, N)`, or inputs `(*batch, N, D)` with the time in the first column. Rows may
            be in any order.
        train_y: The observations `(*batch, N)`, NaN where they are missing.
        kernel: Any kernel that `as_state_space` takes.
        likelihood: `PoissonLikelihood`, `NegativeBinomialLikelihood`, `GammaLikelihood`, `BinomialLikelihood`, or any
            one-dimensional GPyTorch likelihood, such as `StudentTLikelihood`.
        mean: A GPyTorch mean of the signal. By default it is zero.
        diffuse: Whether the initial states of trends, undamped cycles, seasons and regressions have an exactly flat
            prior.
        method: `"variational"` finds the Gaussian that is nearest to the posterior, and its log-likelihood is a lower
            bound. `"laplace"` expands around the mode, as KFAS does; it is quicker, and less accurate for small counts.
        exposure: What multiplies the mean of each observation under a log link, `(*batch, N)` or one number.
        trials: The number of trials of each observation under `BinomialLikelihood`, likewise.

    Example:
        ```python
        import torch
        import gpytorch_sts as sts

        days = torch.arange(140.0)
        sales = torch.poisson(torch.exp(1 + days / 100 + 0.5 * torch.sin(2 * torch.pi * days / 7)))
        kernel = sts.LocalLevelKernel() + sts.SeasonalKernel(7, harmonics=1)
        model = sts.LatentGP(days, sales, kernel, sts.PoissonLikelihood(), diffuse=True)
        sts.fit(model)
        print(model.expected(torch.arange(140.0, 147.0)))
        ```
    """

    _caches = ("_sites",)
    _data: tuple[Tensor, ...] = ()
    """The inputs, the observations as rows, and their exposure or trials."""
    _sites: Sites | None = None
    """The last that converged. They save sweeps, and no result depends on them."""

    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        kernel: Kernel,
        likelihood: Likelihood,
        *,
        mean: Mean | None = None,
        diffuse: bool = False,
        method: str = "variational",
        exposure: Any = None,
        trials: Any = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a kernel such as LocalLevelKernel(), not {kernel!r}.")
        inputs.require_likelihood(likelihood)
        super().__init__()
        self.num_tasks = num_tasks_of(kernel)
        with torch.inference_mode(False):  # the model may be trained later, outside that mode
            x, y = self._layout.training_data(train_x, train_y, Expected.by_kernel(kernel))
            if not x.shape[-2]:
                raise ValueError("train_x is empty. Give at least one row; its value in train_y may be NaN.")
            self.mean_module = self._layout.mean_module(mean, x, y)
            self.covar_module = kernel
            self.likelihood = likelihood
            self.diffuse = bool(diffuse)
            self.method = method
            self.to(y.device, y.dtype)
            self._data = (x, y, inputs.as_sizes(likelihood, exposure, trials, y, self._layout).detach())
        self._check()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "covar_module":
            value = as_state_space(value)
        if name == "likelihood" and self._data:
            _, y, sizes = self._data
            inputs.require_likelihood(value)
            inputs.require_same_sizes(value, self.likelihood, sizes)
            inputs.require_suits(value.to(y), y, sizes, self._method)
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in inputs.INSTEAD_OF:
            raise AttributeError(f"LatentGP has no {name}. {inputs.INSTEAD_OF[name]}")
        return super().__getattr__(name)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior of the signal at inputs `(*batch, M, D)`. A subclass may replace it, to put a network first."""
        return self._layout.normal(self._layout.mean(self.mean_module, x), self.covar_module(x, diffuse=self.diffuse))

    @recordable
    def __call__(self, x: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on():
            return super().__call__(self._inputs(x))
        return self.predict(x)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """A copy of the inputs `(*batch, N, D)`, in a tuple as GPyTorch has them."""
        return (self._data[0].clone(),)

    @property
    def train_targets(self) -> Tensor:
        """A copy of the observations."""
        return self._result(self._data[1].clone())

    # Questions about the training data

    @recordable
    def log_likelihood(self) -> Tensor:
        r"""The method's value of $\log p(y)$: a total, without any priors, and with exact first derivatives.

        Returns:
            A tensor `(*batch,)`.

        Raises:
            ValueError: If the model is diffuse and a series has no finite mode, as when all its counts are zero.
        """
        with _outside_inference_mode(), raising_not_psd():
            approximation = self._approximation(only_evidence=True)
            approximation.require_finite()
            evidence = approximation.evidence()
        warn_unless_converged(evidence.converged)
        return evidence.log_likelihood.to(self._dtype)

    def diagnostics(self, lags: int | None = None, seed: int = 0) -> Diagnostics:
        r"""Residuals, tests of them, and scores for outliers and level breaks.

        The residuals are randomised quantile residuals, $\Phi^{-1}\big(P(Y < y) + u \, P(Y = y)\big)$ for a uniform
        $u$, under the prediction from the earlier observations. The outlier scores are the same under the prediction
        from all the others. If the model is right, both are close to standard normal, also for small counts.

        Args:
            lags: How many autocorrelations the Ljung-Box test takes. By default it takes up to 10.
            seed: Of the uniform numbers. torch's global generator is left alone.

        Returns:
            The results. Print them for a summary.
        """
        lags = None if lags is None else whole_number(lags, "lags", 1)
        seed = whole_number(seed, "seed", 0)
        with self._answering(), torch.no_grad():
            approximation = self._posterior()
            residuals, outliers = quantile_scores(approximation, seed)
            return self._layout.diagnostics(
                approximation.gaussian, residuals.to(self._dtype), outliers.to(self._dtype), lags
            )

    def weights(self) -> Tensor:
        r"""Under Student's t, how much each observation counts: about 1 for an ordinary one, and near 0 for an outlier.

        $$w_n = \mathbb E\left[\frac{\nu + 1}{\nu + (y_n - f_n)^2 / \sigma^2}\right]$$

        Returns:
            A tensor `(*batch, N)`, NaN where the observation is missing.
        """
        with self._answering(), torch.no_grad():
            return self._result(student_weights(self._posterior()))

    # Questions about the signal

    @recordable
    def predict(self, x: Any, observation_noise: Any = False) -> MultivariateNormal:
        """The posterior of the signal, without any exposure. Under Laplace's method its mean is the mode.

        Args:
            x: Times `(M,)` or `(*batch, M)`, or inputs `(*batch, M, D)` with the columns of the training inputs.
            observation_noise: It must be False, since new observations are not Gaussian. `sample` gives those.

        Returns:
            A GPyTorch `MultivariateNormal` over the M points. Its mean, variance, samples and density are all O(N + M).

        Raises:
            ValueError: If the model is diffuse and the data do not determine the prediction.
        """
        if observation_noise is not False:
            raise ValueError(
                "LatentGP predicts the signal, and takes no observation_noise. For new observations, use expected(x), "
                "the quantiles of sample(x, count), or log_predictive_density(x, y)."
            )
        with self._answering():
            mean, conditional = self._mean_and_conditional(x)
            shift, covariance = posterior(conditional)
            return self._layout.normal((mean + shift).to(covariance.dtype), covariance)

    @recordable
    def decompose(self, x: Any) -> dict[str, MultivariateNormal]:
        """The posterior of each component of the signal. Their means add up to that of `predict`.

        Args:
            x: As for `predict`.

        Returns:
            A `MultivariateNormal` for each component, by name. A mean other than zero appears as `"mean"`.
        """
        with self._answering():
            mean, conditional = self._mean_and_conditional(x)
            parts = components_of(conditional, None if isinstance(self.mean_module, ZeroMean) else mean)
        return {name: self._layout.normal(part.loc, part.lazy_covariance_matrix) for name, part in parts.items()}

    @recordable
    def states(self, x: Any, filtered: bool = False) -> States:
        """The hidden states, such as levels, slopes and regression coefficients, on the scale of the signal.

        Args:
            x: As for `predict`.
            filtered: Whether each state is given only the data up to its time. Their Gaussian stand-ins are still
                those that were found from all the data.

        Returns:
            The states' `names`, and their `mean`, `variance` and `stddev`, each `(*batch, M, d)`.
        """
        with self._answering():
            _, conditional = self._mean_and_conditional(x, condense=False)
            return states_of(conditional._replace(x=self._layout.once_an_input(conditional.x)), filtered, self._dtype)

    # Questions about new observations

    @recordable
    def expected(self, x: Any, *, exposure: Any = None, trials: Any = None) -> Tensor:
        r"""The mean of a new observation. Under a log link it is $\text{exposure} \cdot e^{m + v / 2}$.

        Args:
            x: As for `predict`.
            exposure: At those points, `(*batch, M)` or one number. By default it is 1, which gives the rate.
            trials: Likewise. One trial gives the probability.

        Returns:
            A tensor `(*batch, M)`.
        """
        with self._answering():
            forecast = Forecast.of(*self._mean_and_conditional(x))
            family = self._family_at(torch.zeros_like(forecast.mean), exposure, trials)
            return self._result(forecast.expected(family))

    @recordable
    def sample(self, x: Any, count: int, *, exposure: Any = None, trials: Any = None) -> Tensor:
        """Joint paths of new observations, from torch's global generator. Their quantiles give intervals.

        Args:
            x: As for `predict`.
            count: The number of paths.
            exposure: As for `expected`.
            trials: As for `expected`.

        Returns:
            A tensor `(count, *batch, M)`.
        """
        count = whole_number(count, "count", 1)
        inputs.require_noise_everywhere(self.likelihood)
        with self._answering(), torch.no_grad():
            forecast = Forecast.of(*self._mean_and_conditional(x))
            family = self._family_at(torch.zeros_like(forecast.mean), exposure, trials)
            return self._result(forecast.sample(family, count))

    @recordable
    def log_predictive_density(self, x: Any, y: Any, *, exposure: Any = None, trials: Any = None) -> Tensor:
        r"""$\log \int p(y \mid f) \, q(f) \, df$ for each new observation on its own, with $q$ the posterior.

        Args:
            x: As for `predict`.
            y: The values `(*batch, M)`.
            exposure: As for `expected`.
            trials: As for `expected`.

        Returns:
            A tensor `(*batch, M)`, NaN where `y` is.
        """
        inputs.require_noise_everywhere(self.likelihood)
        with self._answering():
            forecast = Forecast.of(*self._mean_and_conditional(x))
            y = inputs.as_values(y, forecast.mean, self._layout)
            return self._result(forecast.log_density(self._family_at(y, exposure, trials), y))

    # What fit asks

    def fit_data(self) -> Data:
        return starting_data(Problem(*self._description()), self._layout)

    def fit_score(self) -> Score:
        return score(self._approximation(only_evidence=True))

    # Saving and casting

    def _apply(self, function: Callable[[Tensor], Tensor], *args: Any) -> Self:
        if self._data:
            x, y, sizes = self._data
            y = function(y)
            self._data = (function(x), y, sizes.to(y.device))
        return super()._apply(function, *args)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "diffuse"] = torch.tensor(self.diffuse, device="cpu")
        destination[prefix + "method"] = torch.tensor(inputs.METHODS.index(self._method), device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.diffuse = bool(state_dict.pop(prefix + "diffuse", self.diffuse))
        self.method = inputs.METHODS[int(state_dict.pop(prefix + "method", inputs.METHODS.index(self._method)))]
        super()._load_from_state_dict(state_dict, prefix, *args)

    # From the model to its approximation

    def _prior(self, x: Tensor) -> tuple[Tensor, PriorOperator]:
        prior = exact_prior(self, self.forward, x)
        covariance = covariance_of(prior)
        if not isinstance(covariance, PriorOperator) or covariance.noisy:
            raise NoStateSpaceError(
                "LatentGP needs a prior in state-space form, with no noise added to it; as_state_space(kernel) names "
                "the part without one."
            )
        return prior.loc, covariance

    def _description(self) -> tuple[ObservedProcess, Family, Method]:
        x, y, sizes = self._data
        mean, covariance = self._prior(x)
        if any_true(sizes == 0):  # no trials say nothing
            y = torch.where(sizes == 0, torch.nan, y)
        return covariance.observing(y, mean), family_of(self.likelihood, sizes), self._method

    def _approximation(self, only_evidence: bool = False) -> Approximation:
        approximation = approximate(*self._description(), self._sites, only_evidence)
        if any_true(approximation.converged):
            self._sites = approximation.sites
        return approximation

    @torch.no_grad()
    def _posterior(self) -> Approximation:
        approximation = self._approximation()
        approximation.require_finite()
        warn_unless_converged(approximation.converged)
        return approximation

    def _mean_and_conditional(self, x: Any, condense: bool = True) -> tuple[Tensor, Conditional]:
        """The prior mean at ``x``, and the process there given the sites. Gradients reach ``x`` and that mean alone."""
        mean, covariance = self._prior(self._inputs(x))
        with torch.no_grad():
            gaussian = self._posterior().gaussian
        # Once condensed, the history adds nothing to the cost of each sample of a forecast.
        return mean, Memory(condense).conditional(gaussian.process, gaussian.observations, covariance.x.clone())

    def _family_at(self, y: Tensor, exposure: Any, trials: Any) -> Family:
        return inputs.family_at(self.likelihood, exposure, trials, y, self._layout)

    @property
    def _layout(self) -> Layout:
        return OneOutput() if self.num_tasks is None else SeveralOutputs(self.num_tasks)

    def _result(self, rows: Tensor) -> Tensor:
        return self._layout.from_rows(rows).to(self._dtype)

    @contextmanager
    def _answering(self) -> Iterator[None]:
        with _outside_inference_mode(), evaluating(self):
            yield

    # Checks

    @property
    def _dtype(self) -> torch.dtype:
        return self._data[1].dtype

    @property
    def _method(self) -> Method:
        return inputs.as_method(self.method)

    @property
    def _batches(self) -> dict[str, torch.Size]:
        x, y, sizes = self._data
        return {
            "train_x": x.shape[:-2],
            "train_y": y.shape[:-1],
            "kernel": self.covar_module.batch_shape,
            "likelihood": family_of(self.likelihood, sizes).shape[:-1],
        }

    def _inputs(self, values: Any) -> Tensor:
        batch = broadcast(*self._batches.values())
        x = as_test_inputs(values, "x", self._data[0], batch, self._dtype)
        require_broadcast({"x": x.shape[:-2], "the model": batch})
        return x

    def _check(self) -> None:
        """Raise now what a later computation would about the data."""
        x, y, sizes = self._data
        with self._answering(), torch.no_grad():
            inputs.require_suits(self.likelihood, y, sizes, self._method)
            require_broadcast(self._batches)
            if type(self).forward is LatentGP.forward:  # a subclass may not have its modules yet
                require_broadcast({**self._batches, "mean": self._layout.mean(self.mean_module, x).shape[:-1]})
                self._description()[0].check()


@contextmanager
def _outside_inference_mode() -> Iterator[None]:
    """Sites must serve later calls too, and some likelihoods are differentiated by autograd."""
    records = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(records):
        yield
