"""Single likelihoods, gradients and smoothing passes, beside other packages."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import gpytorch_sts as sts

from .measure import Race, StockGP, costs, stepper

N = 100_000
PERIOD = 24
NOISE = 1.0
LEVEL_VARIANCE = 0.1
SLOPE_VARIANCE = 0.01
SEASONAL_VARIANCE = 0.001
DAMPING = 0.9


def data(count: int, regular: bool, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    times = np.arange(count, dtype=float) if regular else rng.exponential(size=count).cumsum()
    return times, np.sin(times / 3) + np.sin(times / 50) + rng.normal(size=count)


def structural_kernel(harmonics: int, damped: bool = False) -> sts.StateSpaceKernel:
    variances = {"level_variance": LEVEL_VARIANCE, "slope_variance": SLOPE_VARIANCE, "step": 1}
    trend = sts.DampedTrendKernel(damping=DAMPING, **variances) if damped else sts.LocalLinearTrendKernel(**variances)
    if not harmonics:
        return trend
    return trend + sts.SeasonalKernel(PERIOD, harmonics, seasonal_variance=SEASONAL_VARIANCE)


def slope_gradient(model: gpytorch.models.ExactGP) -> float:
    """The gradient that ``backward()`` has left in the slope's variance, which is stored as its logarithm."""
    trend = getattr(model.covar_module, "kernels", [model.covar_module])[0]
    return trend.raw_slope_variance.grad.item() / SLOPE_VARIANCE


class _DampedComponents(UnobservedComponents):
    """statsmodels has no damped slope, so this adds one as a last parameter."""

    def update(self, params: np.ndarray, **options: Any) -> None:
        super().update(params[:-1], **options)
        self["transition", 1, 1] = params[-1]

    def handle_params(self, params: Any, **_: Any) -> np.ndarray:
        return np.asarray(params)


def _peer(values: np.ndarray, harmonics: int, diffuse: bool = False, damped: bool = False) -> tuple[Any, list[float]]:
    """statsmodels' form of ``structural_kernel``, and its parameters."""
    seasons = [{"period": PERIOD, "harmonics": harmonics}] if harmonics else None
    kind = _DampedComponents if damped else UnobservedComponents
    peer = kind(values, "lltrend", freq_seasonal=seasons, use_exact_diffuse=diffuse)
    if not diffuse:
        peer.ssm.initialize_known(np.zeros(peer.k_states), np.eye(peer.k_states))
    peer.loglikelihood_burn = 0
    parameters = [NOISE, LEVEL_VARIANCE, SLOPE_VARIANCE, SEASONAL_VARIANCE][: 3 + bool(harmonics)]
    return peer, parameters + [DAMPING] * damped


def _value_and_score(peer: Any, parameters: list[float]) -> list[float]:
    return [peer.loglike(parameters), peer.score(parameters)[2]]


def complete(harmonics: int, damped: bool = False) -> Race:
    """A stock ``ExactGP`` with GPyTorch's own loss."""
    times, values = data(N, regular=True)
    model = StockGP(times, values, structural_kernel(harmonics, damped))
    step = stepper(model)
    peer = partial(_value_and_score, *_peer(values, harmonics, damped=damped))
    return Race(lambda: [step(), -N * slope_gradient(model)], {"statsmodels": peer})


def diffuse_with_holes(harmonics: int) -> Race:
    times, values = data(N, regular=True)
    values[np.random.default_rng(1).random(N) < 0.02] = np.nan
    model = sts.StructuralGP(times, values, structural_kernel(harmonics), diffuse=True)
    model.likelihood.noise = NOISE

    def ours() -> list[float]:
        model.zero_grad()
        log_likelihood = model.log_likelihood()
        log_likelihood.backward()
        return [log_likelihood.item(), slope_gradient(model)]

    # statsmodels' exact diffuse start loses digits with several harmonics.
    return Race(ours, {"statsmodels": partial(_value_and_score, *_peer(values, harmonics, diffuse=True))}, 1e-5)


def smoothing() -> Race:
    times, values = data(N, regular=True)
    model = StockGP(times, values, structural_kernel(5))
    peer, parameters = _peer(values, 5)

    @torch.no_grad()
    def ours() -> np.ndarray:
        with gpytorch.settings.debug(False):
            posterior = model.train().eval()(*model.train_inputs)  # train() drops whatever was kept
        return np.stack([posterior.mean, posterior.variance])

    def theirs() -> np.ndarray:
        result = peer.smooth(parameters, return_ssm=True)
        loading = peer["design"][0]
        return np.stack([loading @ result.smoothed_state, loading @ (loading @ result.smoothed_state_cov)])

    return Race(ours, {"statsmodels": theirs})


