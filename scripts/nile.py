"""Fit a local level to the Nile, and compare the Kalman smoother with dense GP regression."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import gpytorch_sts as sts


@torch.no_grad()
def dense_regression(model: sts.StructuralGP, times: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The textbook formulas, with a flat prior on the constant (Rasmussen and Williams, 2006, section 2.7)."""
    (x,), y = model.train_inputs, model.train_targets
    walk = sts.LocalLevelKernel(initial_variance=0, origin=x.min()).double()
    walk.level_variance = model.covar_module.level_variance
    noisy, cross = walk(x).to_dense() + model.likelihood.noise * torch.eye(len(y)), walk(x, times).to_dense()
    weights, ones = torch.linalg.solve(noisy, cross), torch.linalg.solve(noisy, torch.ones_like(y))
    constant, left = ones @ y / ones.sum(), 1 - weights.sum(0)
    return y @ weights + left * constant, walk(times, diag=True) - (cross * weights).sum(0) + left**2 / ones.sum()


def run(plot: Path) -> tuple[float, float]:
    """Print the results, save the plot, and return the largest differences in the mean and the deviation."""
    years, flow = sts.datasets.nile()
    model = sts.StructuralGP(years, flow, sts.LocalLevelKernel(), diffuse=True)
    print(sts.fit(model, restarts=10, progress=False).summary(standard_errors=True))
    forecast = model.predict([1971], observation_noise=True)
    print(f"\nForecast for 1971: {forecast.mean.item():.3f} ± {forecast.stddev.item():.3f}, noise included")

    times = torch.arange(1871, 1986, dtype=torch.float64)
    level, (mean, variance) = model.predict(times), dense_regression(model, times)
    differences = (level.mean - mean).abs().max().item(), (level.stddev - variance.sqrt()).abs().max().item()
    print(
        "Smoother less dense GP regression, at most: {:.1e} in the mean, {:.1e} in the deviation".format(*differences)
    )

    figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    ax.plot(years, flow, ".", color="0.3", label="observed")
    ax.plot(times, level.mean, label="level, Kalman smoother")
    ax.fill_between(times, *level.confidence_region(), alpha=0.25, label="± 2 standard deviations")
    ax.plot(times, mean, "--", label="level, dense GP regression")
    ax.set(xlabel="year", ylabel="flow at Aswan, 10⁸ m³")
    ax.legend(ncols=2)
    figure.savefig(plot, dpi=110)
    print(f"Saved {plot}")
    return differences


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("nile.png"))
    run(parser.parse_args().plot)
