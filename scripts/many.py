"""Time `forecast_many` on simulated monthly series, on a local Dask cluster. Needs the `dask` extra."""

import argparse
import time

import numpy as np
import pandas as pd
from distributed import Client

import gpytorch_sts as sts


def simulate(count: int, length: int) -> pd.DataFrame:
    """Series whose logs are a random walk with drift, a yearly wave and noise."""
    rng = np.random.default_rng(0)
    amplitudes = rng.uniform(0, 0.3, (count, 1))
    phases = rng.uniform(0, 6, (count, 1))
    seasons = amplitudes * np.sin(np.pi * np.arange(length) / 6 + phases)
    walks = rng.normal(0.002, 0.03, (count, length)).cumsum(1)
    y = np.exp(4 + walks + seasons + rng.normal(0, 0.05, (count, length)))
    ds = np.tile(pd.date_range("2018", periods=length, freq="MS"), count)
    return pd.DataFrame({"unique_id": np.repeat(np.arange(count), length), "ds": ds, "y": y.ravel()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--length", type=int, default=60)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    frame = simulate(arguments.series, arguments.length)
    with Client(n_workers=arguments.workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        start = time.perf_counter()
        result = sts.forecast_many(frame, 12, client=client)
        seconds = time.perf_counter() - start
    failures = result.dropna(subset="error")["unique_id"].nunique()
    print(f"{seconds:.0f} s; {failures} series failed")


if __name__ == "__main__":
    main()
