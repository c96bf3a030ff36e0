"""Seeded property-based tests over random models, times and holes."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_sts as sts
from tests.catalogue import CASES
from tests.tools import close, dense_log_likelihood, dense_posterior, gradients

ANY_TIMES = [name for name in CASES if not name.startswith(("ar", "ma-")) and name not in ("ma", "stock-tree")]
ANY_TIMES = [name for name in ANY_TIMES if not name.startswith(("matern", "periodic", "quasi"))]
seeds = st.integers(0, 2**31)


def draw_data(seed, count):
    """Times in any order, some equal and some 1e-11 apart, with two regressors, and holes."""
    rng = np.random.default_rng(seed)
    gaps = rng.choice([0, 1e-11, 0.25, 1, rng.exponential()], count, p=[0.1, 0.1, 0.3, 0.3, 0.2])
    x = np.c_[gaps.cumsum(), rng.normal(size=(count, 2))][rng.permutation(count)]
    y = np.where(rng.random(count) < 0.2, np.nan, rng.normal(size=count))
    y[0] = 0.7
    return torch.tensor(x), torch.tensor(y)


def results(model, test):
    value, posterior = model.log_likelihood(), model.predict(test)
    return value, gradients(value, model.parameters()), posterior.mean, posterior.variance


@given(st.lists(st.sampled_from(ANY_TIMES), min_size=1, max_size=3), seeds, st.integers(1, 50))
def test_both_engines_agree_with_the_dense_form(names, seed, count):
    kernel, (x, y), test = (
        sum(CASES[name].kernel() for name in names),
        draw_data(seed, count),
        draw_data(seed + 1, 6)[0],
    )
    torch.manual_seed(seed)
    model = sts.StructuralGP(x, y, kernel)
    for parameter in model.parameters():
        parameter.data += 0.5 * torch.randn_like(parameter)
    value = dense_log_likelihood(kernel, x, y, model.likelihood.noise)
    mean, covariance = dense_posterior(kernel, x, y, model.likelihood.noise, test)
    expected = value, gradients(value, model.parameters()), mean, covariance.diagonal()
    for engine in ("sequential", "scan"):
        with sts.settings.engine(engine):
            for actual, wanted in zip(results(model, test), expected, strict=True):
                close(actual, wanted, 1e-8)


@given(st.lists(st.sampled_from(ANY_TIMES), min_size=1, max_size=3), seeds)
def test_the_engines_agree_from_a_diffuse_start(names, seed):
    x, y = draw_data(seed, 60)
    model, found = sts.StructuralGP(x, y, sum(CASES[name].kernel() for name in names), diffuse=True), []
    for engine in ("sequential", "scan"):
        with sts.settings.engine(engine):
            found.append(results(model, x[~y.isnan()]))
    for sequential, scan in zip(*found, strict=True):
        close(scan, sequential, 1e-8)


def test_the_engines_agree_on_a_long_smooth_trend():
    t, found = torch.arange(100_000.0), []
    y = (0.1 * torch.randn(len(t))).cumsum(0).cumsum(0) + torch.randn(len(t))
    model = sts.StructuralGP(t, y, sts.SmoothTrendKernel(slope_variance=0.01))
    for engine in ("sequential", "scan"):
        with sts.settings.engine(engine):
            found.append(results(model, t[::100] + 500.5))
    for sequential, scan in zip(*found, strict=True):
        close(scan, sequential, 1e-8)
    assert ((found[0][2] - found[1][2]).abs() / found[0][3].sqrt()).max() < 1e-6


def in_units(x, y, shift=0.0, time=1.0, size=1.0, diffuse=False):
    """One model, with its times and values in other units."""
    walk, origin = size**2 / time, {"origin": shift}
    kernel = (
        sts.LocalLinearTrendKernel(
            initial_level_variance=size**2,
            initial_slope_variance=walk / time,
            level_variance=0.3 * walk,
            slope_variance=0.1 * walk / time**2,
            **origin,
        )
        + sts.SeasonalKernel(4.4 * time, 2, initial_variance=size**2, seasonal_variance=0.1 * walk, **origin)
        + sts.DampedCosineKernel(variance=size**2, decay=0.5 / time, period=3 * time)
        + sts.RegressionKernel(coefficient_variance=size**2, active_dims=[1, 2])
    )
    x = x * torch.tensor([time, 1, 1]) + torch.tensor([shift, 0, 0])
    model = sts.StructuralGP(x, y * size, kernel, diffuse=diffuse)
    model.likelihood.noise = size**2
    posterior, count = model.predict(x), (~y.isnan()).sum() - 8 * diffuse
    jacobian = count * np.log(size) + diffuse * np.log(time)  # a flat slope is per unit of time
    return model.log_likelihood() + jacobian, posterior.mean / size, posterior.stddev / size


@pytest.mark.parametrize("diffuse", [False, True])
@given(seed=seeds, shift=st.integers(-(10**6), 10**6), time=st.integers(-9, 9), size=st.integers(-12, 12))
@torch.no_grad()
def test_order_origin_and_units_change_the_result_only_as_they_should(diffuse, seed, shift, time, size):
    (x, y), order = draw_data(seed, 50), torch.randperm(50)
    value, mean, deviation = in_units(x, y, diffuse=diffuse)
    moved = in_units(x[order], y[order], shift * 10.0**time, 10.0**time, 10.0**size, diffuse)
    for actual, expected in zip(moved, (value, mean[order], deviation[order]), strict=True):
        close(actual, expected, 1e-7)  # the shift rounds the times by 1e-10 of a step
