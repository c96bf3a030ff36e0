"""Frames of pandas and polars, categorical regressors, holidays as columns, and a problem that grows."""

import datetime

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpytorch_sts as sts
from gpytorch_sts.forecasting.problem import pose

pytestmark = pytest.mark.filterwarnings("error")


def shop(count=63):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ds": pd.date_range("2024-01-01", periods=count), "price": rng.normal(size=count)})
    frame["sky"] = rng.choice(["sun", "rain", "snow"], count, p=[0.6, 0.2, 0.2])
    effects = frame["sky"].map({"sun": 0, "rain": -10, "snow": -30}) - 5 * frame["price"]
    return frame.assign(y=1000 + effects + rng.normal(0, 0.5, count))


def in_polars(frame):
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()})


def assert_same_problem(found, expected):
    assert list(found.labels) == list(expected.labels) and found.regressors == expected.regressors
    np.testing.assert_array_equal(found.history, expected.history)
    np.testing.assert_array_equal(found.x, expected.x)


FRAMES = {
    "ds and y": lambda frame: frame[["ds", "y"]],
    "other columns, in any order": lambda frame: frame.assign(unique_id="a").sample(frac=1, random_state=0),
    "two columns of other names": lambda frame: frame[["y", "ds"]].astype({"ds": str}).set_axis(["a", "b"], axis=1),
    "empty rows": lambda frame: frame.astype({"ds": str}).reindex(range(-1, 70)),
    "dict": lambda frame: frame[["ds", "y"]].to_dict("list"),
    "polars": in_polars,
    "polars dates": lambda frame: in_polars(frame).cast({"ds": pl.Date}),
    "lazy polars": lambda frame: in_polars(frame).lazy(),
}


@pytest.mark.parametrize("form", FRAMES.values(), ids=FRAMES)
def test_a_frame_is_its_series(form):
    assert_same_problem(pose(form(shop()), 3), pose(shop().set_index("ds")["y"], 3))


@pytest.mark.parametrize("form", [pd.DataFrame, in_polars, lambda frame: frame.astype({"sky": "category"})])
def test_categories_become_dummies_and_rows_are_matched_by_ds(form):
    frame = shop()
    by_hand = pd.DataFrame({"price": frame.price, "sky=rain": frame.sky == "rain", "sky=snow": frame.sky == "snow"})
    expected = pose(frame[:60], 3, by_hand[:60], by_hand[60:])
    table = form(frame.drop(columns="y")[::-1])
    assert_same_problem(pose(form(frame[:60]), 3, table, table), expected)
    assert_same_problem(pose(form(frame[:60][::-1]), 3, ["price", "sky"], form(frame[60:])), expected)


def test_the_effects_of_categories_are_found():
    frame = shop()
    result = sts.forecast(frame[:60], 3, regressors=["price", "sky"], future_regressors=frame[60:])
    expected = {"price": -5, "sky=rain": -10, "sky=snow": -30}
    assert result.coefficients()["estimate"].to_dict() == pytest.approx(expected, abs=0.7)


