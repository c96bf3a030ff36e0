"""Dynamic factors and correlated levels, against statsmodels."""

import numpy as np
import pytest
import torch
from bench import outputs as benchmark
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import gpytorch_sts as sts
from tests.tools import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOADINGS = np.array([[1.0, 0.6, -0.8, 0.3], [0.0, 0.9, 0.4, -1.2]])


def factor_data(count, coefficients):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(count, len(coefficients)))
    for row in range(1, count):
        factors[row] += coefficients * factors[row - 1]
    y = factors @ LOADINGS[: len(coefficients)] + 0.6 * rng.normal(size=(count, 4))
    y[rng.random(y.shape) < 0.15] = np.nan
    return np.arange(float(count)), y


@pytest.mark.parametrize("noise_kind", ["diagonal", "unstructured"])
def test_two_factors_agree_with_dynamic_factor(engine, noise_kind):
    t, y = factor_data(80, np.array([0.8, -0.4]))
    peer = DynamicFactor(y, k_factors=2, factor_order=2, error_cov_type=noise_kind)
    peer.ssm.tolerance = 0  # or it stops updating the covariance near its steady state
    root = np.diag([0.5, 0.7, 0.4, 0.6]) + (noise_kind == "unstructured") * np.tri(4, k=-1) / 5
    noise = np.diag(root) ** 2 if noise_kind == "diagonal" else root[np.tril_indices(4)]
    transition = [0.6, 0, 0.2, 0, 0, -0.4, 0, 0.1]
    theirs = peer.smooth(np.concatenate([LOADINGS.T.ravel(), noise, transition]))

    factors = [sts.ARMAKernel(ar=[0.6, 0.2]), sts.ARMAKernel(ar=[-0.4, 0.1])]
    kernel = sum(sts.SharedKernel(factor, 4, loadings=row) for factor, row in zip(factors, LOADINGS, strict=True))
    model = sts.MultitaskStructuralGP(t, y, kernel)
    model.likelihood.noise_covariance = root @ root.T
    close(model.log_likelihood(), theirs.llf, 1e-10)
    close(model.states(t).mean[:, [0, 2]], theirs.smoothed_state[:2].T, 1e-9)
    close(model.states(t, filtered=True).mean[:, [0, 2]], theirs.filtered_state[:2].T, 1e-9)
    forecast = model.predict(np.arange(80, 83), observation_noise=True)
    close(forecast.mean, theirs.forecast(3), 1e-9)
    close(forecast.covariance_matrix[-4:, -4:], theirs.get_forecast(3).var_pred_mean[-1], 1e-9)
    complete = ~np.isnan(y).any(1)
    close(model.diagnostics().residuals[complete], theirs.standardized_forecasts_error.T[complete], 1e-8)


def test_fit_finds_the_estimates_of_dynamic_factor():
    t, y = factor_data(200, np.array([0.8]))
    theirs = DynamicFactor(y, k_factors=1, factor_order=1).fit(disp=False, maxiter=500, cov_type="approx")
    kernel = sts.SharedKernel(sts.ARMAKernel(order=(1, 0)), 4)
    model = sts.MultitaskStructuralGP(t, y, kernel, likelihood=sts.CorrelatedGaussianLikelihood(4, rank=0))
    result = sts.fit(model, restarts=2)
    assert result.log_likelihood == pytest.approx(theirs.llf, abs=1e-4)
    assert result.aic == pytest.approx(theirs.aic, abs=1e-3)
    close(result.parameters["covar_module.loadings"].abs(), abs(theirs.params[:4]), 1e-3)
    close(result.parameters["likelihood.noise_covariance"].diag(), theirs.params[4:8], 1e-3)
    close(result.standard_errors()["covar_module.loadings"], theirs.bse[:4], 1e-2)


@pytest.mark.parametrize("name", benchmark.RACES)
def test_the_benchmark_compares_like_with_like(name, monkeypatch):
    monkeypatch.setattr(benchmark, "N", 300)
    monkeypatch.setattr(benchmark, "FEW", 100)
    race = benchmark.RACES[name][1]()
    for peer in race.peers.values():
        close(torch.tensor(race.ours()), torch.tensor(peer()), 1e-7)
