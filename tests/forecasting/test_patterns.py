"""Times that repeat each day, week or month, future dates between labels, and spans of centuries."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries import offsets

import gpytorch_sts as sts
from gpytorch_sts.forecasting.problem import pose

pytestmark = pytest.mark.filterwarnings("error")
YEAR = 365.25 / 7
DAYS = pd.date_range("2024-01-01", periods=800)
HOURS = pd.date_range("2024-01-01", periods=24 * 7 * 20, freq="h")
MINUTES = pd.date_range("2024-01-01", periods=12 * 24 * 7 * 5, freq="5min")


def undeclared(index):
    return pd.DatetimeIndex(index.tolist())


def on(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def hours(first, last, days=range(7)):
    return HOURS[(HOURS.hour >= first) & (HOURS.hour <= last) & HOURS.day_of_week.isin(days)]


def monthly(*rules):
    months = pd.date_range("2021-01-01", periods=40, freq="MS")
    return pd.DatetimeIndex(sorted(rule(month) for month in months for rule in rules))


def day(number):
    return lambda month: month + pd.DateOffset(day=number)


PATTERNS = {
    "six days": (DAYS[DAYS.day_of_week < 6], (6, 6 * YEAR)),
    "Sunday to Thursday": (DAYS[~DAYS.day_of_week.isin([4, 5])], (5, 5 * YEAR)),
    "closed on Mondays, in a zone": (DAYS[DAYS.day_of_week > 0].tz_localize("Europe/Madrid"), (6, 6 * YEAR)),
    "three days": (DAYS[DAYS.day_of_week.isin([0, 2, 4])], (3, 3 * YEAR)),
    "weekends": (DAYS[DAYS.day_of_week > 4] + pd.Timedelta(hours=10), (2, 2 * YEAR)),
    "office hours": (hours(9, 16, range(5)), (8, 40, 40 * YEAR)),
    "office hours over a clock change": (hours(9, 16, range(5)).tz_localize("America/New_York"), (8, 40, 40 * YEAR)),
    "every day": (hours(6, 21), (16, 112, 112 * YEAR)),
    "a lunch break": (hours(9, 12, range(6)).union(hours(15, 18, range(6))), (8, 48, 48 * YEAR)),
    "nights": (hours(0, 3).union(hours(20, 23)), (8, 56, 56 * YEAR)),
    "weekdays around the clock": (hours(0, 23, range(5)), (24, 120, 120 * YEAR)),
    "three readings": (HOURS[HOURS.hour.isin([7, 13, 21])], (3, 21, 21 * YEAR)),
    "a Saturday market": (hours(8, 13, [5]), (6, 6 * YEAR)),
    "an exchange": (
        MINUTES[MINUTES.indexer_between_time("09:30", "15:55")].to_series().loc[lambda t: t.dt.day_of_week < 5].index,
        (78, 390, 390 * YEAR),
    ),
    "1st and 15th": (monthly(day(1), day(15)), (2, 24)),
    "15th and last": (monthly(day(15), day(31)), (2, 24)),
    "thirds of a month": (monthly(day(1), day(11), day(21)), (3, 36)),
    "10th, 20th and 30th": (monthly(day(10), day(20), day(30)), (3, 36)),
    "first and third Tuesday": (
        monthly(*(offsets.WeekOfMonth(week=k, weekday=1).rollforward for k in (0, 2))),
        (2, 24),
    ),
    "paydays": (monthly(lambda m: offsets.BDay().rollback(day(15)(m)), offsets.BMonthEnd().rollforward), (2, 24)),
    "first three business days": (
        monthly(*(lambda m, k=k: offsets.BDay().rollforward(m) + offsets.BDay(k) for k in range(3))),
        (3, 36),
    ),
    "second Tuesdays": (monthly(offsets.WeekOfMonth(week=1, weekday=1).rollforward), (12,)),
    "last Fridays": (monthly(offsets.LastWeekOfMonth(weekday=4).rollforward), (12,)),
}


@pytest.mark.parametrize(("index", "seasons"), PATTERNS.values(), ids=PATTERNS)
@pytest.mark.parametrize("missing", [0, 0.04], ids=["whole", "missing rows"])
def test_a_pattern_is_continued_and_keeps_its_seasons(index, seasons, missing):
    count = 2 * len(index) // 3 + 1
    is_kept = np.random.default_rng(0).random(count) >= missing
    is_kept[[0, -1]] = True
    problem = pose(on(undeclared(index[:count][is_kept])), len(index) - count)
    assert list(problem.future) == list(index[count:])
    assert problem.seasons == pytest.approx(seasons)
    np.testing.assert_array_equal(problem.x[:, 0], np.r_[np.flatnonzero(is_kept), count : len(index)])


DECLARED = {
    "six days": (offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"), 6),
    "one weekday": (offsets.CustomBusinessDay(weekmask="Wed"), YEAR),
    "business hours": (offsets.BusinessHour(), 8),
    "two shifts": (offsets.CustomBusinessHour(start=["08:00", "14:00"], end=["12:00", "17:00"], weekmask="1111110"), 7),
    "half months": (offsets.SemiMonthEnd(), 2),
    "retail quarters": (offsets.FY5253Quarter(weekday=5, startingMonth=1), 4),
}


@pytest.mark.parametrize(("freq", "season"), DECLARED.values(), ids=DECLARED)
@pytest.mark.parametrize("count", [1, 4, 40])
def test_a_declared_pattern_needs_no_evidence(freq, season, count):
    index = pd.date_range("2024-01-02 09:00", periods=count + 20, freq=freq)
    problem = pose(on(index[:count]), 20)
    assert list(problem.future) == list(index[count:]) and problem.seasons[0] == pytest.approx(season)
    np.testing.assert_array_equal(problem.x[:, 0], np.arange(count + 20))


def test_a_short_saturday_keeps_the_day_and_the_week_whole():
    index = hours(9, 17, range(5)).union(hours(9, 12, [5]))
    problem = pose(on(index[:300]), 100)
    assert list(problem.future) == list(index[300:400]) and problem.seasons[:2] == (9, 54)
    np.testing.assert_array_equal(problem.x[:, 0] % 54, 9 * index[:400].day_of_week + index[:400].hour - 9)


def test_a_rare_sunday_is_not_continued():
    index = DAYS[(DAYS.day_of_week < 6) | (DAYS.month == 12)][:400]
    problem = pose(on(index), 12)
    assert "Sunday" not in problem.future.day_name() and problem.seasons[0] == 7
    np.testing.assert_array_equal(problem.x[:, 0] % 7, problem.weekdays)


def test_business_days_at_wandering_times_are_business_days():
    days = DAYS[DAYS.day_of_week < 5][:70]
    index = days + pd.to_timedelta(np.random.default_rng(0).integers(16 * 3600, 18 * 3600, 70), "s")
    problem = pose(on(index[:60]), 10)
    assert problem.step == "1 business day" and list(problem.future.normalize()) == list(days[60:])


@pytest.mark.parametrize(("index", "step"), [(DAYS[:90], "1 day"), (HOURS[:300], "1 h"), (DAYS[::7], "7 days")])
@pytest.mark.parametrize("missing", [0.1, 0.3])
def test_rows_missing_at_random_or_in_an_outage_are_no_pattern(index, step, missing):
    rng = np.random.default_rng(0)
    outage = np.delete(np.arange(len(index)), slice(40, 40 + int(missing * len(index))))
    for rows in (outage, *(rng.random((10, len(index))) > missing)):
        assert pose(on(index[rows]), 1).step == step


def test_the_peak_of_a_six_day_week_and_of_opening_hours_is_forecast():
    rng = np.random.default_rng(0)
    days = DAYS[DAYS.day_of_week < 6][:120]
    result = sts.forecast(pd.Series(100 + 80 * (days.day_of_week == 5) + rng.normal(0, 2, 120), days), 6)
    np.testing.assert_allclose(result.mean, [100, 100, 100, 100, 100, 180], atol=4)
    times = hours(9, 16, range(5))[:120]
    result = sts.forecast(pd.Series(50 + 30 * times.hour.isin([12, 13]) + rng.normal(0, 2, 120), times), 8)
    np.testing.assert_allclose(result.mean, [50, 50, 50, 80, 80, 50, 50, 50], atol=4)


def until(last, freq):
    return pd.date_range(end=last, periods=30, freq=freq)


CONTAINING = {
    "month ends after starts": (until("2023-10-01", "MS"), ["2023-11-30", "2023-12-31", "2023-12-16"], [1, 2, 2]),
    "month starts after ends": (until("2023-10-31", "ME"), ["2023-11-01", "2023-12-14", "2024-01-31"], [1, 2, 3]),
    "after mid-months": (until("2023-10-01", "MS") + pd.Timedelta(days=14), ["2023-11-01", "2023-11-30"], [1, 1]),
    "after quarter starts": (until("2023-10-01", "QS"), ["2023-12-31", "2024-02-20", "2024-06-30"], [0, 1, 2]),
    "after quarter ends": (until("2023-12-31", "QE"), ["2024-01-01", "2024-03-31", "2024-04-01"], [1, 1, 2]),
    "after fiscal years": (until("2023-07-01", "YS-JUL"), ["2024-07-01", "2025-06-30", "2025-07-01"], [1, 1, 2]),
    "after year ends": (until("2023-12-31", "YE"), ["2024-01-01", "2025-06-01"], [1, 2]),
    "after Mondays": (until("2024-01-01", "W-MON"), ["2024-01-08", "2024-01-14", "2024-01-15"], [1, 1, 2]),
    "after Sundays": (until("2024-01-07", "W-SUN"), ["2024-01-08", "2024-01-14", "2024-01-15"], [1, 1, 2]),
    "evenings after days": (until("2024-01-01", "D"), ["2024-01-02 23:00", "2024-01-03 00:00"], [1, 2]),
    "dates after noons": (until("2024-01-01 12:00", "D"), ["2024-01-02", "2024-01-03"], [1, 2]),
    "within hours": (until("2024-01-01", "h"), ["2024-01-01 01:45", "2024-01-01 02:00"], [1, 2]),
    "after half months": (until("2023-10-15", "SMS"), ["2023-11-14", "2023-11-30"], [1, 2]),
    "after half months' ends": (until("2023-10-31", "SME"), ["2023-11-01", "2023-11-16"], [1, 2]),
    "dates after periods": (until("2023-10-01", "MS").to_period("M"), ["2023-11-30", "2023-12-01"], [1, 2]),
    "periods after dates": (until("2023-10-31", "ME"), pd.period_range("2023-11", periods=2, freq="M"), [1, 2]),
}


@pytest.mark.parametrize(("index", "future", "steps"), CONTAINING.values(), ids=CONTAINING)
def test_a_future_date_belongs_to_the_step_that_contains_it(index, future, steps):
    assert (pose(on(index), future).x[30:, 0] - 29).tolist() == steps


def test_months_seen_from_another_zone_keep_their_own_future_dates():
    index = pd.date_range("2020", periods=48, freq="MS", tz="Europe/London").tz_convert("UTC")
    np.testing.assert_array_equal(pose(on(index[:30]), index[30:]).x[:, 0], np.arange(48))


def test_a_given_kernel_is_asked_between_hours():
    assert pose(on(until("2024-01-01", "h")), ["2024-01-01 01:45"], between_steps=True).x[-1, 0] == 30.75


def test_a_closed_time_gets_the_next_open_one_and_a_warning():
    with pytest.warns(UserWarning, match="never has a row, such as 2024-01-06"):
        assert pose(on(until("2024-01-05", "B")), ["2024-01-06", "2024-01-08"]).x[30:, 0].tolist() == [30, 30]


CENTURIES = {
    "periods": (lambda n: pd.period_range("1700", periods=n, freq="Y"), 309, 40),
    "periods before 1677": (lambda n: pd.period_range("1500", periods=n, freq="Y"), 100, 5),
    "months": (lambda n: pd.period_range("1749-01", periods=n, freq="M"), 3300, 4000),
    "declared years": (lambda n: pd.date_range("1700", periods=n, freq="YE", unit="s"), 309, 400),
    "days": (lambda n: pd.date_range("2000", periods=n, unit="s"), 100, 110_000),
    "weeks": (lambda n: pd.date_range("1700", periods=n, freq="7D", unit="s"), 16_000, 10),
}


@pytest.mark.parametrize(("labels", "count", "horizon"), CENTURIES.values(), ids=CENTURIES)
def test_spans_of_centuries(labels, count, horizon):
    index = labels(count + horizon)
    past = index[:count].as_unit("ns") if isinstance(index, pd.DatetimeIndex) else index[:count]
    problem = pose(on(past), horizon)
    assert (problem.labels == index).all()
    np.testing.assert_array_equal(problem.x[:, 0], np.arange(count + horizon))


def test_old_dates_as_text_or_objects():
    years = np.arange("1600", "1950", dtype="datetime64[Y]").astype("datetime64[D]")
    for labels in (years.astype(str), years.tolist()):
        problem = pose(on(pd.Index(labels)), 1)
        assert problem.step == "1 year" and problem.future[0] == pd.Timestamp("1950-01-01")


def test_a_horizon_past_the_last_date_is_refused():
    with pytest.raises(ValueError, match="goes past the last date"):
        pose(on(undeclared(until("2020", "YS"))), 10**6)


def test_nanoseconds_stay_apart():
    index = pd.date_range("2024", periods=12, freq="250ns", unit="ns")
    assert list(pose(on(undeclared(index[:9])), 3).future) == list(index[9:])


@pytest.mark.parametrize("freq", ["2h", "6h", "24h"])
def test_steps_of_absolute_time_stay_so_over_a_clock_change(freq):
    index = pd.date_range(end="2021-03-31", periods=44, freq=freq, tz="UTC").tz_convert("Europe/Berlin")
    assert list(pose(on(undeclared(index[:42])), 2).future) == list(index[42:])


@pytest.mark.parametrize(("before", "since"), [(7, 6), (6, 7), (5, 6)])
def test_a_new_schedule_is_followed_after_five_weeks(before, since):
    index = DAYS[DAYS.day_of_week < np.where(DAYS < "2025-01-06", before, since)]
    past = index[index < "2025-02-11"]
    assert list(pose(on(past), 14).future) == list(index[len(past) :][:14])


@pytest.mark.parametrize("closed", [[7, 8], [8], [1, 2, 3, 4, 10, 11, 12]])
def test_months_that_never_have_a_row_are_left_out_of_the_future(closed):
    months = pd.date_range("2016-01-01", "2023-12-01", freq="MS")
    months = months[~months.month.isin(closed)]
    problem = pose(on(months[:-14]), 14)
    assert list(problem.future) == list(months[-14:]) and problem.seasons == (12,)


@pytest.mark.parametrize("clock", ["Europe/London", "UTC"])
@pytest.mark.parametrize(("last", "freq"), [("2024-04-05", "h"), ("2023-11-02", "30min")])
def test_the_day_keeps_to_the_clock_that_the_history_has_followed(clock, last, freq):
    times = pd.date_range(pd.Timestamp(last) - pd.Timedelta(days=18), last, freq=freq, tz="Europe/London")
    truth = 50 + 30 * (times.tz_convert(clock).hour == 8)
    y = pd.Series(truth + np.random.default_rng(0).normal(0, 1, len(times)), times)
    result = sts.forecast(y[:-48], 48)
    np.testing.assert_allclose(result.mean, truth[-48:], atol=2)
    assert ("on the local clock" in result.summary()) == (clock != "UTC")


def test_a_given_season_under_two_steps_gets_a_warning():
    y = pd.Series(np.random.default_rng(0).normal(size=24), pd.date_range("2020", periods=24, freq="MS"))
    kernel = sts.LocalLevelKernel() + sts.SeasonalKernel(period=1, harmonics=3)
    with pytest.warns(UserWarning, match="period=1, which is under two steps.*1 month.*calendar has 12"):
        sts.forecast(y, 1, kernel=kernel)
    sts.forecast(y.set_axis(2020 + np.arange(24) / 12), 1, kernel=kernel)
