"""The steady state, and the loop for two states, against the plain recursion."""

import math

import pytest
import torch

import gpytorch_sts as sts
from gpytorch_sts.engines import sequential
from tests.catalogue import CASES
from tests.tools import close


def trend():
    return sts.LocalLinearTrendKernel(level_variance=0.1, slope_variance=0.01)


KERNELS = {
    "trend": trend,
    "slow": lambda: sts.LocalLevelKernel(level_variance=2e-5),
    "seasonal": lambda: trend() + sts.SeasonalKernel(24, 5, seasonal_variance=1e-3),
    "stationary": lambda: trend() + sts.ExponentialKernel(decay=0.2).fix("decay"),
}


def evaluate(kernel, diffuse, holes, monkeypatch):
    """The likelihood, every gradient and a forecast, and the share of the segments that took the shortcut."""
    torch.manual_seed(0)
    t, y, shares = torch.arange(20_000.0), torch.randn(20_000).cumsum(0) / 10 + torch.randn(20_000), []
    if holes:
        y[[7000, 7001, 12_345]], t[15_000:] = torch.nan, 2 * t[15_000:]
    forward = sequential.forward

    def spy(*arguments):
        forward(*arguments)
        shares.append((arguments[-3] > 0).sum() / (len(t) / 32))

    with monkeypatch.context() as patch:
        patch.setattr(sequential, "forward", spy)
        model = sts.StructuralGP(t, y.requires_grad_(), kernel, diffuse=diffuse)
        value, forecast = model.log_likelihood(), model.predict(t[-1:] + 5)
    learned = [p for name, p in model.named_parameters() if p.requires_grad and not (diffuse and "initial" in name)]
    return [value, forecast.mean, forecast.variance, *torch.autograd.grad(value, [y, *learned])], shares[0]


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
@pytest.mark.parametrize(("diffuse", "holes"), [(False, False), (True, True)])
def test_it_equals_the_plain_recursion(kernel, diffuse, holes, monkeypatch):
    fast, share = evaluate(kernel(), diffuse, holes, monkeypatch)
    monkeypatch.setattr(sequential, "SHORTCUTS_FROM", math.inf)
    plain, none = evaluate(kernel(), diffuse, holes, monkeypatch)
    assert share > 0.3 and none == 0
    for actual, expected in zip(fast, plain, strict=True):
        close(actual, expected, 1e-10)


def test_a_covariance_that_starts_at_its_limit_keeps_exact_gradients(monkeypatch):
    def kernel():
        return sts.LocalLevelKernel(level_variance=1e-4, initial_variance=math.sqrt(1e-4 + 0.25e-8) - 0.5e-4, origin=-1)

    fast, _ = evaluate(kernel(), False, False, monkeypatch)
    monkeypatch.setattr(sequential, "SHORTCUTS_FROM", math.inf)
    for actual, expected in zip(fast, evaluate(kernel(), False, False, monkeypatch)[0], strict=True):
        close(actual, expected, 1e-10)


@pytest.mark.parametrize("name", ["level", "damped", "cycle-damped", "regression", "damped-cosine", "carma-1-0"])
@pytest.mark.parametrize("noise", [1.0, 1e-7])
@torch.no_grad()
def test_the_loop_for_two_states_equals_the_general_one(name, noise, monkeypatch):
    x = torch.cat([torch.rand(2, 500, 1).add(0.2).cumsum(-2), torch.randn(2, 500, 2)], -1)
    y = torch.randn(2, 500).masked_fill(torch.rand(2, 500) < 0.2, torch.nan)
    y[0, 400:], results = torch.nan, []
    for shortest in (1, math.inf):
        monkeypatch.setattr(sequential, "SHORTCUTS_FROM", shortest)
        model = sts.StructuralGP(x, y, CASES[name].kernel())
        model.likelihood.noise = noise
        forecast = model.predict([[1000.0, 1, 1]])
        results.append([model.log_likelihood(), forecast.mean, forecast.variance])
    for actual, expected in zip(*results, strict=True):
        close(actual, expected, 1e-10)
