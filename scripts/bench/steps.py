"""Single likelihoods, gradients and smoothing passes, beside other packages."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import gpytorch_sts as sts

from .measure import Race, StockGP, stepper

N = 100_000


def data(count: int, regular: bool) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    times = np.arange(count, dtype=float) if regular else rng.exponential(size=count).cumsum()
    return times, np.sin(times / 3) + np.sin(times / 50) + rng.normal(size=count)


def structural_kernel(harmonics: int) -> sts.StateSpaceKernel:
    trend = sts.LocalLinearTrendKernel(level_variance=0.1, slope_variance=0.01, step=1)
    return trend + sts.SeasonalKernel(24, harmonics, seasonal_variance=0.001) if harmonics else trend


def _structural(harmonics: int) -> tuple[StockGP, Any, list[float]]:
    times, values = data(N, regular=True)
    seasons = [{"period": 24, "harmonics": harmonics}] if harmonics else None
    peer = UnobservedComponents(values, "lltrend", freq_seasonal=seasons)
    peer.ssm.initialize_known(np.zeros(peer.k_states), np.eye(peer.k_states))
    peer.loglikelihood_burn = 0
    return StockGP(times, values, structural_kernel(harmonics)), peer, [1.0, 0.1, 0.01, 0.001][: peer.k_params]


def gradient(harmonics: int) -> Race:
    model, peer, parameters = _structural(harmonics)
    step = stepper(model)

    def ours() -> list[float]:
        log_likelihood = step()
        trend = model.covar_module.kernels[0] if harmonics else model.covar_module
        return [log_likelihood, -N * trend.raw_slope_variance.grad.item() / 0.01]

    return Race(ours, {"statsmodels": lambda: [peer.loglike(parameters), peer.score(parameters)[2]]})


def smoothing() -> Race:
    model, peer, parameters = _structural(5)

    @torch.no_grad()
    def ours() -> np.ndarray:
        with gpytorch.settings.debug(False):
            posterior = model.train().eval()(*model.train_inputs)  # train() drops whatever was kept
        return np.stack([posterior.mean, posterior.variance])

    def theirs() -> np.ndarray:
        result, h = peer.smooth(parameters, return_ssm=True), peer["design"][0]
        return np.stack([h @ result.smoothed_state, h @ (h @ result.smoothed_state_cov)])

    return Race(ours, {"statsmodels": theirs})


def damped_cosines(count: int) -> Race:
    import celerite2

    times, values = data(N, regular=False)
    shapes = [(1 / k, 0.1 * k, 20 / k) for k in range(1, count + 1)]
    kernel = sum(sts.DampedCosineKernel(variance=v, decay=c, period=p, phase=0.1) for v, c, p in shapes)
    terms = [
        celerite2.terms.ComplexTerm(a=v * np.cos(0.1), b=v * np.sin(0.1), c=c, d=2 * np.pi / p) for v, c, p in shapes
    ]
    peer = celerite2.GaussianProcess(celerite2.terms.TermSum(*terms))

    def theirs() -> float:
        peer.compute(times, diag=1.0)
        return peer.log_likelihood(values)

    return Race(stepper(StockGP(times, values, kernel), backward=False), {"celerite2": theirs})


def _matern() -> gpytorch.kernels.Kernel:
    return gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=5.0)).initialize(
        outputscale=1.0
    )


def jax_matern() -> Race:
    import jax

    jax.config.update("jax_enable_x64", True)
    import smolgp
    import tinygp

    times, values = data(N, regular=False)
    on_device = jax.numpy.asarray(times), jax.numpy.asarray(values)

    def peer(process: Callable[..., Any]) -> Callable[[], float]:
        function = jax.jit(jax.value_and_grad(lambda p, t, y: process(p, t).log_probability(y)))
        parameters = jax.numpy.array([5.0, 1.0, 1.0])
        return lambda: float(jax.block_until_ready(function(parameters, *on_device))[0])

    peers = {
        "tinygp": peer(lambda p, t: tinygp.GaussianProcess(tinygp.kernels.quasisep.Matern32(p[0], p[1]), t, diag=p[2])),
        "smolgp": peer(lambda p, t: smolgp.GaussianProcess(smolgp.kernels.Matern32(p[0], p[1]), t, noise=p[2])),
    }
    return Race(stepper(StockGP(times, values, sts.as_state_space(_matern()))), peers)


def stock_matern(count: int, engine: str) -> Race:
    """Above 800 points GPyTorch's default is a random estimate, which agrees only roughly."""
    times, values = data(count, regular=False)
    ours = sts.settings.engine(engine)(stepper(StockGP(times, values, sts.as_state_space(_matern()))))
    return Race(ours, {"GPyTorch": stepper(StockGP(times, values, _matern()))}, 1e-6 if count <= 800 else 1e-2)


RACES: dict[str, tuple[str, Callable[[], Race]]] = {
    "trend": ("likelihood and gradient, local linear trend", partial(gradient, 0)),
    "seasonal": ("likelihood and gradient, 12 states", partial(gradient, 5)),
    "cosine": ("likelihood, 1 damped cosine, irregular", partial(damped_cosines, 1)),
    "cosines": ("likelihood, 6 damped cosines, irregular", partial(damped_cosines, 6)),
    "smooth": ("smoothed means and variances, 12 states", smoothing),
    "small": ("training step, N = 144", partial(stock_matern, 144, "sequential")),
    "stock": ("training step, N = 8,000", partial(stock_matern, 8000, "sequential")),
    "scan": ("training step, N = 8,000, `scan` engine", partial(stock_matern, 8000, "scan")),
    "jax": ("likelihood and gradient, Matérn 3/2, irregular", jax_matern),
}
