"""`forecast_many` with regressors and options, on the frames of pandas, polars and Dask."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpytorch_sts as sts
from gpytorch_sts.forecasting import many

NAMES = ["price", "sky"]


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def shops():
    """The past and the future of three shops with histories of different lengths, in shuffled rows."""
    rng = np.random.default_rng(0)
    frames = []
    for name, count in {"c": 22, "a": 18, "b": 20}.items():
        frame = pd.DataFrame({"unique_id": name, "ds": pd.date_range(end="2024-12-01", periods=count, freq="QS")})
        frame["price"] = rng.normal(size=count)
        frame["sky"] = rng.choice(["sun", "rain"], count)
        frames.append(frame.assign(y=100 - 5 * frame["price"] - 9 * (frame["sky"] == "rain") + rng.normal(size=count)))
    frame = pd.concat(frames).sample(frac=1, random_state=0).reset_index(drop=True)
    return frame[frame["ds"] < "2024-07"], frame[frame["ds"] >= "2024-07"].drop(columns="y")


def in_order(frame):
    return frame.astype({"unique_id": str}).sort_values(["unique_id", "ds"], ignore_index=True)


OPTIONS = {
    "regressors": {"regressors": NAMES},
    "levels and bounds": {"level": [80, 95], "bounds": (0, 200)},
    "holidays and a distribution": {"holidays": "ES", "distribution": "gamma", "season_length": 1},
    "a kernel": {"kernel": sts.LocalLevelKernel(), "transform": "log"},
}


@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_each_option_acts_as_it_does_in_forecast(options, monkeypatch):
    past, future = shops()
    future = future if "regressors" in options else None
    monkeypatch.setattr(many, "_SERIES_A_TASK", 2)
    result = sts.forecast_many(past, 2, future=future, **options)
    assert list(result["unique_id"].unique()) == list(past["unique_id"].unique()) and result["error"].isna().all()
    for name, rows in result.groupby("unique_id"):
        ahead = None if future is None else future[future["unique_id"] == name]
        alone = sts.forecast(past[past["unique_id"] == name], 2, future_regressors=ahead, **options).to_frame()
        assert list(rows) == ["unique_id", "ds", *alone, "error"] and list(rows["ds"]) == list(alone.index)
        np.testing.assert_allclose(rows[list(alone)], alone, rtol=1e-8)


def test_a_series_without_future_regressors_fails_alone_unless_they_are_shared():
    past, future = shops()
    future = future[future["unique_id"] == "a"]
    result = in_order(sts.forecast_many(past, 2, regressors=NAMES, future=future))
    assert result["error"].fillna("").str.contains("future has no rows").tolist() == [False] * 2 + [True] * 4
    shared = in_order(sts.forecast_many(past, 2, regressors=NAMES, future=future.drop(columns="unique_id")))
    assert shared["error"].isna().all()
    np.testing.assert_allclose(shared["mean"][:2], result["mean"][:2], rtol=1e-8)


def test_one_warning_names_the_series_whose_last_value_is_far_off():
    frame = pd.DataFrame({"unique_id": np.repeat(["a", "b", "c"], 40), "ds": np.tile(np.arange(40), 3)})
    frame["y"] = np.random.default_rng(0).normal(100, 1, 120)
    frame.loc[[39, 119], "y"] = 10
    with pytest.warns(UserWarning, match="for the series a, c. That for a is") as caught:
        sts.forecast_many(frame, 1)
    assert [warning.filename for warning in caught] == [__file__]


def test_one_series_needs_no_name():
    past = shops()[0].query("unique_id == 'a'")[["ds", "y"]]
    np.testing.assert_allclose(sts.forecast_many(past, 3)["mean"], sts.forecast(past, 3).mean, rtol=1e-8)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("column named 'unique_id'", {"frame": shops()[0].rename(columns={"unique_id": "shop"})}),
        ("future is missing", {"regressors": NAMES}),
        ("future needs regressors", {"future": shops()[1]}),
        ("future needs exactly one column named 'sky'", {"regressors": NAMES, "future": shops()[1][["ds", "price"]]}),
        ("list of names", {"regressors": shops()[0][NAMES]}),
        ("y cannot be a regressor", {"regressors": ["y"]}),
        ("transform='root' is not known", {"transform": "root"}),
    ],
)
def test_a_mistake_that_concerns_every_series_is_refused(message, arguments):
    with pytest.raises((ValueError, TypeError), match=message):
        sts.forecast_many(**{"frame": shops()[0], "horizon": 2, **arguments})


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("us", "Asia/Tokyo")], ids=["dates", "zone"])
def test_polars_gives_polars(dtype):
    def in_polars(frame):
        frame = pl.DataFrame({name: column.tolist() for name, column in frame.items()})
        return frame.cast({"ds": dtype, "unique_id": pl.Categorical})

    past, future = shops()
    found = sts.forecast_many(in_polars(past), 2, regressors=NAMES, future=in_polars(future))
    assert [found.schema[name] for name in ("unique_id", "ds", "error")] == [pl.Categorical, dtype, pl.String]
    assert set(found["ds"]) == set(in_polars(future)["ds"]) and found["error"].null_count() == 6
    np.testing.assert_allclose(found["mean"], sts.forecast_many(past, 2, regressors=NAMES, future=future)["mean"])


@pytest.mark.parametrize("kind", ["pandas", "dask", "shared"])
def test_dask_takes_regressors(kind):
    past, future = shops()
    if kind == "shared":
        future = future[future["unique_id"] == "a"].drop(columns="unique_id")
    given = dd.from_pandas(future, npartitions=2) if kind == "dask" else future
    lazy = dd.from_pandas(past, npartitions=3).astype({"unique_id": "category"})
    found = in_order(sts.forecast_many(lazy, 2, regressors=NAMES, future=given).compute())
    expected = in_order(sts.forecast_many(past, 2, regressors=NAMES, future=future))
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-8, equal_nan=False)


TIMES = {
    "dates": lambda ds: ds,
    "text": lambda ds: ds.astype(str),
    "text quarters": lambda ds: ds.dt.to_period("Q").astype(str),
    "text with an offset": lambda ds: ds.dt.tz_localize("Asia/Tokyo").astype(str),
    "categories": lambda ds: ds.astype("category"),
    "arrow dates": lambda ds: ds.astype("date32[pyarrow]"),
    "periods": lambda ds: ds.dt.to_period("Q"),
    "small integers": lambda ds: (4 * ds.dt.year + ds.dt.quarter).astype("int16"),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_every_partition_has_the_dtypes_that_dask_declares(times):
    past = in_order(shops()[0])
    past.loc[past["unique_id"] == "c", "y"] = np.nan
    lazy = dd.from_pandas(past.assign(ds=times(past["ds"])), npartitions=4)
    result = sts.forecast_many(lazy[lazy["unique_id"] != "a"], 1)  # its first partition is empty
    partitions = dask.compute(*result.to_delayed())
    assert all(partition.dtypes.equals(result.dtypes) for partition in partitions)
    table = in_order(pd.concat(partitions))
    assert table["error"].isna().tolist() == [True, False] and table["ds"].notna().all()


def test_progress_counts_series_and_stays_out_of_a_log_unless_it_is_asked_for(capsys):
    sts.forecast_many(shops()[0], 1)
    assert capsys.readouterr().err == ""
    sts.forecast_many(shops()[0], 1, progress=True)
    assert "3/3" in capsys.readouterr().err
