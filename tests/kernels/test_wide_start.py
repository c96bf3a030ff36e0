"""Huge initial variances, which users of KFAS and dlm take for a flat prior."""

import contextlib
import math
import warnings

import pytest
import torch
from gpytorch import kernels as stock

import gpytorch_sts as sts
from tests.tools import StockGP, close, gradients, stock_loss

T = torch.arange(30.0, dtype=torch.float64)
Y = 40 + T / 3 + (T * math.pi / 2).sin() + (T**2).sin() / 10
TEST = torch.tensor([0.0, 7.0, 33.0], dtype=torch.float64)


def kernel(variance, unit=1.0, **options):
    initial = unit**2 * variance
    trend = sts.LocalLinearTrendKernel(
        initial_level_variance=initial,
        initial_slope_variance=initial,
        level_variance=unit**2 * 1e-3,
        slope_variance=unit**2 * 1e-5,
        **options,
    )
    season = sts.SeasonalKernel(4, initial_variance=initial, seasonal_variance=unit**2 * 1e-5, **options)
    return trend + season + sts.ExponentialKernel(variance=unit**2 / 100)


def model_of(kernel, unit=1.0, build=sts.StructuralGP, **options):
    model = build(T, unit * Y, kernel, **options)
    model.likelihood.noise = unit**2 / 100
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("variance", "unit"), [(1e12, 1e-6), (1e15, 1.0), (1e30, 1e6)])
@torch.no_grad()
def test_a_huge_variance_gives_what_a_flat_prior_does(variance, unit, engine):
    wide, flat = model_of(kernel(variance, unit), unit), model_of(kernel(1, unit), unit, diffuse=True)
    close(wide.log_likelihood() + 2.5 * math.log(variance * unit**2), flat.log_likelihood(), 1e-9)
    for answer in (lambda m: m.predict(TEST), lambda m: m.predict(TEST[-1:]), lambda m: m.leave_one_out()):
        close(answer(wide).mean, answer(flat).mean, 1e-9)
        close(answer(wide).variance, answer(flat).variance, 1e-9)
    close(wide.predict(TEST).covariance_matrix, flat.predict(TEST).covariance_matrix, 1e-9)
    close(wide.diagnostics().residuals[5:], flat.diagnostics().residuals[5:], 1e-7)
    close(*(m.append([30.0], [unit * 50]).predict(TEST[-1:]).mean for m in (wide, flat)), 1e-9)


@pytest.mark.filterwarnings("error")
def test_a_stock_model_with_a_huge_variance_is_exact():
    wide, flat = model_of(kernel(1e14), build=StockGP), model_of(kernel(1), diffuse=True)
    close(stock_loss(wide) + 2.5 * math.log(1e14), flat.log_likelihood(), 1e-9)
    close(wide.eval()(TEST).variance, flat.predict(TEST).variance, 1e-9)


def test_splitting_a_start_changes_no_result(monkeypatch):
    def results():
        torch.manual_seed(0)
        tree = kernel(torch.tensor([3.0, 0.5]), batch_shape=[2], origin=-2) + stock.LinearKernel()
        model = model_of(tree + sts.LocalLevelKernel(initial_variance=0))
        loss, posterior, states = model.log_likelihood(), model.predict(TEST), model.states(TEST, filtered=True)
        return [
            *(loss, gradients(loss.sum(), model.parameters()), posterior.log_prob(TEST)),
            *(posterior.mean, posterior.covariance_matrix, model.predict(TEST[-1:]).variance),
            *(states.mean, states.variance, model.diagnostics().residuals, model.decompose(TEST)["trend"].variance),
        ], posterior.sample(torch.Size([4000])).var(0) / posterior.variance

    plain, _ = results()
    monkeypatch.setattr("gpytorch_sts.processes.wide_start.Start.is_wide", lambda start, ratio=None: ratio is None)
    split, sampled_share = results()
    for pair in zip(split, plain, strict=True):
        close(*pair, 1e-8)
    close(sampled_share, torch.ones(2, 3), 0.1)  # over four standard errors


@pytest.mark.filterwarnings("error")
def test_large_units_of_time_or_of_regressors_are_exact():
    x = torch.stack([1e7 * T, 1e8 * T.cos(), 1e8 * T.sin()], -1)
    for tree, unit in (
        (sts.LinearTrendKernel(initial_level_variance=1e14), 1e7),
        (sts.RegressionKernel(active_dims=[1, 2]), 1),
    ):
        wide, flat = (sts.StructuralGP(x, Y, tree, diffuse=diffuse).log_likelihood() for diffuse in (False, True))
        close(wide + math.log(unit), flat, 1e-10)


@pytest.mark.parametrize(
    ("times", "tree"),
    [
        (T, lambda: kernel(1e11) + sts.LocalLevelKernel(initial_variance=1e11)),
        (T, lambda: sts.LocalLinearTrendKernel(initial_slope_variance=1e12) * sts.CycleKernel(7, cycle_variance=0)),
        (T + 1e12, lambda: sts.CycleKernel(7)),
    ],
    ids=["two levels", "product", "far origin"],
)
def test_what_still_loses_digits_warns_on_every_route(times, tree):
    for ask in (lambda m: m.log_likelihood(), lambda m: m.predict(times[:2]).mean, lambda m: m.leave_one_out()):
        with warnings.catch_warnings(record=True, action="always") as said, contextlib.suppress(ValueError):
            ask(sts.StructuralGP(times, Y, tree()))
        assert any("Some states start" in str(each.message) and "diffuse=True" in str(each.message) for each in said)