def damped_cosines(count: int) -> Race:
    """Four data sets take turns under one kernel, so that nothing about their times is kept from call to call."""
    import celerite2

    data_sets = [data(N, regular=False, seed=seed) for seed in range(4)]
    phase = 0.1
    kernels = []
    terms = []
    for k in range(1, count + 1):
        kernels.append(sts.DampedCosineKernel(variance=1 / k, decay=0.1 * k, period=20 / k, phase=phase))
        terms.append(celerite2.terms.ComplexTerm(a=np.cos(phase) / k, b=np.sin(phase) / k, c=0.1 * k, d=np.pi * k / 10))
    kernel = sum(kernels)
    our_turns = itertools.cycle([stepper(StockGP(*data_set, kernel), backward=False) for data_set in data_sets])
    their_turns = itertools.cycle(data_sets)
    peer = celerite2.GaussianProcess(celerite2.terms.TermSum(*terms))

    def theirs() -> float:
        times, values = next(their_turns)
        peer.compute(times, diag=NOISE)
        return peer.log_likelihood(values)

    return Race(lambda: next(our_turns)(), {"celerite2": theirs})


def matern() -> gpytorch.kernels.Kernel:
    kernel = gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=5.0)
    return gpytorch.kernels.ScaleKernel(kernel).initialize(outputscale=1.0)


def stock_matern(count: int, engine: str) -> Race:
    """Above 800 points GPyTorch's default is a random estimate, which agrees only roughly."""
    times, values = data(count, regular=False)
    ours = stepper(StockGP(times, values, sts.as_state_space(matern())))
    if engine != "sequential":
        ours = sts.settings.engine(engine)(ours)
    return Race(ours, {"GPyTorch": stepper(StockGP(times, values, matern()))}, 1e-6 if count <= 800 else 1e-2)


def gradient_of_a_prediction() -> None:
    """Of the means and variances at 20,000 new times, one between each two observations, in those times."""
    times, values = data(20_000, regular=True)
    model = sts.StructuralGP(times, values, sts.LocalLinearTrendKernel() + sts.SeasonalKernel(PERIOD, 5))
    new_times = torch.tensor(times + np.random.default_rng(1).uniform(0.1, 0.9, len(times)))

    def predict(x: torch.Tensor) -> torch.Tensor:
        posterior = model.predict(x)
        return posterior.mean + posterior.variance

    def differentiate() -> torch.Tensor:
        x = new_times.clone().requires_grad_()
        return torch.autograd.grad(predict(x).sum(), x)[0]

    alone = torch.no_grad()(partial(predict, new_times))
    with torch.no_grad():
        differences = (predict(new_times + 1e-4) - predict(new_times - 1e-4)) / 2e-4
    np.testing.assert_allclose(differentiate(), differences, rtol=1e-4, atol=1e-4)
    with_gradient, without = costs(differentiate, alone)
    work = "a prediction and its gradient in its times, 12 states, N = 20,000"
    ratio = with_gradient.seconds / without.seconds
    print(f"| {work} | our prediction alone | {with_gradient} | {without} | {ratio:.1f} times as long |", flush=True)


RACES: dict[str, tuple[str, Callable[[], Race]]] = {
    "trend": ("likelihood and gradient, 2 states", partial(complete, 0)),
    "seasonal": ("likelihood and gradient, 12 states", partial(complete, 5)),
    "trend-diffuse": ("likelihood and gradient, 2 states, diffuse, 2% missing", partial(diffuse_with_holes, 0)),
    "seasonal-diffuse": ("likelihood and gradient, 12 states, diffuse, 2% missing", partial(diffuse_with_holes, 5)),
    "damped": ("likelihood and gradient, 12 states, learned damping", partial(complete, 5, damped=True)),
    "cosine": ("likelihood, irregular, 1 damped cosine, four data sets in turn", partial(damped_cosines, 1)),
    "cosines": ("likelihood, irregular, 6 damped cosines, four data sets in turn", partial(damped_cosines, 6)),
    "smooth": ("smoothed means and variances, 12 states", smoothing),
    "small": ("training step, Matérn 3/2, N = 144", partial(stock_matern, 144, "sequential")),
    "stock": ("training step, Matérn 3/2, N = 8,000", partial(stock_matern, 8000, "sequential")),
    "scan": ("training step, Matérn 3/2, N = 8,000, `scan` engine", partial(stock_matern, 8000, "scan")),
}
MEASUREMENTS = {"prediction-gradient": gradient_of_a_prediction}
