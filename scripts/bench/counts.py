"""Poisson observations: beside Gaussian ones, and beside GPyTorch's variational GP."""

import time
from collections.abc import Callable, Iterator

import gpytorch
import torch

import gpytorch_sts as sts

from .measure import costs, once

N = 100_000
MANY = 1_000_000
STEPS_BEFORE = 30
"""Of Adam, after which training counts as under way."""
BESIDE_INDUCING = 20_000
HELD_OUT = 2_000
INDUCING = 500
PEER_SECONDS = 45
NEAR_BEST = 0.001
"""The peer counts as done when its mean held-out log density first comes this close to its best."""


def matern() -> gpytorch.kernels.Kernel:
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))
    return kernel.initialize(outputscale=1.0, **{"base_kernel.lengthscale": 500.0})


def level_and_season() -> gpytorch.kernels.Kernel:
    return sts.LocalLevelKernel(level_variance=1e-3) + sts.SeasonalKernel(7, harmonics=3, seasonal_variance=1e-6)


KERNELS = {
    "local level, diffuse": (lambda: sts.LocalLevelKernel(level_variance=1e-3), True),
    "Matérn 3/2": (lambda: sts.as_state_space(matern()), False),
    "level and weekly season, diffuse": (level_and_season, True),
}


def data(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Counts of about 3 a step. Their log rate is a Matérn 3/2 process with the lengthscale 200."""
    torch.manual_seed(0)
    times = torch.arange(float(count))
    kernel = matern().initialize(outputscale=0.5, **{"base_kernel.lengthscale": 200.0})
    prior = gpytorch.distributions.MultivariateNormal(torch.ones(count), sts.as_state_space(kernel)(times))
    return times, torch.poisson(prior.sample().exp())


def trainer(model: sts.LatentGP | sts.StructuralGP) -> Callable[[], None]:
    """One whole step of Adam, so that each call meets new parameters."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)

    def step() -> None:
        optimizer.zero_grad()
        (-model.log_likelihood()).backward()
        optimizer.step()

    return step


def steps() -> None:
    times, counts = data(N)
    for name, (kernel, diffuse) in KERNELS.items():
        poisson = trainer(sts.LatentGP(times, counts, kernel(), sts.PoissonLikelihood(), diffuse=diffuse))
        gaussian = trainer(sts.StructuralGP(times, (counts + 0.5).log(), kernel(), diffuse=diffuse))
        for _ in range(STEPS_BEFORE):
            poisson()
            gaussian()
        ours, exact = costs(poisson, gaussian, seconds=0.6)
        print(
            f"| Poisson step, {name}, N = {N:,} | our Gaussian step | {ours.seconds * 1e3:,.1f} ms "
            f"| {exact.seconds * 1e3:,.1f} ms | costs {ours.seconds / exact.seconds:,.1f} of them |",
            flush=True,
        )


def memory() -> None:
    times, counts = data(MANY)
    for name, (kernel, diffuse) in KERNELS.items():
        step = trainer(sts.LatentGP(times, counts, kernel(), sts.PoissonLikelihood(), diffuse=diffuse))
        _, cost = once(step)
        print(f"| first Poisson step, {name}, N = {MANY:,} | | {cost.seconds:,.1f} s, {cost.megabytes:,.0f} MB | | |")


class InducingGP(gpytorch.models.ApproximateGP):
    """Evenly spaced inducing points, set up for natural gradients, which are GPyTorch's quickest way to train it."""

    def __init__(self, times: torch.Tensor) -> None:
        points = torch.linspace(times.min(), times.max(), INDUCING)[:, None]
        distribution = gpytorch.variational.NaturalVariationalDistribution(INDUCING)
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, distribution, False))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = matern()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def training_seconds(model: InducingGP, times: torch.Tensor, counts: torch.Tensor) -> Iterator[float]:
    """Train in batches of 1,000, and after each pass over the data give the time spent on that so far."""
    bound = gpytorch.mlls.VariationalELBO(sts.PoissonLikelihood(), model, len(counts))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(counts), lr=0.1)
    adam = torch.optim.Adam(model.hyperparameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.ExponentialLR(natural, 0.7)
    spent = 0.0
    while spent < PEER_SECONDS:
        start = time.perf_counter()
        model.train()
        for rows in torch.randperm(len(counts)).split(1000):
            model.zero_grad()
            (-bound(model(times[rows]), counts[rows])).backward()
            natural.step()
            adam.step()
        schedule.step()
        spent += time.perf_counter() - start
        yield spent


def beside_inducing_points() -> None:
    times, counts = data(BESIDE_INDUCING + HELD_OUT)
    is_held_out = torch.randperm(len(times)) < HELD_OUT
    train = times[~is_held_out], counts[~is_held_out]
    test = times[is_held_out], counts[is_held_out]

    def fitted() -> sts.LatentGP:
        model = sts.LatentGP(*train, matern(), sts.PoissonLikelihood(), mean=gpytorch.means.ConstantMean())
        sts.fit(model, restarts=1, progress=False)
        return model

    ours = fitted().log_predictive_density(*test).mean().item()
    (cost,) = costs(fitted)

    peer = InducingGP(times)
    history = []
    for seconds in training_seconds(peer, *train):
        with torch.no_grad():
            densities = sts.PoissonLikelihood().log_marginal(test[1], peer.eval()(test[0]))
        history.append((seconds, densities.mean().item()))
    best = max(density for _, density in history)
    seconds = next(seconds for seconds, density in history if density > best - NEAR_BEST)
    print(
        f"| Poisson fit, Matérn 3/2, N = {BESIDE_INDUCING:,} | GPyTorch, {INDUCING} inducing points "
        f"| {cost.seconds:,.2f} s, held-out log density {ours:.4f} | {seconds:,.1f} s, at best {best:.4f} "
        f"| {seconds / cost.seconds:,.1f}× |"
    )


MEASUREMENTS = {"poisson-step": steps, "poisson-memory": memory, "poisson-inducing": beside_inducing_points}
