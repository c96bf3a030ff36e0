"""Which zeros are closed times, and which of those the horizon has."""

import numpy as np
import pandas as pd
import pytest

import gpytorch_sts as sts
from gpytorch_sts.forecasting.automatic import Job
from gpytorch_sts.forecasting.options import Options
from gpytorch_sts.forecasting.problem import pose

RNG = np.random.default_rng


def sales(index, is_closed):
    return pd.Series(np.where(is_closed, 0, RNG(0).normal(100, 5, len(index))), index)


def closed_ahead(y, horizon):
    """Of a series that goes on, and has no other zeros to model."""
    kind = Job.of(pose(y, horizon), Options()).kind
    assert kind.reopening == 1 and not kind.is_intermittent
    return kind.is_closed[len(y) :].tolist()


@pytest.mark.parametrize(
    ("open_sundays", "is_closed"),
    [([6], True), ([19], True), ([3, 12], True), (range(14), True), (range(5, 9), True), (range(13, 20), False)],
)
def test_a_closed_day_may_have_exceptions_and_may_change(open_sundays, is_closed):
    days = pd.date_range("2024-01-01", periods=140)
    y = sales(days, days.day_of_week == 6)
    y.iloc[7 * np.array(open_sundays) + 6] = 100
    table = sts.forecast(y, 7).to_frame()
    assert table[:6].stack().between(85, 115).all()
    assert (table.iloc[6] == 0).all() if is_closed else table.iloc[6].between(85, 115).all()


@pytest.mark.parametrize(
    "exception", [slice("2024-01-12 20:00", "2024-01-13 07:00"), slice("2024-01-13", "2024-01-13")]
)
def test_nights_and_weekends_stay_closed_after_one_exception(exception):
    hours = pd.date_range("2024-01-01", periods=24 * 42 + 4, freq="h")
    is_closed = (hours.hour < 8) | (hours.hour >= 20) | (hours.day_of_week >= 5)
    y = sales(hours, is_closed)
    y[exception] = 100
    assert closed_ahead(y[:-168], 168) == is_closed[-168:].tolist()


@pytest.mark.parametrize(
    ("freq", "first", "last"),
    [
        ("D", "2020-01-01", "2024-02-15"),
        ("D", "2022-05-01", "2024-01-15"),
        ("D", "2021-05-01", "2023-10-10"),
        ("W", "2022-05-01", "2024-01-15"),
        ("MS", "2020-01-01", "2024-02-15"),
    ],
)
def test_a_winter_break_comes_again_and_ends(freq, first, last):
    dates = pd.date_range(first, last, freq=freq)
    delay = np.array([6, -7, 0, 8, -3])[dates.year - 2020]
    y = sales(dates, (dates.day_of_year > 300 + delay) | (dates.day_of_year < 95 + delay))
    horizon = pd.to_datetime(["2024-03-10", "2024-05-15", "2024-09-15", "2024-12-15"])
    assert closed_ahead(y, horizon) == [True, False, False, True]


def test_a_date_that_is_zero_each_year_is_closed():
    days = pd.date_range("2020-01-01", "2023-12-23")
    y = sales(days, (days.month == 12) & (days.day == 25))
    assert closed_ahead(y, 3) == [False, True, False]


def test_an_outage_is_not_expected_again_and_a_long_silence_is_no_break():
    days = pd.date_range("2021-01-01", "2024-02-28")
    assert not any(closed_ahead(sales(days, (days >= "2024-01-01") & (days < "2024-02-20")), 365))
    y = sales(days, ((days.month == 12) & (days.day > 20)) | (days >= "2023-10-01"))
    assert Job.of(pose(y, 1), Options()).kind.reopening < 0.01


def test_a_few_large_values_after_zeros_are_a_launch_and_scattered_ones_are_lumps():
    launched = sts.forecast(np.r_[np.zeros(60), 98, 104, 101, 95, 102], 3)
    assert launched.mean.between(90, 110).all()
    lumps = np.r_[np.zeros(20), 40, 50, np.zeros(9), 30, np.zeros(14)]
    assert (sts.forecast(lumps, 3).mean / lumps.mean()).between(0.5, 2).all()


@pytest.mark.parametrize("rate", [0.1, 0.3, 0.7, 2])
def test_the_zeros_of_random_counts_are_not_closed(rate):
    days = pd.date_range("2020-01-01", periods=900)
    for seed in range(5):
        kind = Job.of(pose(pd.Series(RNG(seed).poisson(rate, 900), days), 365), Options()).kind
        assert not kind.is_closed.any()
