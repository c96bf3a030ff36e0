"""What the plots show of a long series, and where they put it on axes that pandas has set up."""

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from gpytorch_sts.forecasting import plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOURS = pd.date_range("2024-01-01", periods=24 * 100 + 5, freq="h")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def counting(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def table_of(mean):
    return pd.DataFrame({"mean": mean, "lower": mean - 1, "upper": mean + 1})


@pytest.mark.parametrize(
    ("horizon", "asked", "shown"), [(24, None, 150), (168, None, 505), (24, 7, 7), (24, "all", 2000)]
)
def test_the_recent_history_stands_beside_the_forecast(horizon, asked, shown):
    y = counting(HOURS)
    ax = plots.forecast(y[:2000], table_of(y[2000 : 2000 + horizon]), 95, None, asked)
    assert ax.lines[0].get_ydata().tolist() == list(range(2000 - shown, 2000))


def test_each_level_has_a_band():
    y = counting(pd.RangeIndex(20))
    table = table_of(y[15:]).assign(lower_50=-1, upper_50=1, lower_99=-9, upper_99=9)
    ax = plots.forecast(y[:15], table, (50, 99), None)
    bands = {band.get_label(): band.get_paths()[0].vertices[:, 1].max() for band in ax.collections}
    assert bands == {"99% interval": 9, "50% interval": 1}


ON_PANDAS_AXES = {
    "months": pd.date_range("2010", periods=72, freq="MS"),
    "business days": pd.date_range("2010", periods=72, freq="B"),
    "hours in a zone": HOURS[:72].tz_localize("Asia/Tokyo"),
    "hours in a zone, with a gap": HOURS[:73].tz_localize("Asia/Tokyo").delete(5),
    "days with a gap": pd.date_range("2010", periods=73).delete(5),
    "quarters": pd.period_range("2010", periods=72, freq="Q"),
    "durations": pd.timedelta_range(0, periods=72, freq="h"),
}


@pytest.mark.parametrize("index", ON_PANDAS_AXES.values(), ids=ON_PANDAS_AXES)
def test_a_forecast_lies_where_pandas_would_draw_it_and_is_in_view(index):
    y = counting(index)
    expected = y.plot().lines[0].get_xydata()
    ax = y[:60].plot(ax=plt.subplots()[1])
    plots.forecast(y[:60], table_of(y[60:]), 95, ax)
    np.testing.assert_allclose(np.concatenate([line.get_xydata() for line in ax.lines[1:]]), expected, rtol=1e-12)
    assert ax.get_xlim()[1] >= expected[-1, 0]


def test_a_season_shows_one_cycle_from_its_start():
    panels = dict.fromkeys(["trend", "day", "week", "other"], table_of(counting(HOURS)))
    axes = plots.components(panels, HOURS[-25:-24], "none", None, {"day": 24, "week": 168, "other": 50})
    assert [len(ax.lines[0].get_xdata()) for ax in axes] == [len(HOURS), 24, 168, 50]
    starts = [matplotlib.dates.num2date(ax.lines[0].get_xydata()[0, 0]) for ax in axes[1:3]]
    assert [f"{start:%a %H:%M}" for start in starts] == ["Mon 00:00", "Mon 00:00"]


def test_no_line_runs_through_closed_hours():
    y = counting(HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)][:40])
    ax = plots.forecast(y[:24], table_of(y[24:]), 95, None)
    assert [np.flatnonzero(np.isnan(line.get_ydata())).tolist() for line in ax.lines] == [[8, 17], [8]]
