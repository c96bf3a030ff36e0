"""Dates as people type them, and numbers that look like dates."""

import numpy as np
import pandas as pd
import pytest

import gpytorch_sts as sts
from gpytorch_sts.forecasting.date_codes import warn_if_coded
from gpytorch_sts.forecasting.dates import as_index
from gpytorch_sts.forecasting.problem import pose

pytestmark = pytest.mark.filterwarnings("error")
DAYS = pd.date_range("2020-07-01", periods=36)
HOURS = pd.date_range("2020-07-30", periods=60, freq="h")
WEEKS = pd.date_range("2020-06-01", periods=60, freq="7D")
MONTHS = pd.date_range("2019-01-01", periods=36, freq="MS")
QUARTERS = pd.period_range("1998Q2", periods=20, freq="Q")

FORMS = [
    *((DAYS, form) for form in ("%d/%m/%y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%Y/%m/%d", "%d%b%Y", " %Y-%m-%d ")),
    *((DAYS, form) for form in ("%A, %B %d, %Y", "%a %d %b %Y", "%Y年%m月%d日", "%d\xa0%B\xa0%Y", "%G-W%V-%u")),
    *((HOURS, form) for form in ("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%Y-%m-%dT%H:%M:%S.000", "%b %d, %Y %I%p")),
    *((WEEKS, form) for form in ("%G-W%V", "%GW%V", "Week %V %G", "%G wk %V")),
    *((MONTHS, form) for form in ("%b-%y", "%y-%b", "%m/%Y", "%m.%Y", "%YM%m", "%Y-M%m", "%Y %b", "%B %Y", "%b '%y")),
    *((QUARTERS, form) for form in ("Q%q %Y", "%YQ%q", "%Y-Q%q", "%qQ%y", "Q%q-%y", "%Y Qtr %q")),
    (pd.date_range("1949", "1975", freq="MS"), "%b-%y"),
    (pd.date_range("1965", "2024", freq="MS"), "%b-%y"),
    (pd.date_range("2019-01-31", periods=30, freq="ME"), "%d/%m/%y"),
    (pd.period_range("1871", periods=30, freq="Y"), "%Y"),
]


@pytest.mark.parametrize(("dates", "form"), FORMS, ids=[form for _, form in FORMS])
def test_typed_dates_are_read_in_any_order(dates, form):
    shuffled = dates[np.random.default_rng(0).permutation(len(dates))]
    assert list(as_index(shuffled.strftime(form), "y")) == list(shuffled)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1st Sept 2020", "22nd of October 2020", "3 May 2021"], ["2020-09-01", "2020-10-22", "2021-05-03"]),
        (["2020H1", "2020H2"], ["2020-01-01", "2020-07-01"]),
        (["13/1/2020", "13/1/2020 6:00", "13/1/2020 24:00"], ["2020-01-13", "2020-01-13 06:00", "2020-01-14"]),
        (["2020-01-13 10:00+02:00", "2020-01-13T11:00+0200"], ["2020-01-13 08:00Z", "2020-01-13 09:00Z"]),
        (["2020-01-13 10:00:00 UTC", "2020-01-13T11:00:00Z"], ["2020-01-13 10:00Z", "2020-01-13 11:00Z"]),
    ],
)
def test_labels_may_differ_in_detail(labels, expected):
    assert list(as_index(labels, "y")) == [pd.Timestamp(label) for label in expected]


