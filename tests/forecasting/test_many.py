import time
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import gpytorch_sts as sts
from gpytorch_sts.forecasting import many


def long_frame(count):
    """Series of unequal length and frequency in shuffled rows, the second of them empty."""
    rng, frames = np.random.default_rng(0), []
    for k in range(count):
        ds = pd.date_range("2015", periods=12 + k % 9, freq=["QS", "YE"][k % 2])
        y = np.nan if k == 1 else 20 + rng.normal(size=len(ds)).cumsum()
        frames.append(pd.DataFrame({"unique_id": f"series {k}", "ds": ds, "y": y}))
    return pd.concat(frames).sample(frac=1, random_state=0)


def assert_same(a, b):
    a, b = (frame.astype({"unique_id": str}).sort_values(["unique_id", "ds"], ignore_index=True) for frame in (a, b))
    pd.testing.assert_frame_equal(a, b, check_exact=True)


def test_each_series_gets_its_own_forecast_or_its_reason():
    frame = long_frame(4)
    result = sts.forecast_many(frame, 3, level=80)
    assert list(result) == ["unique_id", "ds", "mean", "lower", "upper", "error"] and len(result) == 12
    for name, rows in result.set_index("ds").groupby("unique_id"):
        if name == "series 1":
            assert rows["error"].str.contains("only missing values").all() and rows["mean"].isna().all()
        else:
            alone = sts.forecast(frame[frame.unique_id == name].set_index("ds").y, 3, level=80).to_frame()
            assert rows["error"].isna().all() and rows.index.equals(alone.index)
            np.testing.assert_array_equal(rows[list(alone)], alone)


@pytest.mark.parametrize("kind", ["text", "period", "zone", "integer"])
def test_other_column_types(kind):
    frame = long_frame(3).query("unique_id != 'series 1'").assign(y=lambda f: f.y.round())
    ds = frame.ds.dt
    ds = {"text": frame.ds.astype(str), "period": ds.to_period("Q"), "zone": ds.tz_localize("Asia/Tokyo")}.get(
        kind, 4 * ds.year + ds.quarter
    )
    other = frame.assign(ds=ds, y=frame.y.astype("Int64"), unique_id=frame.unique_id.astype("category"))
    np.testing.assert_array_equal(*(sts.forecast_many(f, 2, season_length=4)["mean"] for f in (frame, other)))


def test_rows_without_a_date_or_a_name_spoil_only_their_own_series():
    frame = long_frame(3).reset_index(drop=True)
    bad = pd.DataFrame({"unique_id": ["undated", None], "ds": [pd.NaT, frame.ds[0]], "y": 1.0})
    result = sts.forecast_many(pd.concat([bad, frame]), 2)
    assert "missing times" in result.error[0] and "unique_id is missing" in result.error[1]
    assert_same(result[2:], sts.forecast_many(frame, 2))
    assert sts.forecast_many(frame[:0], 2).empty


def test_text_dates_give_dates_however_the_work_is_split(monkeypatch):
    lone = pd.DataFrame({"unique_id": ["lone"], "ds": ["2020-01-01"], "y": 1.0})
    frame = pd.concat([long_frame(1).astype({"ds": str}), lone])
    monkeypatch.setattr(many, "_SERIES_A_TASK", 1)
    lazy = sts.forecast_many(dd.from_pandas(frame.reset_index(), npartitions=2), 2)
    assert sts.forecast_many(frame, 2).ds.dtype.kind == lazy.ds.dtype.kind == lazy.compute().ds.dtype.kind == "M"


def test_a_frame_that_cannot_be_read_is_refused():
    with pytest.raises(ValueError, match="'ds'"):
        sts.forecast_many(long_frame(1).rename(columns={"ds": "date"}), 2)
    with pytest.raises(TypeError, match="y of frame holds text"):
        sts.forecast_many(long_frame(1).astype({"y": str}), 2)


def test_processes_and_a_cluster_that_loses_a_worker_give_the_results_of_one_process(monkeypatch):
    frame = long_frame(48)
    expected = sts.forecast_many(frame, 3)
    monkeypatch.setattr(many, "_SERIES_A_TASK", 4)
    monkeypatch.setattr(many, "_WORTH_PROCESSES", 0)
    with mock.patch("torch.get_num_threads", return_value=2):
        assert_same(sts.forecast_many(frame, 3), expected)

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        lazy = sts.forecast_many(dd.from_pandas(frame, npartitions=4), 3, client=client)
        assert isinstance(lazy, dd.DataFrame)
        assert_same(lazy.compute(), expected)

        spread, waiting = many._spread, []

        def stopping_a_worker(*arguments):
            for k, result in enumerate(spread(*arguments)):
                if k == 0:
                    waiting.append(sum(map(len, client.processing().values())))
                    cluster.sync(cluster.workers[0].process.process.terminate)
                    time.sleep(0.2)
                yield result

        monkeypatch.setattr(many, "_spread", stopping_a_worker)
        assert_same(sts.forecast_many(frame, 3, client=client), expected)
        assert waiting[0] > 0
