import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.special
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_sts as sts
from gpytorch_sts.forecasting.family import Family, ratios_at
from gpytorch_sts.forecasting.sampling import explore
from gpytorch_sts.forecasting.seasons import Season
from gpytorch_sts.forecasting.transforms import TRANSFORMS
from gpytorch_sts.processes.conditional import Conditional
from tests.tools import close

RNG = np.random.default_rng


def nile():
    return pd.Series(sts.datasets.nile()[1].numpy(), pd.period_range("1871", periods=100, freq="Y"), name="flow")


def growing(count=132):
    t = np.arange(count)
    values = np.exp(
        3 + 0.02 * t + 0.4 * np.sin(np.pi * t / 6) + 0.5 * (t % 12 == 11) + 0.02 * RNG(0).normal(size=count)
    )
    return pd.Series(values, pd.date_range("2010", periods=count, freq="MS"))


def test_a_growing_seasonal_series_is_logged_and_its_components_add_up():
    y = growing()
    result = sts.forecast(y[:120], 12)
    assert result.transform == "log" and "season of 12" in result.summary()
    assert (result.mean / y[120:] - 1).abs().max() < 0.07
    assert (
        (result.lower < y[120:]).all() and (y[120:] < result.upper).all() and (result.upper < 1.3 * result.lower).all()
    )
    np.testing.assert_allclose(result.components.sum(axis=1)[120:], np.log(result.mean), rtol=1e-9)
    slope = result.states()["trend.slope"].iloc[119]
    assert slope["lower"] < 0.02 < slope["upper"] < 0.03


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_components_add_up_under_every_transform(transform):
    result = sts.forecast(nile(), 5, transform=transform)
    np.testing.assert_allclose(result.components.sum(axis=1)[100:], TRANSFORMS[transform](result.mean), rtol=1e-9)


def test_two_seasons_are_found_in_hourly_data_with_gaps():
    t = np.arange(24 * 30)
    clean = pd.Series(
        3 * np.sin(np.pi * t / 12) + 2 * np.cos(np.pi * t / 84), pd.date_range("2024", periods=len(t), freq="h")
    )
    result = sts.forecast(
        (clean + 0.3 * RNG(0).normal(size=len(t)))[:-72].sample(frac=0.8, random_state=0), clean.index[-72:]
    )
    assert list(result.components) == ["trend", "seasonal_24", "seasonal_168", "autoregressive"]
    assert (result.mean - clean[-72:]).abs().mean() < 0.15


def test_intervals_cover_random_walks_about_as_often_as_they_say():
    walks = RNG(0).normal(size=(60, 106)).cumsum(1) + RNG(1).normal(size=(60, 106))
    frames = [sts.forecast(y[:100], 6, level=80).to_frame() for y in walks]
    assert 0.72 < np.mean([(f.lower < y[100:]) & (y[100:] < f.upper) for f, y in zip(frames, walks, strict=True)]) < 0.9


@settings(max_examples=8)
@given(st.integers(-12, 12), st.integers(-(10**6), 10**6), st.integers(0, 6))
def test_order_and_units_change_the_forecast_only_as_they_should(size, shift, time):
    y = growing(40).to_numpy()
    moved = pd.Series(y * 10.0**size, (np.arange(40) + shift) * 10**time).sample(frac=1, random_state=abs(shift))
    expected = sts.forecast(y, 4, season_length=12).to_frame()
    np.testing.assert_allclose(sts.forecast(moved, 4, season_length=12).to_frame() / 10.0**size, expected, rtol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("y", "expected"),
    [
        ([5.0], [5, 5]),
        ([7] * 30, [7, 7]),
        ([0] * 30, [0, 0]),
        (np.arange(-10.0, 20), [20, 21]),
        (1e9 + np.arange(30.0), [1e9 + 30, 1e9 + 31]),
        ([1, -2, 3, 0] * 10, [1, -2]),
        ([np.nan, 3, 3, np.nan], [3, 3]),
    ],
)
def test_short_constant_and_noiseless_series(y, expected):
    result = sts.forecast(y, 2, season_length=4)
    np.testing.assert_allclose(result.mean, expected, rtol=0, atol=0.01)
    assert (result.lower <= result.mean).all() and (result.mean <= result.upper).all()
    assert list(result.mean.index) == [len(y), len(y) + 1] and np.isfinite(result.to_frame()).all(axis=None)


