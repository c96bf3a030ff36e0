"""Likelihoods, components and forecasts against statsmodels and celerite2."""

import warnings

import celerite2
import numpy as np
import pytest
import statsmodels.api as sm
import torch

import gpytorch_sts as sts
from tests.tools import close

N, AHEAD = 70, 8
NOISE, LEVEL, SLOPE = 0.8, 0.3, 0.02
# statsmodels' name: whether there is noise, and the level's and the slope's variance (None for no such state)
TRENDS = {
    "irregular": (True, None, None),
    "fixed intercept": (False, 0, None),
    "deterministic constant": (True, 0, None),
    "local level": (True, LEVEL, None),
    "random walk": (False, LEVEL, None),
    "fixed slope": (False, 0, 0),
    "deterministic trend": (True, 0, 0),
    "local linear deterministic trend": (True, LEVEL, 0),
    "random walk with drift": (False, LEVEL, 0),
    "local linear trend": (True, LEVEL, SLOPE),
    "smooth trend": (True, 0, SLOPE),
    "random trend": (False, 0, SLOPE),
}
REGRESSORS = np.random.default_rng(1).normal(size=(N + AHEAD, 2))
DAMPED_GAIN = (1 - 0.9**2) / (-2 * np.log(0.9))  # the variance of one step, for a unit variance in continuous time
EXTRAS = {
    "seasonal": (lambda: sts.DummySeasonalKernel(4, seasonal_variance=0.1), {"seasonal": 4}),
    "freq_seasonal": (
        lambda: sts.SeasonalKernel(7, 2, seasonal_variance=0.05, name="freq_seasonal"),
        {"freq_seasonal": [{"period": 7, "harmonics": 2}]},
    ),
    "cycle": (lambda: sts.CycleKernel(period=11, cycle_variance=0.2), {"cycle": True, "stochastic_cycle": True}),
    "autoregressive": (
        lambda: sts.ARMAKernel(ar=[0.5, -0.2], variance=0.4, name="autoregressive"),
        {"autoregressive": 2},
    ),
    "regression": (
        lambda: sts.RegressionKernel(active_dims=[1, 2]),
        {"exog": REGRESSORS[:N], "mle_regression": False},
    ),
}
VALUES = {
    "sigma2.irregular": NOISE,
    "sigma2.level": LEVEL,
    "sigma2.trend": SLOPE,
    "sigma2.seasonal": 0.1,
    "sigma2.freq_seasonal_7(2)": 0.05,
    "sigma2.cycle": 0.2,
    "frequency.cycle": 2 * np.pi / 11,
    "sigma2.ar": 0.4,
    "ar.L1": 0.5,
    "ar.L2": -0.2,
}


def data(missing):
    y = np.random.default_rng(0).normal(size=(2, N))
    y = y[0].cumsum() + y[1]
    if missing:
        y[[2, 20, 21, 22, 50, N - 1]] = np.nan
    return np.c_[np.arange(N + AHEAD), REGRESSORS], y


def our_model(x, y, trend, extras, noisy):
    _, level, slope = TRENDS[trend]
    kernels = [EXTRAS[name][0]() for name in extras]
    if slope is not None:
        kernels.append(sts.LocalLinearTrendKernel(level_variance=level, slope_variance=slope, step=1, name="level"))
    elif level is not None:
        kernels.append(sts.LocalLevelKernel(level_variance=level))
    model = sts.StructuralGP(x[:N], y, sum(kernels) or sts.ExponentialKernel(variance=0), diffuse=True)
    model.likelihood.noise = NOISE if noisy else 0.0
    return model


@pytest.mark.parametrize("missing", [False, True], ids=["whole", "holes"])
@pytest.mark.parametrize("extras", [(), *((name,) for name in EXTRAS), tuple(EXTRAS)], ids="+".join)
@pytest.mark.parametrize("trend", TRENDS)
@torch.no_grad()
def test_unobserved_components(trend, extras, missing):
    x, y = data(missing)
    options = {key: value for name in extras for key, value in EXTRAS[name][1].items()}
    with warnings.catch_warnings(action="ignore"):  # statsmodels adds noise to a model with nothing random in it
        peer = sm.tsa.UnobservedComponents(y, trend, use_exact_diffuse=True, **options)
    peer.ssm.tolerance = 0
    theirs = peer.smooth([VALUES[name] for name in peer.param_names])
    model = our_model(x, y, trend, extras, peer.irregular)

    close(model.log_likelihood(), theirs.llf_obs.sum(), 1e-6)
    forecast = theirs.get_forecast(AHEAD, exog=REGRESSORS[N:] if "regression" in extras else None)
    ours = model.predict(x[N:], observation_noise=True)
    close(ours.mean, forecast.predicted_mean, 1e-6)
    close(ours.variance, forecast.var_pred_mean, 1e-6)
    for name, part in model.decompose(x[:N]).items():
        if name == "regression":
            close(part.mean, (theirs.regression_coefficients.smoothed.T * REGRESSORS[:N]).sum(1), 1e-6)
        elif name != "exponential":
            other = theirs.freq_seasonal[0] if name == "freq_seasonal" else getattr(theirs, name)
            close(part.mean, other.smoothed, 1e-6)
            if name != "freq_seasonal":  # there statsmodels leaves out the covariances between harmonics
                torch.testing.assert_close(part.variance, torch.tensor(other.smoothed_cov), rtol=1e-6, atol=1e-6)


