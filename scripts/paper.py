"""Redo the figures and the three tables of Grigorievskiy and Karhunen's paper."""

import argparse
import math
from pathlib import Path
from typing import Any, NamedTuple

import gpytorch
import matplotlib.pyplot as plt
import nile
import torch

import gpytorch_sts as sts

TIMES = torch.arange(1, 101, dtype=torch.float64) / 5  # the paper gives the number of points, but not their times
TRENDS = {
    "K0": "initial_level_variance",
    "P0": "initial_slope_variance",
    "q0²": "level_variance",
    "g0²": "slope_variance",
}


class Table(NamedTuple):
    kernel: Any
    names: dict[str, str]
    """From the paper's symbols to the parameters here. The noise comes after them."""
    true: tuple[list[float], list[float]]
    printed: tuple[list[float], list[float]]

    def build(self, values: list[float] | None = None, **options: Any) -> sts.StateSpaceKernel:
        """With shocks at the observation times, as in the paper."""
        given = dict(zip(self.names.values(), values or (), strict=False))
        if "period" in given:
            given["period"] = 2 * math.pi / given["period"]
        return self.kernel(**given, **options, **({} if "ω" in self.names else {"knots": TIMES}))


TABLES = {
    "local linear trend": Table(
        sts.LocalLinearTrendKernel,
        TRENDS,
        ([1, 1, 0, 0, 1], [1, 1, 1, 1, 1]),
        ([0.14, 0.09, 6.05e-8, 8.08e-4, 1.08], [5.79e-7, 2.02e-7, 1.53, 3.17, 1.39]),
    ),
    "cycle": Table(
        sts.CycleKernel,
        {"ω": "period", "P0": "initial_variance", "g0²": "cycle_variance"},
        ([1, 1, 0, 0.1], [1, 1, 0.1, 0.1]),
        ([0.99, 0.70, 1.23e-15, 0.09], [1.04, 1.64e-7, 0.44, 0.16]),
    ),
    "damped trend": Table(
        sts.DampedTrendKernel,
        {"φ": "damping", **TRENDS},
        ([0.94, 3, 1, 0, 0, 0.4], [0.94, 3, 1, 0.01, 0.01, 0.4]),
        ([0.02, 1.50, 0.5, 0.46, 0.5, 0.33], [0.68, 0.4, 0.85, 0.3, 0.19, 0.33]),
    ),
}


def experiment(table: Table, true: list[float], seeds: int, restarts: int | None = 10) -> tuple[sts.StructuralGP, int]:
    """One data set for each seed, all fitted as a batch, and how many reach the likelihood of the true parameters."""
    kernel, draws = table.build(true), []
    for seed in range(seeds):
        torch.manual_seed(seed)
        draws.append(kernel(TIMES).add_jitter(true[-1]).zero_mean_mvn_samples(1)[0].detach())
    truth = sts.StructuralGP(TIMES, torch.stack(draws), kernel)
    truth.likelihood.noise = float(true[-1])
    model = sts.StructuralGP(TIMES, torch.stack(draws), table.build(batch_shape=[seeds]))
    return model, int((sts.fit(model, restarts=restarts).log_likelihood >= truth.log_likelihood()).sum())


@torch.no_grad()
def rows(table: Table, model: sts.StructuralGP, true: list[float], printed: list[float]) -> list[str]:
    estimates = {symbol: getattr(model.covar_module, name) for symbol, name in table.names.items()}
    estimates["σ0²"], lines = model.likelihood.noise[:, 0], []
    for (symbol, values), *known in zip(estimates.items(), true, printed, strict=True):
        quantiles = (2 * math.pi / values if symbol == "ω" else values).quantile(torch.tensor([0.5, 0.1, 0.9]))
        lines.append(
            "| {} | {:g} | {:g} | {:.3g} | {:.3g} to {:.3g} |".format(symbol, *known, *quantiles.round(decimals=5))
        )
    return lines


@torch.no_grad()
def draw_fit(ax: Any, model: sts.StructuralGP, title: str) -> None:
    times = torch.linspace(0, 25, 250)
    posterior = model.predict(times, observation_noise=True)
    ax.plot(TIMES, model.train_targets[0], ".", color="0.3", ms=3)
    ax.plot(times, posterior.mean[0])
    ax.fill_between(times, *(bound[0] for bound in posterior.confidence_region()), alpha=0.25)
    ax.set_title(title)


@torch.no_grad()
def sample_paths(path: Path) -> None:
    trend, cycle, damped = TABLES.values()
    periodic = gpytorch.kernels.PeriodicKernel().initialize(period_length=2 * math.pi / 3)
    kernels = {
        "Brownian motion": trend.build([1, 0, 1, 0]),
        "linear regression": trend.build([1, 1, 0, 0]),
        "line and Brownian motion": trend.build([1, 1, 1, 0]),
        "local linear trend": trend.build([1, 1, 1, 1]),
        "cycle, no noise": cycle.build([3, 1, 0]),
        "cycle": cycle.build([3, 1, 1]),
        "periodic": sts.as_state_space(periodic),
        "quasi-periodic": sts.as_state_space(periodic * gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=8.0)),
        "damped trend, no noise": damped.build([0.95, 1, 1, 0, 0]),
        "damped trend": damped.build([0.95, 1, 1, 0.05, 0.05]),
    }
    torch.manual_seed(0)
    figure, axes = plt.subplots(2, 5, figsize=(13, 4.6), layout="constrained")
    for ax, (title, kernel) in zip(axes.T.flat, kernels.items(), strict=True):
        times = torch.linspace(0, 60 if "damped" in title else 10, 400)
        ax.plot(times, kernel(times).zero_mean_mvn_samples(3).T, lw=1)
        ax.set_title(title)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--figures", type=Path, default=Path("figures"))
    arguments = parser.parse_args()
    arguments.figures.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    sample_paths(arguments.figures / "paths.png")
    figure, axes = plt.subplots(2, 3, figsize=(12, 5.5), layout="constrained")
    for (name, table), column in zip(TABLES.items(), axes.T, strict=True):
        for k, (true, printed, ax) in enumerate(zip(table.true, table.printed, column, strict=True), 1):
            model, reached = experiment(table, true, arguments.seeds)
            print(f"\n{name}, data set {k}: {reached} of {arguments.seeds} fits reach the likelihood of the truth")
            print("| parameter | true | paper | median | 10% to 90% |", *rows(table, model, true, printed), sep="\n")
            draw_fit(ax, model, f"{name}, data set {k}")
    figure.savefig(arguments.figures / "fits.png", dpi=80)
    print("\nThe Nile")
    nile.run(arguments.figures / "nile.png")


if __name__ == "__main__":
    main()
