"""What a `Forecast` answers beyond its first three columns."""

import pickle
import pickletools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import gpytorch_sts as sts
from gpytorch_sts.forecasting import automatic, members

RNG = np.random.default_rng
both_models = pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])


def nile():
    return pd.Series(sts.datasets.nile()[1].numpy(), pd.period_range("1871", periods=100, freq="Y"), name="flow")


@both_models
def test_levels_and_quantiles_agree(kernel):
    result = sts.forecast(nile(), 3, kernel=kernel, level=[80, 95])
    table = result.to_frame()
    assert list(table) == ["mean", "lower", "upper", "lower_80", "upper_80", "lower_95", "upper_95"]
    assert result.level == 80
    quantiles = result.quantiles([0.5, 0.1, 0.9, 0.1, 0.9, 0.025, 0.975])
    np.testing.assert_allclose(quantiles, table, rtol=1e-12)
    assert quantiles.index.equals(table.index) and quantiles.columns[1] == 0.1
    with pytest.raises(ValueError, match="probabilities must be above 0"):
        result.quantiles([10, 90])


@both_models
def test_samples_follow_the_quantiles_and_leave_the_random_state_alone(kernel):
    result = sts.forecast(nile(), 4, kernel=kernel, transform="log")
    state = torch.get_rng_state()
    paths = result.samples(20_000)
    assert paths.shape == (4, 20_000) and paths.index.equals(result.mean.index)
    assert torch.equal(state, torch.get_rng_state())
    probabilities = [0.025, 0.5, 0.975]
    np.testing.assert_allclose(paths.quantile(probabilities, axis=1).T, result.quantiles(probabilities), rtol=0.012)
    np.testing.assert_allclose(paths.mean(axis=1), result.expected, rtol=0.004)
    assert result.samples(5, seed=1).equals(result.samples(5, seed=1))
    assert not result.samples(5, seed=1).equals(result.samples(5))


def test_the_total_of_a_random_walk_has_its_interval():
    y = RNG(0).normal(size=400).cumsum()
    total = sts.forecast(y, 10).samples(4000).sum()
    assert total.std() == pytest.approx(np.sqrt(np.sum(np.arange(1, 11) ** 2)), rel=0.15)  # independent steps give 7.4


def test_expected_is_the_mean_of_the_lognormal():
    result = sts.forecast(nile(), 3, kernel=sts.LocalLevelKernel(), transform="log")
    deviation = np.log(result.upper / result.mean) / scipy.stats.norm.ppf(0.975)
    np.testing.assert_allclose(result.expected, result.mean * np.exp(deviation**2 / 2), rtol=1e-6)


@both_models
def test_fitted_values_fill_the_gaps_in_the_units_of_y(kernel):
    truth = pd.Series(np.exp(3 + np.sin(np.arange(80) / 12)))
    y = (truth * RNG(0).lognormal(0, 0.01, 80)).mask(truth.index.isin([20, 21, 50]))
    np.testing.assert_allclose(sts.forecast(y, 1, kernel=kernel, transform="log").fitted(), truth, rtol=0.04)


def test_an_update_with_a_kernel_is_a_step_of_the_textbook_filter():
    earlier = sts.forecast(nile(), 2, kernel=sts.LocalLevelKernel())
    gain = 1 - 15098.5 / 143.527**2
    later = earlier.update([1000.0])
    np.testing.assert_allclose(later.mean, 798.367 + gain * (1000 - 798.367), rtol=1e-4)
    assert later.mean.index[0].year == 1972 and len(later.history) == 101 and len(earlier.history) == 100


@pytest.mark.parametrize("counts", [False, True])
def test_an_update_makes_no_search_and_comes_close_to_one(counts):
    y = pd.Series(RNG(0).poisson(2, 100), nile().index) if counts else nile()
    earlier = sts.forecast(y[:96], 3)
    with mock.patch.object(automatic, "average", side_effect=AssertionError):
        later = earlier.update(y[96:])
        in_two_steps = earlier.update(y[96:98]).update(y)
    np.testing.assert_allclose(in_two_steps.to_frame(), later.to_frame(), rtol=1e-7)
    fresh = sts.forecast(y, 3)
    assert later.mean.index.equals(fresh.mean.index)
    assert ((later.mean - fresh.mean).abs() < 0.03 * (fresh.upper - fresh.lower)).all()


