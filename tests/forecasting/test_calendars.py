"""Dates as people have them give the forecast of the plain array, on the right future dates."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import gpytorch_sts as sts
from gpytorch_sts.forecasting.problem import pose
from gpytorch_sts.forecasting.seasons import choose_seasons

pytestmark = pytest.mark.filterwarnings("error")
N = 60
Y = 50 + np.random.default_rng(0).normal(size=N).cumsum() + 3 * np.sin(np.arange(N))


def full_seasons(problem):
    """The periods of the seasons that the series covers often enough for them to count in full."""
    return [season.period for season in choose_seasons(problem, None) if season.credit == 1]


def dates(freq, start="2021-01-01", **options):
    return pd.date_range(start, periods=N + 30, freq=freq, **options)


INDEXES = {
    "month starts": (dates("MS"), [12]),
    "month ends": (dates("ME"), [12]),
    "mid-month": (dates("MS") + pd.Timedelta(days=14, hours=9), [12]),
    "business month ends": (dates("BME"), [12]),
    "business quarter starts": (dates("BQS"), [4]),
    "quarters": (dates("QE-NOV"), [4]),
    "years": (dates("YS", "1600", unit="s"), []),
    "weeks": (dates("W-WED"), []),
    "four weeks": (dates("28D"), [365.25 / 28]),
    "days": (dates("D"), [7]),
    "business days": (dates("B"), [5]),
    "days over a clock change": (dates("D", "2021-02-10", tz="Europe/Helsinki"), [7]),
    "days before a clock change": (dates("D", "2021-01-10", tz="America/New_York"), [7]),
    "months in a zone": (dates("MS", tz="America/New_York"), [12]),
    "hours over a lost hour": (dates("h", "2021-03-27", tz="Europe/Helsinki"), [24]),
    "hours over a repeated hour": (dates("h", "2021-10-30", tz="Europe/Helsinki"), [24]),
    "minutes": (dates("15min", unit="ns"), []),
    "monthly periods": (pd.period_range("2020-03", periods=N + 30, freq="M"), [12]),
    "quarterly periods": (pd.period_range("2020Q2", periods=N + 30, freq="Q-MAR"), [4]),
    "weekly periods": (pd.period_range("2020-01-01", periods=N + 30, freq="W"), []),
    "durations": (pd.timedelta_range(0, periods=N + 30, freq="h"), [24]),
    "quarters as monthly periods": (dates("QS").to_period("M"), [4]),
    "months as daily periods": (dates("MS").to_period("D"), [12]),
    "business days as periods": (dates("B").to_period("D"), [5]),
    "numbered years": (pd.Index(np.arange(1900, 1930 + N)), []),
}


@pytest.mark.parametrize(("index", "seasons"), INDEXES.values(), ids=INDEXES)
@pytest.mark.parametrize("holes", [[], [1, 7, 8, 30, N - 2]], ids=["whole", "missing rows"])
def test_steps_seasons_and_future_dates(index, seasons, holes):
    kept = np.delete(np.arange(N), holes)
    shuffled = np.random.default_rng(0).permutation(kept)
    problem = pose(pd.Series(Y[shuffled], index[shuffled]), 30, None, None)
    assert problem.future.equals(index[N:])
    np.testing.assert_array_equal(problem.x[:, 0], np.r_[kept, N : N + 30])
    np.testing.assert_array_equal(problem.history, Y[kept])
    assert full_seasons(problem) == pytest.approx(seasons)


@pytest.mark.parametrize("freq", ["MS", "YE", "D", "B", "h", "W", "bh", "SMS", "WOM-3FRI"])
@pytest.mark.parametrize("count", [1, 2, 20])
def test_a_declared_frequency_is_continued(freq, count):
    index = dates(freq)
    assert pose(pd.Series(Y[:count], index[:count]), 9, None, None).future.equals(index[count : count + 9])


STRAYING = {
    "third Fridays": dates("WOM-3FRI"),
    "one late": dates("MS") + pd.to_timedelta(9 * (np.arange(N + 30) == N - 1), "D"),
    "another zone": dates("MS", tz="Europe/London").tz_convert("UTC"),
    "last trading days": dates(pd.offsets.CustomBusinessMonthEnd(calendar=USFederalHolidayCalendar())),
}


@pytest.mark.parametrize("index", STRAYING.values(), ids=STRAYING)
def test_months_that_stray_from_their_day_are_months(index):
    problem = pose(pd.Series(Y, index[:N].tolist()), 30, None, None)
    assert problem.step == "1 month" and abs(problem.future - index[N:]).max() < pd.Timedelta(days=7)
    np.testing.assert_array_equal(problem.x[:, 0], np.arange(N + 30))


def test_a_calendar_of_holidays_keeps_the_week():
    index = dates(pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()), "2021-03-01")
    problem = pose(pd.Series(Y, index[:N]), 30, None, None)
    assert problem.future.equals(index[N:]) and full_seasons(problem) == [5]
    np.testing.assert_array_equal(problem.x[:, 0] % 5, index.day_of_week)


MONTHS = dates("MS")[:N]
SAME = {
    "ISO text": pd.Series(Y, MONTHS.strftime("%Y-%m-%d")),
    "ISO months": pd.Series(Y, MONTHS.strftime("%Y-%m")),
    "named months": pd.Series(Y, MONTHS.strftime("%d %b %Y")),
    "months and years": pd.Series(Y, MONTHS.strftime("%b %Y")),
    "date objects": pd.Series(Y, MONTHS.date),
    "categories": pd.Series(Y, pd.CategoricalIndex(MONTHS)),
    "nullable": pd.Series([pd.NA, *Y], MONTHS.insert(0, pd.Timestamp("2020-12-01")), dtype="Float64"),
    "frame": pd.DataFrame({"sales": Y}, MONTHS),
}


@pytest.mark.parametrize("y", SAME.values(), ids=SAME)
def test_other_forms_give_the_same_forecast(y):
    found = sts.forecast(y, 3).to_frame()
    assert list(found.index) == list(dates("MS")[N : N + 3])
    np.testing.assert_allclose(found, sts.forecast(Y, 3, season_length=12).to_frame(), rtol=1e-12)


def test_text_with_offsets_or_one_possible_order_is_read():
    hours, days = INDEXES["hours over a repeated hour"][0], dates("D")
    for index, text in (
        (hours, hours.astype(str)),
        (days, days.strftime("%d/%m/%Y")),
        (days, days.strftime("%m/%d/%Y")),
    ):
        assert list(pose(pd.Series(Y, text[:N]), 2, None, None).future) == list(index[N : N + 2])


def test_irregular_dates_step_by_their_usual_gap():
    index = dates("h")[:N] + pd.to_timedelta(np.random.default_rng(0).integers(-90, 90, N), "s")
    problem = pose(pd.Series(Y, index), 2, None, None)
    assert problem.step == "1 h, irregular" and problem.future[1] == index[-1] + pd.Timedelta(hours=2)
    np.testing.assert_allclose(problem.x[:N, 0], (index - index[0]).total_seconds() / 3600)


REFUSED = {
    "day-first or month-first": pd.Series(Y, MONTHS.strftime("%d/%m/%Y")),
    "numbers as text": pd.Series(Y, np.arange(N).astype(str)),
    "cannot be read as a date.*'total'": pd.Series(Y, [*MONTHS.strftime("%Y-%m-%d")[1:], "total"]),
    "missing times": pd.Series(Y, MONTHS[1:].insert(3, pd.NaT)),
    "with and without a time zone": pd.Series([1, 2], ["2020-01-01 00:00", "2020-01-01 01:00+02:00"]),
    "several levels": pd.Series(Y, pd.MultiIndex.from_arrays([MONTHS, MONTHS])),
    "single date": pd.Series([1.0], ["2020-01-01"]),
    "y holds text": pd.Series(Y.astype(str), MONTHS),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        sts.forecast(REFUSED[message], 3)