@pytest.mark.parametrize(("form", "order"), [("%d/%m/%Y", "day"), ("%m/%d/%Y", "month"), ("%d/%m/%y", "day")])
def test_of_two_readings_the_even_one_is_taken_with_a_warning(form, order):
    with pytest.warns(UserWarning, match=f"read as {order}-first") as caught:
        result = sts.forecast(pd.Series(np.arange(36.0), MONTHS.strftime(form)), 1)
    assert result.mean.index[0] == pd.Timestamp("2022-01-01") and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (MONTHS[:12].strftime("%d/%m/%Y"), "day-first or month-first, such as '01/02/2019'"),
        (pd.date_range("2001-07-01", periods=20, freq="YS-JUL").strftime("%d/%m/%Y"), "day-first or month-first"),
        (DAYS[:31].strftime("%y/%m/%d"), "year-first or year-last"),
        (["2020-01-30", "2020-02-30", "2020-03-30"], "cannot be read.*'2020-02-30'"),
        (["2020-W52", "2021-W53", "2022-W01"], "cannot be read.*'2021-W53'"),
        (["Q1 2010", "Q5 2010", "Q2 2010"], "cannot be read.*'Q5 2010'"),
        (["2020-01-01 10:00 CST", "2020-01-01 11:00 CST"], "cannot be read"),
        (pd.date_range("2020-10-01", periods=70).strftime("%d-%b"), "days without a year, such as '01-Oct'"),
        (QUARTERS.strftime("%Y:%q"), "months, quarters or half years"),
        (["2001/02", "2002/03", "2003/04"], "spans of two years"),
        (["north", "south"], "cannot be read.*'north'"),
    ],
)
def test_what_stays_in_doubt_is_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        as_index(labels, "y")


CODED = {
    "years and months": (MONTHS.strftime("%Y%m").astype(int), MONTHS),
    "years and weeks": (WEEKS.strftime("%G%V").astype(int), WEEKS),
    "years and quarters": (QUARTERS.strftime("%Y%q").astype(int), QUARTERS.to_timestamp()),
    "years and days": (DAYS.strftime("%Y%j").astype(int), DAYS),
    "years, months and days": (DAYS.strftime("%Y%m%d").astype(float), DAYS),
    "days and hours": (HOURS.strftime("%Y%m%d%H").astype(int), HOURS),
    "years and months, such as 2021.12": (MONTHS.strftime("%Y.%m").astype(float), MONTHS),
    "months and years": (MONTHS.strftime("%m.%Y").astype(float), MONTHS),
    "a spreadsheet's dates": ((MONTHS - pd.Timestamp("1899-12-30")).days, MONTHS),
    "years and quarters, such as 2003.1": (QUARTERS.strftime("%Y.%q").astype(float), QUARTERS.to_timestamp()),
    "months and years, such as 122021": (MONTHS.strftime("%m%Y").astype(int), MONTHS),
    "years and months, such as 2112": (MONTHS.strftime("%y%m").astype(int), MONTHS),
    "years, months and days, such as 200805": (DAYS.strftime("%y%m%d").astype(int), DAYS),
    "days, months and years": (DAYS.strftime("%d%m%Y").astype(int), DAYS),
    "days and times": (HOURS.strftime("%Y%m%d%H%M").astype(int), HOURS),
    "Unix times": (pd.Index(HOURS.as_unit("ms").asi8), HOURS),
}


@pytest.mark.parametrize("meaning", CODED)
def test_coded_dates_get_a_warning_whose_remedy_works(meaning):
    numbers, dates = CODED[meaning]
    with pytest.warns(UserWarning, match=f"look like {meaning}") as caught:
        warn_if_coded(numbers, "y")
    remedy = str(caught[0].message).partition("convert them with ")[2].removesuffix(".")
    assert list(eval(remedy, {"pandas": pd, "numbers": numbers})) == list(dates)


@pytest.mark.parametrize(
    "numbers",
    [
        np.arange(100_000),
        np.arange(1900, 2020),
        np.r_[1901:1913, 1950:2020],
        2015 + np.arange(60) / 12,
        58_000 + np.arange(50) ** 1.1,
    ],
)
def test_plain_numbers_get_none(numbers):
    warn_if_coded(pd.Index(numbers), "y")


def test_each_function_warns_of_coded_dates():
    frame = pd.DataFrame({"unique_id": "a", "ds": CODED["years and months"][0], "y": np.arange(36.0)})
    for call in (sts.forecast, sts.forecast_many, lambda y, horizon: sts.backtest(y, horizon, windows=1)):
        with pytest.warns(UserWarning, match="look like years and months, such as 202112"):
            call(frame, 1)


@pytest.mark.parametrize("zone", ["Europe/Madrid", "America/Toronto", "Australia/Melbourne"])
def test_days_written_with_the_offsets_of_summer_and_winter_keep_their_clock(zone):
    days = pd.date_range("2024-01-01", periods=400, freq="B", tz=zone)
    problem = pose(pd.Series(1.0, days[:200].astype(str)), 200)
    assert problem.step == "1 business day" and list(problem.labels) == list(days)