@torch.no_grad()
def test_damped_cycle():
    x, y = data(missing=True)
    peer = sm.tsa.UnobservedComponents(y, "llevel", cycle=True, stochastic_cycle=True, damped_cycle=True)
    peer.ssm.initialize_known(np.zeros(3), np.eye(3))
    peer.loglikelihood_burn = 0
    cycle = sts.CycleKernel(period=11, damping=0.9, cycle_variance=0.2 / DAMPED_GAIN)
    model = sts.StructuralGP(x[:N, 0], y, sts.LocalLevelKernel(level_variance=LEVEL) + cycle)
    model.likelihood.noise = NOISE
    close(model.log_likelihood(), peer.loglike([NOISE, LEVEL, 0.2, 2 * np.pi / 11, 0.9]), 1e-9)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(("ar", "ma"), [([0.7], []), ([], [0.5]), ([0.5, -0.3], [0.4]), ([0.6], [0.4, -0.2, 0.1])])
@torch.no_grad()
def test_arma_without_noise_matches_sarimax(ar, ma):
    x, y = data(missing=True)
    theirs = sm.tsa.SARIMAX(y, order=(len(ar), 0, len(ma))).smooth([*ar, *ma, 0.8])
    model = sts.StructuralGP(x[:N, 0], y, sts.ARMAKernel(ar=ar, ma=ma, variance=0.8))
    model.likelihood.noise = 0.0
    close(model.log_likelihood(), theirs.llf, 1e-8)
    close(model.predict(x[N:, 0]).mean, theirs.forecast(AHEAD), 1e-8)
    close(model.predict(x[N:, 0]).variance, theirs.get_forecast(AHEAD).var_pred_mean, 1e-8)


@torch.no_grad()
def test_damped_cosine_matches_celerite2():
    rng = np.random.default_rng(0)
    t, y, test = np.sort(rng.uniform(0, 300, 1000)), rng.normal(size=1000), np.linspace(-5, 310, 50)
    term = celerite2.terms.ComplexTerm(a=1.5 * np.cos(0.2), b=1.5 * np.sin(0.2), c=0.6, d=np.pi / 2)
    peer = celerite2.GaussianProcess(term, t, diag=1.0)
    model = sts.StructuralGP(t, y, sts.DampedCosineKernel(variance=1.5, decay=0.6, period=4, phase=0.2))
    mean, variance = peer.predict(y, test, return_var=True)
    close(model.log_likelihood(), peer.log_likelihood(y), 1e-10)
    close(model.predict(test).mean, mean, 1e-9)
    close(model.predict(test).variance, variance, 1e-9)


@pytest.mark.usefixtures("engine")
@torch.no_grad()
def test_states_and_residuals():
    x, y = data(missing=True)
    options = {**EXTRAS["regression"][1], "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(y, "local linear trend", **options).smooth([NOISE, LEVEL, SLOPE])
    model, order = our_model(x, y, "local linear trend", ["regression"], True), [2, 3, 0, 1]
    smoothed, filtered = model.states(x[:N]), model.states(x[:N], filtered=True)
    assert smoothed.names == ("regression.coefficient_0", "regression.coefficient_1", "level.level", "level.slope")
    close(smoothed.mean, theirs.smoothed_state[order].T, 1e-7)
    close(smoothed.variance, theirs.smoothed_state_cov.diagonal()[:, order], 1e-7)
    close(filtered.mean[4:], theirs.filtered_state[order, 4:].T, 1e-7)
    close(filtered.variance[4:], theirs.filtered_state_cov.diagonal()[4:, order], 1e-7)
    assert filtered.mean[:4].isnan().all() and filtered.variance[:4].isinf().all()
    expected = np.where(np.isnan(y) | (np.arange(N) < 5), np.nan, theirs.standardized_forecasts_error[0])
    close(model.diagnostics().residuals, expected, 1e-7)


def unemployment():
    return sm.datasets.macrodata.load_pandas().data["unemp"].to_numpy()


CYCLE = {"cycle": True, "stochastic_cycle": True}
REAL = {
    "co2": (
        lambda: sts.datasets.co2()[1].numpy(),
        lambda: sts.LocalLinearTrendKernel(step=1) + sts.SeasonalKernel(365.25 / 7, 3),
        {"level": "lltrend", "freq_seasonal": [{"period": 365.25 / 7, "harmonics": 3}]},
    ),
    "unemployment": (unemployment, lambda: sts.LocalLinearTrendKernel(step=1), {"level": "lltrend"}),
    "unemployment-cycle": (
        unemployment,
        lambda: sts.LocalLevelKernel() + sts.CycleKernel(),
        {"level": "llevel", **CYCLE},
    ),
    "unemployment-ar": (
        unemployment,
        lambda: sts.LocalLevelKernel() + sts.ARMAKernel(order=(2, 0)),
        {"level": "llevel", "autoregressive": 2},
    ),
    "sunspots": (
        lambda: sts.datasets.sunspots()[1].numpy(),
        lambda: sts.LocalLevelKernel() + sts.CycleKernel(),
        {"level": "llevel", **CYCLE},
    ),
}


@pytest.mark.parametrize(("values", "kernel", "options"), REAL.values(), ids=REAL)
def test_default_fit_is_at_least_as_good_on_real_data(values, kernel, options):
    y = values()
    with warnings.catch_warnings(action="ignore"):
        theirs = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **options).fit(disp=False)
    result = sts.fit(sts.StructuralGP(np.arange(len(y)), y, kernel(), diffuse=True))
    assert result.converged and result.log_likelihood >= theirs.llf - 1e-6