def test_it_works_under_a_float32_default():
    expected = sts.forecast(nile(), 2).to_frame()
    torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(sts.forecast(nile(), 2).to_frame(), expected, rtol=1e-12)


@pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])
def test_the_nile_has_its_break_and_its_outlier(kernel):
    checks = sts.forecast(nile(), 1, kernel=kernel).diagnostics()
    assert checks.break_scores.abs().idxmax().year == 1899 and checks.outlier_scores.abs().idxmax().year == 1913
    assert checks.residuals.isna().tolist() == [True] + [False] * 99 and "1899" in checks.summary()


def test_a_given_kernel_gives_the_textbook_forecast_and_is_left_alone():
    kernel = sts.LocalLevelKernel()
    row = sts.forecast(nile(), 1, kernel=kernel, level=90).to_frame().loc["1971"]
    np.testing.assert_allclose(row, 798.367 + 143.527 * 1.644854 * np.array([0, -1, 1]), rtol=1e-5)
    assert kernel.level_variance == 1


@pytest.mark.filterwarnings("ignore:This kernel uses dense")
@pytest.mark.parametrize("base", [gpytorch.kernels.MaternKernel, gpytorch.kernels.RBFKernel])
def test_a_stationary_kernel_returns_to_a_fitted_mean(base):
    assert 850 < sts.forecast(nile(), 500, kernel=gpytorch.kernels.ScaleKernel(base())).mean.iloc[-1] < 1000


def with_regressors():
    table = pd.DataFrame(
        RNG(0).normal(size=(110, 2)) * [1e3, 1] + [5e4, 0],
        pd.date_range("1900", periods=110, freq="YS"),
        ["price", "rain"],
    )
    return RNG(1).normal(size=110).cumsum() + RNG(2).normal(size=110) + table @ [0.004, -2], table


@pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])
def test_regressors_are_matched_by_date_and_name(kernel):
    y, table = with_regressors()
    result = sts.forecast(
        y[:100], 10, kernel=kernel, regressors=table[::-1], future_regressors=table[["rain", "price"]]
    )
    plain = sts.forecast(
        y[:100], 10, kernel=kernel, regressors=table[:100].to_numpy(), future_regressors=table[100:].to_numpy()
    )
    np.testing.assert_allclose(result.to_frame(), plain.to_frame(), rtol=1e-9)
    np.testing.assert_allclose(result.components.sum(axis=1)[100:], result.mean, rtol=1e-9)
    peer = sm.tsa.UnobservedComponents(
        y[:100], "llevel", exog=table[:100], mle_regression=False, use_exact_diffuse=True
    )
    theirs, found = peer.fit(disp=False).regression_coefficients, result.coefficients()
    assert list(found.index) == ["price", "rain"]
    np.testing.assert_allclose(found.estimate, theirs.smoothed[:, -1], rtol=1e-3 if kernel else 0.03)
    np.testing.assert_allclose(
        found.standard_error, np.sqrt(theirs.smoothed_cov[..., -1].diagonal()), rtol=1e-3 if kernel else 0.1
    )


def test_numeric_times_are_matched_by_value_and_never_shifted():
    y, table = with_regressors()
    expected = sts.forecast(y[:100], 10, season_length=4, regressors=table, future_regressors=table).mean
    y.index = table.index = 2015 + np.arange(110) / 12
    found = sts.forecast(y.iloc[:100], 10, season_length=4, regressors=table, future_regressors=table).mean
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    with pytest.raises(ValueError, match="regressors has no row for 2015"):
        sts.forecast(y.iloc[:100], 10, regressors=table.iloc[1:101], future_regressors=table)


@pytest.mark.parametrize("columns", [None, [2], [2, 1]])
def test_a_given_regression_reads_the_regressors_and_the_rest_are_added(columns):
    y, table = with_regressors()
    kernel = sts.LocalLevelKernel() + sts.RegressionKernel(active_dims=columns)
    found = sts.forecast(y[:100], 1, kernel=kernel, regressors=table, future_regressors=table.iloc[100]).coefficients()
    assert found.estimate.to_dict() == pytest.approx({"price": 0.004, "rain": -2}, rel=0.2)


