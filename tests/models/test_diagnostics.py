import numpy as np
import pytest
import statsmodels.api as sm
import torch

import gpytorch_sts as sts
from tests.tools import close, dense_posterior, series


def nile(order=slice(None)):
    years, flow = sts.datasets.nile()
    model = sts.StructuralGP(years[order], flow[order], sts.LocalLevelKernel(level_variance=1469.18), diffuse=True)
    model.likelihood.noise = 15098.5
    return model


def test_the_nile_has_a_break_in_1899_and_an_outlier_in_1913():
    checks = nile(torch.randperm(100)).diagnostics()
    assert checks.times[checks.break_scores.nan_to_num().abs().argmax()] == 1899
    assert checks.times[checks.outlier_scores.abs().argmax()] == 1913
    assert "1899" in checks.summary() and "1913" in checks.summary()


def test_residuals_scores_and_tests_match_statsmodels():
    checks = nile().diagnostics(lags=9)
    peer = sm.tsa.UnobservedComponents(sts.datasets.nile()[1].numpy(), "llevel", use_exact_diffuse=True)
    theirs = peer.smooth([15098.5, 1469.18])
    assert checks.residuals[0].isnan()
    close(checks.residuals[1:], theirs.standardized_forecasts_error[0, 1:], 1e-8)
    outliers = theirs.smoothed_measurement_disturbance[0] / np.sqrt(
        15098.5 - theirs.smoothed_measurement_disturbance_cov[0, 0]
    )
    breaks = theirs.smoothed_state_disturbance[0, :-1] / np.sqrt(
        1469.18 - theirs.smoothed_state_disturbance_cov[0, 0, :-1]
    )
    close(checks.outlier_scores, outliers, 1e-7)
    close(checks.break_scores[1:], breaks, 1e-7)
    close(torch.stack(checks.ljung_box), theirs.test_serial_correlation("ljungbox", lags=9)[0, :, -1], 1e-7)
    close(torch.stack(checks.normality), theirs.test_normality("jarquebera")[0, :2], 1e-7)
    close(torch.stack(checks.heteroskedasticity), theirs.test_heteroskedasticity("breakvar")[0], 1e-7)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize("diffuse", [False, True])
@torch.no_grad()
def test_leave_one_out_equals_leaving_one_out(diffuse):
    (t, y), kernel = series(30), sts.LocalLinearTrendKernel()
    all_at_once = sts.StructuralGP(t, y, kernel, diffuse=diffuse).leave_one_out()
    for k in (~y.isnan()).nonzero()[::5, 0]:
        others = sts.StructuralGP(t, y.index_fill(0, k, torch.nan), kernel, diffuse=diffuse)
        expected = others.predict(t[k], observation_noise=True)
        close(all_at_once.mean[k], expected.mean[0], 1e-8)
        close(all_at_once.variance[k], expected.variance[0], 1e-8)


@pytest.mark.usefixtures("engine")
@torch.no_grad()
def test_components_add_up_and_have_their_dense_covariance():
    (t, y), test = series(40, holes=False), torch.linspace(0, 6, 9)
    trend, cycle = sts.SmoothTrendKernel(), sts.CycleKernel(period=3)
    model = sts.StructuralGP(t, y, trend + cycle)
    parts = model.decompose(test)
    close(parts["trend"].mean + parts["cycle"].mean, dense_posterior(trend + cycle, t, y, 1.0, test)[0], 1e-9)
    cross, noisy = cycle(test, t).to_dense(), (trend + cycle)(t).to_dense() + torch.eye(40)
    close(parts["cycle"].covariance_matrix, cycle(test).to_dense() - cross @ torch.linalg.solve(noisy, cross.T), 1e-9)