def test_an_update_learns_a_new_event_and_takes_a_value_that_the_log_cannot():
    sale = pd.DataFrame({"sale": np.isin(np.arange(56), [51, 54])})
    y = pd.Series(RNG(0).normal(100, 1, 56)) + 30 * sale["sale"]
    with pytest.warns(UserWarning, match="unknown"):
        earlier = sts.forecast(y[:50], 3, regressors=sale[:50], future_regressors=sale[50:53])
    later = earlier.update(y[50:53], future_regressors=sale[53:])
    np.testing.assert_allclose(later.mean, [100, 130, 100], atol=3)

    growing = sts.forecast(np.exp(np.arange(20) / 5 + RNG(0).normal(0, 0.1, 20)), 1)
    assert growing.transform != "none" and growing.update([10, -5, -20, -30]).mean.iloc[0] < 0


def test_a_forecast_does_not_change_with_its_inputs_or_its_outputs():
    y = nile()
    x = RNG(0).normal(size=(103, 1))
    result = sts.forecast(y, 3, regressors=x[:100], future_regressors=x[100:])

    def answers():
        series = [result.expected, result.fitted()]
        return [*series, result.to_frame(), result.components, result.decompose(), result.coefficients()]

    expected = pickle.loads(pickle.dumps(answers()))
    y.iloc[:] = 0.0
    x[:] = 0.0
    result.history.iloc[:] = 0.0
    for answer in answers():
        answer.iloc[:] = 0.0
        answer.index.name = "changed"
    for answer, before in zip(answers(), expected, strict=True):
        assert answer.equals(before) and answer.index.name is None


def test_nothing_depends_on_what_a_regressor_is_called():
    x = RNG(0).normal(size=(103, 2))
    results = []
    for names in (["a", "b"], ["trend", "holidays.coefficient_0"]):
        table = pd.DataFrame(x, columns=names)
        results.append(sts.forecast(nile(), 3, regressors=table[:100], future_regressors=table[100:]))
    for question in (sts.Forecast.decompose, sts.Forecast.states, sts.Forecast.coefficients):
        np.testing.assert_array_equal(*map(question, results))


@pytest.mark.parametrize("y", [nile(), RNG(0).lognormal(size=40) * RNG(1).integers(2, size=40)], ids=["flow", "lumpy"])
def test_a_pickle_names_no_internal_class_and_answers_alike(y):
    result = sts.forecast(y, 3, level=[95, 50])
    saved = pickle.dumps(result)
    names = {text for _, text, _ in pickletools.genops(saved) if str(text).startswith("gpytorch_sts")}
    assert names == {"gpytorch_sts.forecasting.result"}
    opened = pickle.loads(saved)
    assert opened.summary() == result.summary() and opened.samples(3).equals(result.samples(3))
    assert opened.to_frame().equals(result.to_frame()) and opened.decompose().equals(result.decompose())


def test_it_works_in_inference_mode():
    counts = RNG(0).poisson(1, 30)
    expected = sts.forecast(counts, 2).to_frame()
    with torch.inference_mode():
        assert sts.forecast(counts, 2).to_frame().equals(expected)


def test_a_batch_gives_each_series_its_own_result_and_survives_one_that_fails():
    values = [100 + RNG(k).normal(size=30 + k).cumsum() for k in range(6)]
    values[1][[7, 12]] = [np.nan, 900]
    values += [RNG(k).poisson(0.8, 30 + k) for k in range(3)]
    series = {k: pd.Series(y, pd.date_range("2020", periods=len(y), freq="QS"), float) for k, y in enumerate(values)}
    frame = pd.concat(series, names=["unique_id", "ds"]).rename("y").reset_index()
    ahead_of = members.ahead_of

    def failing_on_the_third(mixtures):
        if any(np.array_equal(mixture.y, values[2]) for mixture in mixtures):
            raise FloatingPointError("as planned")
        return ahead_of(mixtures)

    with mock.patch.object(automatic, "ahead_of", failing_on_the_third):
        together = sts.forecast_many(frame, 4).set_index("unique_id")
    assert together.loc[2, "error"].str.contains("as planned").all()
    for k in series.keys() - {2}:
        alone = sts.forecast(series[k], 4).to_frame()
        np.testing.assert_allclose(together.loc[k, list(alone)], alone, rtol=1e-8)
