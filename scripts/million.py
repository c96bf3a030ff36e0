"""A stock ExactGP with a smooth trend on a million points, checked against statsmodels."""

import argparse

import numpy as np
import torch
from bench.measure import StockGP, once, stepper
from statsmodels.tsa.statespace.structural import UnobservedComponents

import gpytorch_sts as sts


def run(count: int) -> dict[str, float]:
    """Train one step on ``count`` points, predict at a tenth as many, and return the errors and the memory."""
    rng, ahead = np.random.default_rng(0), count // 20
    y = (0.1 * rng.normal(size=count)).cumsum().cumsum() + rng.normal(size=count)
    test = np.r_[np.sort(rng.choice(count, ahead, replace=False)), count + np.arange(ahead)]
    model = StockGP(np.arange(float(count)), y, sts.SmoothTrendKernel(slope_variance=0.01, step=1))

    def ours() -> tuple[float, np.ndarray, np.ndarray]:
        log_likelihood, posterior = stepper(model)(), model.eval()(torch.tensor(test, dtype=torch.float64))
        return log_likelihood, posterior.mean.numpy(force=True), posterior.variance.numpy(force=True)

    (log_likelihood, mean, variance), cost = once(ours)
    peer = UnobservedComponents(np.pad(y, (0, ahead), constant_values=np.nan), "smooth trend", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(2), np.eye(2))
    peer.ssm.tolerance = 0
    theirs = peer.smooth([1.0, 0.01], return_ssm=True)
    their_mean, their_variance = theirs.smoothed_state[0, test], theirs.smoothed_state_cov[0, 0, test]
    return {
        "relative error of the log-likelihood": abs(log_likelihood / theirs.llf - 1),
        "relative error of the variances": np.abs(variance / their_variance - 1).max(),
        "error of the means, in standard deviations": (np.abs(mean - their_mean) / np.sqrt(their_variance)).max(),
        "peak memory added, MB": cost.megabytes,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000)
    torch.set_default_dtype(torch.float64)
    for name, value in run(parser.parse_args().points).items():
        print(f"{name}: {value:.3g}")
