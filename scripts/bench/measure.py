"""Time, peak memory, and the stock model that is timed."""

import ctypes
import gc
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch

_TURNS = 3
_TIMED_ONCE = 3.0
"""Seconds. A call that takes longer varies little, and is not repeated."""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak above what the process held before. NaN except on Linux."""

    def __str__(self) -> str:
        duration = f"{self.seconds:,.1f} s" if self.seconds >= 1 else f"{self.seconds * 1e3:.3g} ms"
        return duration if np.isnan(self.megabytes) else f"{duration}, {self.megabytes:,.0f} MB"


class Race(NamedTuple):
    """Functions that do the same work and return the same numbers."""

    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    tolerance: float = 1e-6


def _status(field: str) -> float:
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1000


def once(function: Callable[[], Any]) -> tuple[Any, Cost]:
    """The result and the cost of one call."""
    gc.collect()
    linux = sys.platform == "linux"
    before = np.nan
    if linux:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status("VmRSS")
    start = time.perf_counter()
    result = function()
    return result, Cost(time.perf_counter() - start, _status("VmHWM") - before if linux else np.nan)


def costs(*functions: Callable[[], Any], seconds: float = 1.0) -> list[Cost]:
    """Median times of warm functions. They take turns, so that a change in the machine's speed hits all alike."""
    first = [once(function)[1] for function in functions]
    times = [[cost.seconds] for cost in first]
    for _ in range(_TURNS):
        for function, cost, of_function in zip(functions, first, times, strict=True):
            repeats = max(1, round(seconds / _TURNS / cost.seconds)) if cost.seconds < _TIMED_ONCE else 0
            for _ in range(repeats):
                start = time.perf_counter()
                function()
                of_function.append(time.perf_counter() - start)
    return [Cost(statistics.median(seconds), cost.megabytes) for seconds, cost in zip(times, first, strict=True)]


def report(work: str, ours: Cost, peer: str, theirs: Cost) -> None:
    print(f"| {work} | {peer} | {ours} | {theirs} | {theirs.seconds / ours.seconds:,.1f}× |", flush=True)


def run(work: str, race: Race) -> None:
    """Check that the answers agree, which also warms everything up, and then time them."""
    answer = np.asarray(race.ours())
    for name, peer in race.peers.items():
        np.testing.assert_allclose(answer, peer(), rtol=race.tolerance, atol=race.tolerance, err_msg=name)
    ours, *others = costs(race.ours, *race.peers.values())
    for name, theirs in zip(race.peers, others, strict=True):
        report(work, ours, name, theirs)


class StockGP(gpytorch.models.ExactGP):
    """What a GPyTorch user writes, with unit noise."""

    def __init__(self, times: np.ndarray, values: np.ndarray, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(torch.tensor(times), torch.tensor(values), gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood.noise = 1.0
        self.mean_module, self.covar_module = gpytorch.means.ZeroMean(), kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def stepper(model: StockGP, backward: bool = True) -> Callable[[], float]:
    """A function that runs GPyTorch's own loss, and ``backward()`` if asked, and returns the log-likelihood."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    (x,) = model.train_inputs
    y = model.train_targets

    def step() -> float:
        with torch.set_grad_enabled(backward):
            loss = -mll(model(x), y)
        if backward:
            model.zero_grad()
            loss.backward()
        return -loss.item() * len(y)

    return step