def test_a_category_that_is_new_in_the_horizon_is_a_new_event():
    problem = pose(shop()[:60], 2, shop()["sky"][:60].tolist(), ["fog", "sun"])
    assert dict(zip(problem.dummies, problem.new_events, strict=True)) == {
        "x0=fog": True,
        "x0=rain": False,
        "x0=snow": False,
    }


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("not clear what to forecast", {"y": shop().rename(columns={"y": "sales"})}),
        ("several series", {"y": shop().assign(unique_id=np.arange(63) % 2)}),
        ("one column named 'prize'", {"regressors": ["prize"], "future_regressors": shop(65)}),
        ("'price' holds text", {"regressors": shop()[["price"]].astype(str), "future_regressors": [1, 2]}),
        ("future_regressors has NaN.*'sky'", {"regressors": "sky", "future_regressors": {"sky": ["sun", None]}}),
        ("Give one row for each time", {"regressors": np.arange(5), "future_regressors": [1, 2]}),
        ("holidays='XX' is not known", {"holidays": "XX"}),
        ("holidays='ES-XX' is not known", {"holidays": "ES-XX"}),
        ("holidays needs dates", {"y": [1, 2, 3], "holidays": "ES"}),
        ("without named dates", {"holidays": pd.DataFrame({"day": ["2024-01-01"], "what": "fair"})}),
        ("whole numbers of days", {"holidays": {"ds": ["2024-01-01"], "holiday": "fair", "before": -1}}),
        ("holidays must be", {"holidays": True}),
        ("bounds must be a pair", {"bounds": 0}),
        ("bounds must increase", {"bounds": (1, 0)}),
        ("distribution='t' is not known", {"distribution": "t"}),
        ("level is a percentage", {"level": [80, 0.95]}),
    ],
)
def test_bad_arguments_are_refused_by_name(message, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        sts.forecast(**{"y": shop(), "horizon": 2, **arguments})


def test_a_problem_keeps_nothing_that_its_caller_can_change():
    times, values, future = np.arange(10.0), np.arange(10.0), np.array([11.0, 12.0])
    regressors = pd.DataFrame({"price": np.arange(10.0) ** 2})
    problem = pose(pd.Series(values, pd.Index(times, copy=False), copy=False), future, regressors, [1, 2])
    times[:] = values[:] = future[:] = regressors.loc[:, "price"] = -1
    assert problem.labels.min() == problem.history.min() == problem.x.min() == 0


def days_of(problem, name):
    column = problem.holidays.columns[:, problem.holidays.names.index(name)]
    return problem.labels[column > 0].strftime("%F").unique().tolist()


@pytest.mark.parametrize("source", ["US-CA", "us_ca", holidays.US(subdiv="CA")], ids=["code", "spelling", "object"])
def test_a_code_gives_each_holiday_with_its_observed_day_and_the_days_around(source):
    problem = pose(pd.Series(1.0, pd.date_range("2021-01-02", "2021-12-31")), 364, holidays=source)
    assert days_of(problem, "Thanksgiving Day") == ["2021-11-25", "2022-11-24"]
    assert days_of(problem, "Independence Day") == ["2021-07-04", "2021-07-05", "2022-07-04"]
    assert days_of(problem, "Independence Day +1") == ["2021-07-06", "2022-07-05"]
    public = holidays.US(subdiv="CA")
    assert problem.holidays.days_off.tolist() == [day in public for day in problem.labels]


@pytest.mark.parametrize(
    "windows", [{"before": 1, "after": 2}, {"lower_window": -1, "upper_window": 2}], ids=["ours", "Prophet's"]
)
@pytest.mark.parametrize("form", [pd.DataFrame, in_polars])
def test_named_dates_cover_their_days_on_the_local_clock(windows, form):
    fairs = form(pd.DataFrame({"ds": ["2024-03-08", "2024-03-20"], "holiday": "fair", **windows}))
    problem = pose(
        pd.Series(1.0, pd.date_range("2024-03", "2024-03-19", freq="h", tz="Asia/Tokyo")), 96, holidays=fairs
    )
    assert problem.holidays.names == ["fair -1", "fair", "fair +1", "fair +2"]
    assert days_of(problem, "fair +2") == ["2024-03-10", "2024-03-22"]
    assert problem.holidays.columns.sum(axis=0).tolist() == [48] * 4


def test_dates_with_or_without_names_are_holidays():
    y = shop().set_index("ds")["y"]
    assert days_of(pose(y, 1, holidays={datetime.date(2024, 2, 1): "fair"}), "fair") == ["2024-02-01"]
    assert days_of(pose(y, 1, holidays=["2024-02-01"]), "holiday") == ["2024-02-01"]
    assert pose(y, 1, holidays=["2030-02-01"]).holidays is None and pose(y, 1, holidays=[]).holidays is None


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2023", periods=20, freq="ME"), ["2023-04-30", "2024-03-31"]),
        (pd.date_range("2023", periods=7, freq="QS"), ["2023-04-01", "2024-01-01"]),
        (pd.date_range("2023", periods=80, freq="W-MON"), ["2023-04-03", "2024-03-25"]),
        (pd.period_range("2023", periods=80, freq="W-SAT"), ["2023-04-08", "2024-03-30"]),
    ],
)
def test_a_long_step_has_the_holidays_that_it_contains(index, expected):
    problem = pose(pd.Series(1.0, index), 1, holidays="ES")
    column = problem.holidays.columns[:, problem.holidays.names.index("Good Friday")]
    assert problem.labels[column > 0].strftime("%Y-%m-%d").tolist() == expected