def test_a_forecast_joins_a_plot_of_pandas_on_its_dates():
    ax = growing(60).plot()
    sts.forecast(growing(60), 12).plot(ax).figure.canvas.draw()
    assert "2012" in [label.get_text() for label in ax.get_xticklabels()]
    assert ax.lines[-1].get_xydata()[0, 0] == ax.lines[0].get_xydata()[-1, 0] + 1
    plt.close("all")


def test_a_backtest_sees_only_the_past():
    y, table = with_regressors()
    found = sts.backtest(y.sample(frac=1, random_state=0), 4, windows=3, step=2, regressors=table, level=80)
    assert found.cutoff.unique().tolist() == list(y.index[[101, 103, 105]]) and found.y.tolist() == y[found.ds].tolist()
    expected = sts.forecast(y[:102], 4, regressors=table, future_regressors=table, level=80).to_frame()
    np.testing.assert_allclose(found[list(expected)][:4], expected, rtol=1e-9)


REFUSED = {
    "future_regressors is missing": {"regressors": np.arange(100)},
    "future_regressors needs regressors": {"future_regressors": [1, 2]},
    "future_regressors has 1 rows for 2": {"regressors": np.arange(100), "future_regressors": [1]},
    "future_regressors has no row.*1971": {"regressors": nile(), "future_regressors": nile()[:2]},
    "future_regressors has NaN": {"regressors": np.arange(100), "future_regressors": [1, np.nan]},
    "'x0' never varies": {"regressors": np.ones(100), "future_regressors": [1, 2]},
    "horizon must be a whole number": {"horizon": 0},
    "horizon.*over the limit": {"horizon": 10**9},
    "after the last of y": {"horizon": nile().index[-2:]},
    "level is a percentage": {"level": 0.95},
    "season_length must be positive": {"season_length": -1},
    "season_length=1.5": {"season_length": 1.5},
    "needs y above zero": {"y": [1, 0, 2], "transform": "log"},
    "only missing values": {"y": [np.nan] * 3},
    "infinite": {"y": [1, np.inf]},
    "forecast_many": {"y": np.ones((5, 2))},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        sts.forecast(**{"y": nile(), "horizon": 2, **REFUSED[message]})


def test_plots_take_and_return_axes_show_dates_and_keep_names_as_text():
    name, y = r"<b>$\oops{$</b>", growing(40).tz_localize("Asia/Tokyo")
    extra = pd.DataFrame({name: RNG(0).normal(size=43)})
    result = sts.forecast(y.rename(name), 3, regressors=extra[:40], future_regressors=extra[40:])
    ax = plt.subplots()[1]
    parts, checks = result.plot_components(), result.plot_diagnostics(plt.subplots(2, 2)[1])
    assert result.plot(ax) is ax and ax.get_ylabel() == parts[-1].get_ylabel() == name
    for own in (ax, parts[-1], checks[0]):
        own.figure.canvas.draw()
        assert "2012" in [label.get_text() for label in own.get_xticklabels()]
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    plt.close("all")


@pytest.mark.parametrize("day", [None, 5.5])
def test_the_familys_state_space_form_is_its_closed_form(day):
    family, x = Family((Season("seasonal", 5.5, (1, 2)),), 5.5, day=day), torch.rand(15, 1) * 20
    parameters = family.parameters(ratios_at(family.prior(), RNG(0).normal(size=(3, len(family.prior())))))
    process = family.process(parameters | {"trend.initial_level_variance": np.ones(3)})
    close(Conditional(process, x).matmul(torch.eye(15)), process.covariance(x, x, paired=False), 1e-10)


def test_importance_sampling_finds_a_narrow_posterior_far_from_the_prior():
    centre, variance = np.array([3.0, -2.0, 0.0, 1.0]), np.array([0.01, 0.04, 100, 1])
    (sample,) = explore(lambda _, z: -0.5 * ((z - centre) ** 2 / variance).sum(-1, keepdims=True), 1, 4, rounds=12)
    points, log_weights = sample.points, sample.log_weights
    error = scipy.special.softmax(log_weights[:, 0]) @ points - centre / (1 + variance)
    assert (np.abs(error) < 0.75 * np.sqrt(variance / (1 + variance))).all()  # three standard errors of 16 points
