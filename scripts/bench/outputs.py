"""Training steps with several outputs."""

from collections.abc import Callable

import gpytorch
import numpy as np
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

import gpytorch_sts as sts

from .measure import Race, costs

N = 10_000
FEW = 2_000
FACTORS = 3


def data(count: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Series that share one random walk, and each have another."""
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(count, outputs)) + rng.normal(size=(count, 1))
    return np.arange(count, dtype=float), 0.2 * shocks.cumsum(0) + rng.normal(size=(count, outputs))


def stepper(model: gpytorch.models.ExactGP) -> Callable[[], float]:
    """A function that runs GPyTorch's own loss and ``backward()``, and returns the log-likelihood."""
    loss = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    (x,) = model.train_inputs
    y = model.train_targets

    def step() -> float:
        model.zero_grad()
        total = loss(model(x), y) * y.numel()
        total.backward()
        return total.item()

    return step


class _CorrelatedLevels(MLEModel):
    """Local levels in statsmodels. The parameters are the Cholesky factors of the two covariances."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values, k_states=values.shape[1])
        for name in ("design", "transition", "selection"):
            self[name] = np.eye(self.k_states)

    def update(self, params: np.ndarray, **kwargs: object) -> np.ndarray:
        params = super().update(params, **kwargs)
        roots = np.zeros((2, self.k_states, self.k_states), params.dtype)
        roots[:, *np.tril_indices(self.k_states)] = params.reshape(2, -1)
        self["state_cov"], self["obs_cov"] = roots @ roots.transpose(0, 2, 1)
        return params


def correlated_levels(outputs: int = 5) -> Race:
    """Both covariances are full, and the start is exactly diffuse."""
    times, values = data(N, outputs)
    shocks = 0.04 * (np.eye(outputs) + 1)
    noise = 0.8 * np.eye(outputs) + 0.2
    kernel = sts.CorrelatedKernel(sts.LocalLevelKernel(), outputs, covariance=shocks)
    model = sts.MultitaskStructuralGP(times, values, kernel, diffuse=True)
    model.likelihood.noise_covariance = noise

    peer = _CorrelatedLevels(values)
    peer.ssm.initialize_diffuse()
    parameters = np.linalg.cholesky([shocks, noise])[:, *np.tril_indices(outputs)].ravel()

    def ours() -> list[float]:
        model.zero_grad()
        log_likelihood = model.log_likelihood()
        log_likelihood.backward()
        return [log_likelihood.item(), kernel.base_kernel.raw_level_variance.grad.item()]

    def theirs() -> list[float]:
        """With the slope in the log of a factor on the shocks' covariance."""
        by_entry = (peer.score(parameters) * parameters).reshape(2, -1)
        return [peer.loglike(parameters), by_entry[0].sum() / 2]

    return Race(ours, {"statsmodels": theirs})


class _StockMultitaskGP(gpytorch.models.ExactGP):
    def __init__(self, times: np.ndarray, values: np.ndarray, kernel: gpytorch.kernels.MultitaskKernel) -> None:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(kernel.num_tasks)
        super().__init__(torch.tensor(times), torch.tensor(values), likelihood)
        self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ZeroMean(), kernel.num_tasks)
        self.covar_module = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultitaskMultivariateNormal:
        return gpytorch.distributions.MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def stock_multitask() -> Race:
    """Two outputs under a Matérn kernel. GPyTorch's model runs with its default settings."""
    times, values = data(FEW, 2)
    torch.manual_seed(0)
    stock_kernel = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=30), 2)
    stock = _StockMultitaskGP(times, values, stock_kernel)
    covariance = stock_kernel.task_covar_module.covar_matrix.to_dense()
    kernel = sts.CorrelatedKernel(stock_kernel.data_covar_module, 2, covariance=covariance)
    model = sts.MultitaskStructuralGP(times, values, kernel, likelihood=stock.likelihood)
    return Race(stepper(model), {"GPyTorch's MultitaskKernel": stepper(stock)})


def factor_step(outputs: int) -> Callable[[], float]:
    """Autoregressive factors, and independent noise."""
    times, values = data(N, outputs)
    loadings = np.random.default_rng(1).normal(size=(FACTORS, outputs))
    kernel = sum(sts.SharedKernel(sts.ARMAKernel(ar=[0.9]), outputs, loadings=row) for row in loadings)
    likelihood = sts.CorrelatedGaussianLikelihood(outputs, rank=0)
    return stepper(sts.MultitaskStructuralGP(times, values, kernel, likelihood=likelihood))


def growth() -> None:
    """How the cost of a step grows with the outputs that share the factors."""
    counts = [5, 10, 25, 50]
    steps = [factor_step(outputs) for outputs in counts]
    for step in steps:
        step()
    seconds = [cost.seconds for cost in costs(*steps)]
    slope = np.polyfit(np.log(counts), np.log(seconds), 1)[0]
    times = ", ".join(f"{time * 1e3:,.1f} ms with {outputs}" for outputs, time in zip(counts, seconds, strict=True))
    print(f"A step with {FACTORS} shared factors at N = {N:,} takes {times} outputs. The log-log slope is {slope:.2f}.")


RACES = {
    "outputs": ("5 correlated levels, N = 10⁴, likelihood and gradient", correlated_levels),
    "multitask": ("2 outputs, Matérn 3/2, N = 2,000, likelihood and gradient", stock_multitask),
}
MEASUREMENTS = {"outputs-growth": growth}