def test_years_without_known_holidays_get_a_warning():
    with pytest.warns(UserWarning, match="knows these holidays from"):
        pose(pd.Series(1.0, pd.date_range("1700", periods=30)), 1, holidays="ES")


@pytest.mark.parametrize("rows", [slice(50, 55), slice(45, 55), slice(0, 55)])
def test_an_extended_problem_is_that_of_the_longer_series(rows):
    frame, names = shop(), ["price", "sky"]
    expected = pose(frame[:55], 8, names, frame, "ES")
    shorter = pose(frame[:50], 13, names, frame, "ES")
    for found in (shorter.extended(frame[rows], 8), shorter.extended(frame[rows], 8, names, frame)):
        assert_same_problem(found, expected)
        np.testing.assert_array_equal(found.holidays.columns, expected.holidays.columns)
    with pytest.raises(ValueError, match=r"future_regressors is missing.*2024-03-04"):
        shorter.extended(frame[rows])


@pytest.mark.parametrize("index", [pd.RangeIndex(12), pd.date_range("2024-01-01", periods=12, freq="B")])
def test_bare_values_extend_a_problem_by_its_next_steps(index):
    y = pd.Series(np.arange(12.0), index)
    for values in ([3.0, 4.0], y.to_numpy()[:5]):
        assert_same_problem(pose(y[:3], 4).extended(values), pose(y[:5], 4))
    assert_same_problem(pose(y[:3], 4).extended(3.0), pose(y[:4], 4))


def test_a_backtest_of_polars_gives_polars():
    found = sts.backtest(in_polars(shop()).cast({"ds": pl.Date}), 3, windows=2, regressors=["price", "sky"])
    expected = sts.backtest(shop(), 3, windows=2, regressors=["price", "sky"])
    assert found.schema["ds"] == found.schema["cutoff"] == pl.Date and found.columns == list(expected)
    np.testing.assert_array_equal(found["mean"], expected["mean"])


def test_regressors_stay_with_their_rows_when_the_times_look_like_row_numbers():
    frame = pd.DataFrame({"ds": [2, 0, np.nan, 1], "y": [3, 1, np.nan, 2], "price": [30, 10, np.nan, 20]})
    for y in (frame, frame.dropna().astype(int).reset_index(drop=True)):
        for regressors in (["price"], y[["price"]], y["price"]):
            assert pose(y, 1, regressors, {"price": [40]}).x[:, 1].tolist() == [10, 20, 30, 40]


@pytest.mark.parametrize("kernel", [None, sts.LocalLevelKernel()], ids=["automatic", "given"])
@pytest.mark.parametrize(("usual", "event"), [(False, True), ("none", "sale"), (9.0, 7.0)])
def test_a_regressor_that_first_changes_inside_a_window_does_not_stop_a_backtest(usual, event, kernel):
    is_event = np.isin(np.arange(60), [50, 51, 57])
    y = 100 + 30 * is_event + np.random.default_rng(0).normal(size=60)
    found = sts.backtest(y, 6, windows=2, regressors=np.where(is_event, event, usual), kernel=kernel)
    assert found["ds"].tolist() == list(range(48, 60))
    np.testing.assert_allclose(found["mean"], np.where(found["ds"] == 57, 130, 100), atol=2.5)


def test_a_backtest_takes_holidays_and_several_levels():
    days = pd.date_range("2024-01-01", periods=120)
    fairs = days[[10, 33, 58, 81, 100, 117]]
    y = pd.Series(100 + 40 * days.isin(fairs) + np.random.default_rng(0).normal(size=120), days)
    found = sts.backtest(y, 5, windows=1, holidays=fairs, level=[80, 95])
    np.testing.assert_allclose(found["mean"], [100, 100, 140, 100, 100], atol=3)
    assert (found["lower_95"] < found["lower_80"]).all() and found["lower_80"].equals(found["lower"])
