"""The automatic model on made-up series of each kind that it must handle."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import gpytorch_sts as sts
from gpytorch_sts.forecasting.estimates import Estimate
from gpytorch_sts.forecasting.predictive import Predictive
from gpytorch_sts.forecasting.transforms import LOG, LOGIT, TRANSFORMS

RNG = np.random.default_rng


def months(values):
    return pd.Series(values, pd.date_range("2015", periods=len(values), freq="MS"), float)


def days(values):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values)), float)


def seasonal_sales(count=60):
    t = np.arange(count)
    return months(100 + t + 20 * np.sin(t * np.pi / 6) + RNG(0).normal(0, 2, count))


def width(result):
    return (result.upper - result.lower).mean()


# Seasons


def test_weekends_keep_their_own_shape_and_sharp_peaks():
    times = pd.date_range("2024-01-01", periods=336 * 4, freq="30min")
    hour = (times.hour + times.minute / 60).to_numpy()
    working = 500 * np.exp(-0.5 * ((hour - 8) / 0.6) ** 2) + 600 * np.exp(-0.5 * ((hour - 18) / 1.5) ** 2)
    truth = 100 + np.where(times.day_of_week < 5, working, 400 * np.exp(-0.5 * ((hour - 14) / 3) ** 2))
    y = pd.Series(truth * RNG(0).normal(1, 0.02, len(times)), times)
    past, ahead = y[:-336], y[-336:]
    result = sts.forecast(past, 336)
    assert (result.mean - ahead).abs().mean() < np.abs(past[-336:].to_numpy() - ahead).mean()
    assert result.upper.max() < 1.15 * y.max() and ahead.between(result.lower, result.upper).mean() > 0.9
    transform = TRANSFORMS[result.transform]
    np.testing.assert_allclose(result.components.sum(axis=1)[-336:], transform(result.mean), rtol=1e-9)


@pytest.mark.parametrize(("short", "long", "count"), [(24, 168, 504), (4, 12, 96)])
def test_no_frequency_belongs_to_two_seasons(short, long, count):
    t = np.arange(count)
    y = 3 * np.sin(2 * np.pi * t / short) + 3.0 * (t % long >= 0.75 * long) + 0.3 * RNG(0).normal(size=count)
    parts = sts.forecast(y, 1, season_length=[short, long]).components[:count]
    amplitudes = 2 * np.abs(parts.T.to_numpy() @ np.exp(-2j * np.pi * t / short)) / count
    assert amplitudes[1] > 2.2 and amplitudes[2] < 0.05


def test_a_cycle_of_nearly_a_day_is_found():
    t = np.arange(300)
    tide = pd.Series(np.sin(2 * np.pi * t / 25), pd.date_range("2024", periods=300, freq="h"))
    result = sts.forecast((tide + 0.01 * RNG(0).normal(size=300))[:-48], 48)
    assert (result.mean - tide[-48:]).abs().max() < 0.03


@pytest.mark.parametrize("count", [500, 730])
def test_a_yearly_season_needs_no_two_full_years(count):
    truth = days(100 - 40 * np.cos(2 * np.pi * np.arange(count + 200) / 365.25))
    result = sts.forecast(truth[:count] + RNG(0).normal(0, 5, count), 200)
    assert (result.mean - truth[count:]).abs().max() < 6


def test_a_season_comes_in_gradually():
    y = seasonal_sales(13)
    without = sts.forecast(y, 6, season_length=1)
    assert (sts.forecast(y, 6).mean - without.mean).abs().max() < 0.25 * width(without)


def test_a_yearly_wave_is_found_under_noise():
    truth = days(3 + 2.2 * np.cos(2 * np.pi * np.arange(1826) / 365.25))
    result = sts.forecast(truth[:1461] + RNG(0).normal(0, 6, 1461), 365)
    assert (result.mean - truth[1461:]).abs().mean() < 0.9  # a flat forecast has 1.4


def test_a_month_of_days_shows_its_trend():
    result = sts.forecast(days(100 + np.arange(30) + RNG(0).normal(0, 3, 30)), 14)
    assert result.mean.iloc[-1] == pytest.approx(143, abs=5)


# Zeros, counts and bounds


def test_a_collapse_leaves_the_forecast_above_zero():
    y = months(500 + 120 * np.cos(np.arange(72) * np.pi / 6) + RNG(0).normal(0, 10, 72))
    y.iloc[-4:] = [300, 40, 45, 55]
    result = sts.forecast(y, 12)
    assert result.mean.between(20, 100).all() and (result.lower > 0).all()


def test_data_that_were_never_negative_stay_so_unless_the_bounds_are_lifted():
    y = np.arange(40.5, 0, -2) + RNG(0).uniform(-0.4, 0.4, 21)
    result = sts.forecast(y, 10)
    assert result.to_frame().min(axis=None) == result.samples(50).min(axis=None) == 0 <= result.expected.min()
    assert sts.forecast(y, 10, bounds=(None, None)).mean.iloc[-1] == pytest.approx(-19.5, abs=1)


def test_one_zero_does_not_switch_off_the_transforms():
    t = np.arange(84)
    y = months(RNG(0).poisson(1.5 + 1000 * np.sin(np.pi * t / 12) ** 4 * RNG(1).lognormal(0, 0.2, 84)) + 1)
    y.iloc[0] = 0
    result = sts.forecast(y, 12)
    assert result.transform != "none" and result.upper.iloc[0] < 20 < 800 < result.mean.iloc[6]


def test_rare_counts_get_whole_quantiles_and_their_mean():
    y = months(RNG(0).permutation(np.repeat([0, 1, 2], [40, 16, 4])))
    result = sts.forecast(y, 3)
    assert "negative binomial" in result.summary()
    np.testing.assert_allclose(result.mean, y.mean(), rtol=0.3)
    assert result.quantiles([0.1, 0.5, 0.8]).iloc[0].tolist() == [0, 0, 1] and result.upper.between(2, 3).all()
    paths = result.samples(4000)
    assert (paths == paths.round()).all(axis=None)
    np.testing.assert_allclose(paths.mean(axis=1), result.expected, rtol=0.1)


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        ("poisson", scipy.stats.poisson(400)),
        ("negative binomial", scipy.stats.nbinom(5, 0.1)),
        ("gamma", scipy.stats.gamma(3, scale=1e-3)),
    ],
)
def test_a_distribution_that_is_asked_for_is_recovered(distribution, truth):
    result = sts.forecast(truth.rvs(600, RNG(1)), 1, distribution=distribution)
    probabilities = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(
        result.quantiles(probabilities).iloc[0], truth.ppf(probabilities), atol=0.4 * truth.std()
    )


def test_a_long_series_of_rare_counts_shows_its_week():
    rates = days(np.tile([0.3, 0.3, 0.3, 0.3, 1.0, 3.0, 0.1], 51))
    result = sts.forecast(days(RNG(0).poisson(rates[:350])), 7)
    np.testing.assert_allclose(result.mean, rates[350:], rtol=0.3, atol=0.12)


def test_counts_can_have_a_strong_season_and_events_never_count_two():
    rates = np.tile([1, 1, 1, 1, 1, 2, 9, 9, 2, 1, 1, 1], 5)
    result = sts.forecast(months(RNG(0).poisson(rates)), 12)
    assert result.mean.iloc[6:8].between(6, 12).all() and result.mean.iloc[:4].max() < 2
    assert sts.forecast(RNG(0).integers(2, size=60), 1).quantiles([0.01, 0.999]).iloc[0].tolist() == [0, 1]


def test_intermittent_amounts_have_a_chance_of_zero_and_a_size():
    y = RNG(0).lognormal(3, 0.2, 120) * (RNG(1).random(120) < 0.3)
    result = sts.forecast(y, 2)
    assert (result.quantiles(0.5) == 0).all(axis=None) and result.quantiles(0.9).iloc[0].between(17, 27).all()
    np.testing.assert_allclose(result.expected, y.mean(), rtol=0.35)
    assert (result.samples(2000) == 0).mean(axis=None) == pytest.approx(0.7, abs=0.1)


def test_closed_days_are_zero_and_leave_the_others_sharp():
    y = days(RNG(0).normal(200, 5, 84))
    y[(y.index.day_of_week == 6) | y.index.isin(pd.to_datetime(["2024-01-17", "2024-02-20"]))] = 0
    closures = pd.DataFrame(
        {"ds": pd.to_datetime(["2024-01-17", "2024-02-20", "2024-03-27"]), "holiday": "stocktaking"}
    )
    result = sts.forecast(y, 7, holidays=closures)
    table = result.to_frame()
    assert (table.iloc[[2, 6]] == 0).all(axis=None) and (result.samples(9).iloc[[2, 6]] == 0).all(axis=None)
    assert table.drop(table.index[[2, 6]]).stack().between(185, 215).all()
    assert (result.fitted()[y == 0] == 0).all()


def test_the_zeros_before_a_launch_and_after_a_withdrawal_are_no_noise():
    sales = RNG(0).normal(500, 10, 30)
    launched = sts.forecast(months(np.r_[np.zeros(40), sales]), 3).to_frame()
    assert launched.stack().between(460, 540).all()
    withdrawn = sts.forecast(months(np.r_[sales, np.zeros(48)]), 3)
    assert (withdrawn.to_frame() == 0).all(axis=None) and withdrawn.expected.between(5, 15).all()


def test_a_percentage_bends_towards_its_bound():
    truth = 100 / (1 + np.exp(-(np.arange(50) - 25) / 5))
    y = 100 / (1 + np.exp(-(np.arange(40) - 25) / 5 - RNG(0).normal(0, 0.05, 40)))
    result = sts.forecast(y, 10, bounds=(0, 100))
    assert result.transform == "logit" and (result.upper < 100).all() and result.samples(50).max(axis=None) < 100
    np.testing.assert_allclose(result.mean, truth[40:], atol=0.7)


@pytest.mark.parametrize("kernel", [None, sts.LocalLinearTrendKernel()], ids=["automatic", "given"])
def test_a_capacity_that_is_reached_is_not_passed(kernel):
    y = np.minimum(50 + 2 * np.arange(30) + RNG(0).normal(0, 3, 30), 100)
    result = sts.forecast(y, 10, bounds=(None, 100), kernel=kernel)
    assert result.upper.max() == 100 and result.mean.min() > 95 and result.expected.max() <= 100


@pytest.mark.parametrize(("weekend", "bounds"), [(15, (0, 100)), (-15, (80, None))])
def test_values_cut_off_at_a_bound_leave_the_others_their_own_noise(weekend, bounds):
    y = days(RNG(0).normal(90 + weekend * (np.arange(140) % 7 > 4), 4)).clip(*bounds)
    result = sts.forecast(y, 5, bounds=bounds)
    assert result.lower.between(79, 85).all() and result.upper.between(95, 101).all()


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("outside bounds", {"bounds": (0, 3)}),
        ("is for counts, but y has 2.5", {"distribution": "poisson"}),
        ("no negative values", {"y": [1, -1, 2], "distribution": "gamma"}),
        ("Leave out transform", {"distribution": "gamma", "transform": "none"}),
        ("LatentGP", {"distribution": "gamma", "kernel": sts.LocalLevelKernel()}),
    ],
)
def test_options_that_the_values_contradict_are_refused(message, options):
    with pytest.raises(ValueError, match=message):
        sts.forecast(**{"y": [1, 2.5, 4], "horizon": 1, **options})


def test_the_quantiles_of_counts_are_those_of_the_mixture():
    signal = Estimate(np.log([0.2, 5.0, 3000.0]), np.array([1.0, 0.3, 0.05]))
    predictive = Predictive(signal, np.inf, LOG, distribution="negative binomial", dispersion=0.1)
    rates = RNG(0).lognormal(signal.mean, signal.deviation, (400_000, 3))
    draws = RNG(1).negative_binomial(10, 10 / (10 + rates))
    for probability in (0.05, 0.5, 0.97):
        np.testing.assert_allclose(predictive.quantile(probability), np.quantile(draws, probability, 0), rtol=5e-3)
    np.testing.assert_allclose(predictive.expected(), np.exp(signal.mean + signal.deviation**2 / 2), rtol=1e-4)


# Outliers and growth


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spoiled", [{20: 10}, {5: 0, 31: 100, 44: 0.3}, {0: 50}, {58: 5}, {30: -1}])
def test_outliers_are_set_aside_and_named(spoiled):
    clean = seasonal_sales()
    y = clean.copy()
    y.iloc[list(spoiled)] *= list(spoiled.values())
    result = sts.forecast(y, 12)
    expected = sts.forecast(clean, 12)
    assert width(result) < 1.25 * width(expected) and (result.mean - expected.mean).abs().max() < 3
    assert all(f"{y.index[row]:%Y-%m-%d}" in result.summary() for row in spoiled)
    assert (result.diagnostics().outlier_scores.iloc[list(spoiled)].abs() > 10).all()


@pytest.mark.parametrize("factor", [0, 0.1, 0.6, 10])
def test_a_last_value_that_is_far_off_is_named(factor):
    y = seasonal_sales()
    y.iloc[-1] *= factor
    with pytest.warns(UserWarning, match="last value of y.*2019-12-01"):
        assert sts.forecast(y, 12).mean.iloc[-1] == pytest.approx(161, abs=5)


@pytest.mark.parametrize(("count", "noise", "factor"), [(16, 2, 0.3), (16, 2, 10), (140, 8, 10), (140, 8, 0.1)])
def test_a_wrong_last_value_cannot_hide_in_the_noise_or_the_transform_that_it_causes(count, noise, factor):
    y = days(RNG(0).normal(100, noise, count))
    y.iloc[-1] *= factor
    with pytest.warns(UserWarning, match="last value of y.*set aside"):
        result = sts.forecast(y, 3)
    pd.testing.assert_frame_equal(result.to_frame(), sts.forecast(y.mask(y == y.iloc[-1]), 3).to_frame())


@pytest.mark.parametrize(("count", "kernel"), [(8, None), (30, sts.LocalLevelKernel())], ids=["short", "given"])
def test_a_far_last_value_is_named_where_nothing_is_set_aside(count, kernel):
    y = np.append(RNG(0).normal(100, 2, count - 1), 20)
    with pytest.warns(UserWarning, match="last value of y, 20 .*takes it as real"):
        sts.forecast(y, 1, kernel=kernel)


@pytest.mark.parametrize("row", [30, 99])
def test_a_gross_count_is_set_aside_unless_a_regressor_explains_it(row):
    y = RNG(0).poisson(4, 100)
    y[row] = 90
    with pytest.warns(UserWarning, match="last value") if row == 99 else contextlib.nullcontext():
        result = sts.forecast(y, 1)
    assert f"set aside: {row}" in result.summary() and result.upper.iloc[0] <= 11
    y[60] = 80
    promotion = (y > 50).astype(float)
    assert "set aside" not in sts.forecast(y, 1, regressors=promotion, future_regressors=[1.0]).summary()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("since", [2, 3, 6, 25])
def test_a_shift_of_the_level_is_no_outlier(since):
    y = RNG(0).normal(100, 1, 60) + 40 * (np.arange(60) >= 60 - since)
    assert sts.forecast(y, 1).mean.iloc[0] == pytest.approx(140, abs=6)


def test_growth_stops_compounding_above_the_history():
    y = np.exp(0.15 * np.arange(30) + RNG(0).normal(0, 0.03, 30))
    result = sts.forecast(y, 60)
    assert result.transform == "log" and result.mean.iloc[0] == pytest.approx(np.exp(4.5), rel=0.06)
    assert result.mean.diff().iloc[-1] == pytest.approx(result.mean.diff().iloc[20], rel=0.05)
    assert sts.forecast(y, 60, transform="log").mean.iloc[-1] > 100 * result.mean.iloc[-1]


@pytest.mark.parametrize(
    "transform", [LOG._replace(origin=-1.0).tamed(3.0), TRANSFORMS["cube root"].tamed(3.0), LOGIT._replace(top=20.0)]
)
def test_a_transform_has_its_inverse_and_its_slope(transform):
    y = np.array([0.1, 2.0, 4.0, 15.0])
    np.testing.assert_allclose(transform.inverse(transform(y)), y, rtol=1e-12)
    np.testing.assert_allclose(
        transform.slope(y[:3]), (transform(y + 1e-6) - transform(y - 1e-6))[:3] / 2e-6, rtol=1e-6
    )


# Holidays and events


@pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])
def test_holidays_are_a_component_and_a_new_one_borrows_from_the_others(kernel):
    index = days(np.zeros(140)).index
    dates = index[[9, 30, 52, 71, 93, 114, 135]]
    y = pd.Series(100 - 30 * index.isin(dates) + RNG(0).normal(0, 2, 140), index)
    named = pd.DataFrame({"ds": dates, "holiday": list("abcabcd")})
    result = sts.forecast(y[:130], 10, holidays=named, kernel=kernel, transform="none")
    effects = result.components["holidays"][dates]
    assert effects[:-1].between(-34, -26).all() and -34 < effects.iloc[-1] < -15 and result.coefficients().empty
    assert y[130:].between(result.lower - 2, result.upper + 2).all()


def test_holidays_without_an_effect_are_shrunk():
    y = days(RNG(0).normal(100, 2, 200))
    assert sts.forecast(y, 60, holidays="ES", transform="none").components["holidays"].abs().max() < 2


@pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])
def test_a_new_event_has_no_effect_but_widens_its_interval(kernel):
    event = {"regressors": {"sale": np.zeros(50)}, "future_regressors": {"sale": [0, 1, 0]}}
    with pytest.warns(UserWarning, match="'sale'.*unknown"):
        result = sts.forecast(100 + RNG(1).normal(0, 2, 50), 3, kernel=kernel, **event)
    widths = result.upper - result.lower
    assert np.ptp(result.mean) < 0.5 and 5 * widths.iloc[0] < widths.iloc[1] < 150
    assert result.samples(500).iloc[1].std() > 15


# The tuned constants


@pytest.mark.parametrize(
    ("freq", "period", "count", "most_mase", "most_msis"),
    [("YS", 1, 25, 1.75, 11.4), ("QS", 4, 40, 0.98, 6.4), ("MS", 12, 80, 0.84, 5.5), ("D", 7, 150, 1.02, 6.4)],
)
def test_the_scores_on_made_up_series_stay_as_good(freq, period, count, most_mase, most_msis):
    """The limits are about 3% above the scores of the present constants, and 5% for the intervals."""
    rng = RNG(0)
    shape = (60, count + 8)
    sizes = rng.lognormal([[-3.5], [-6.5], [-3.0], [-2.5]], 0.7, (4, 60))[..., None]
    walk, slope, noise, season = sizes * rng.normal(size=(4, *shape))
    pattern = season[:, np.arange(shape[1]) % period] * (period > 1)
    values = 100 * np.exp((walk + slope.cumsum(1) / period).cumsum(1) + noise + pattern)
    ds = pd.date_range("1950", periods=count, freq=freq)
    frame = pd.DataFrame(
        {"unique_id": np.arange(60).repeat(count), "ds": np.tile(ds, 60), "y": values[:, :count].ravel()}
    )
    mean, lower, upper = sts.forecast_many(frame, 8)[["mean", "lower", "upper"]].to_numpy().T.reshape(3, 60, 8)
    actual = values[:, count:]
    scale = np.abs(values[:, period:count] - values[:, : count - period]).mean(1, keepdims=True)
    outside = np.maximum(0, np.maximum(lower - actual, actual - upper))
    assert np.mean(np.abs(actual - mean) / scale) < most_mase
    assert np.mean((upper - lower + 40 * outside) / scale) < most_msis
    assert 0.9 < np.mean(outside == 0) < 0.99
