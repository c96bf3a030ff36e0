"""Every kernel, with inputs that suit it and its independent references."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import torch
from gpytorch import kernels as stock
from linear_operator import to_dense

import gpytorch_sts as sts
from tests import references as ref

IRREGULAR = np.array([0.3, 0.8, 1.0, 2.0, 2.0, 2.7, 4.0, 5.5, 5.6, 9.0, 16.25])
GRID = np.array([0.0, 1, 2, 2, 3, 5, 6, 9, 10, 11, 24])
LONG = np.array([0.0, 1, 2, 3, 300, 301, 303, 1500, 1501])
UNIT = np.arange(1.0, 10)
KNOTS = [0.5, 0.8, 3.1, 3.2, 5.5, 7.0]
LINE = {"initial_level_variance": 1.3, "initial_slope_variance": 0.4}
SMOOTH = {**LINE, "slope_variance": 0.2}
LOCAL = {**SMOOTH, "level_variance": 0.7}
START = np.diag([1.3, 0.4])


class Case(NamedTuple):
    kernel: Callable
    times: np.ndarray
    state_equation: Callable
    """From times to the covariance."""
    paper: Callable | None = None
    regressors: int = 0

    @property
    def x(self):
        return torch.tensor(np.c_[self.times, regressors(self.times)[:, : self.regressors]])


def regressors(times):
    return np.random.default_rng(0).normal(size=(len(times), 2))


def level(t, origin=0.0):
    return ref.recursion(t, ref.sde(0, 0.7), 1.3, 1, origin)


def trend(t, level=0.7, slope=0.2, damping=1.0, origin=0.0):
    return ref.recursion(t, ref.sde([[0, 1], [0, np.log(damping)]], np.diag([level, slope])), START, [1, 0], origin)


def clocked(t, marks, level=0.7, damping=1.0, origin=0.0):
    return ref.recursion(t, ref.clocked_trend(marks, level, 0.2, damping, origin), START, [1, 0], origin)


def cycle(t, period, damping=1.0, initial=1.1, variance=0.3):
    omega, decay = 2 * np.pi / period, np.log(damping)
    return ref.recursion(
        t, ref.sde([[decay, omega], [-omega, decay]], variance * np.eye(2)), initial * np.eye(2), [1, 0], 0
    )


def dummy(t, period, step):
    a, q = np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)]), np.diag([0.3] + [0] * (period - 2))
    steps = ref.with_jumps(ref.sde(0 * a, 0 * q), step * np.arange(1, 60), lambda k: (a, q))
    return ref.recursion(t, steps, 1.1 * np.eye(period - 1), np.eye(period - 1)[0], 0)


def damped_cosine(t, variance, decay, period, phase):
    """As the CARMA(2, 1) process with the same spectrum."""
    omega, a, b = 2 * np.pi / period, variance * np.cos(phase), variance * np.sin(phase)
    square = decay**2 + omega**2
    low, high = 2 * (a * decay + b * omega) * square, 2 * (a * decay - b * omega)
    return ref.carma(t, [2 * decay, square], [np.sqrt(high / low)], low)


def inner(t):
    return regressors(t) @ regressors(t).T


def stock_case(make, times=IRREGULAR, **kwargs):
    """A tree with stock kernels, against GPyTorch's own arithmetic."""

    def dense(t):
        x = case.x
        with torch.no_grad():  # pair by pair, because the stock distance matrix loses half its digits near zero
            pairs = x.repeat_interleave(len(x), 0), x.repeat(len(x), 1)
            return to_dense(make()(*pairs, diag=True)).view(len(x), -1).numpy()

    case = Case(lambda: sts.as_state_space(make(), tolerance=1e-12), times, dense, **kwargs)
    return case


def matern(nu, **kwargs):
    return stock.MaternKernel(nu, **kwargs).initialize(lengthscale=1.7)


def periodic():
    return stock.PeriodicKernel().initialize(lengthscale=1.9, period_length=2.3)


def local_level(**kwargs):
    return sts.LocalLevelKernel(initial_variance=1.3, level_variance=0.7, **kwargs)


def a_cycle(**kwargs):
    return sts.CycleKernel(period=3.7, initial_variance=1.1, cycle_variance=0.3, **kwargs)


def exponential():
    return sts.ExponentialKernel(variance=1.5, decay=0.4)


def arma_case(ar, ma, times=GRID, step=1.0):
    return Case(
        lambda: sts.ARMAKernel(ar=ar, ma=ma, variance=0.8, step=step), times, lambda t: ref.arma(t, ar, ma, 0.8, step)
    )


def carma_case(ar, ma, times=IRREGULAR):
    return Case(lambda: sts.CARMAKernel(ar=ar, ma=ma, variance=0.8), times, lambda t: ref.carma(t, ar, ma, 0.8))


STEPS = np.arange(1.0, 40)
CASES = {
    "level": Case(local_level, IRREGULAR, level, lambda t: ref.paper_trend(t, 1.3, 0, 0.7, 0)),
    "level-origin": Case(lambda: local_level(origin=-2.5), IRREGULAR - 1, lambda t: level(t, -2.5)),
    "line": Case(
        lambda: sts.LinearTrendKernel(**LINE),
        IRREGULAR,
        lambda t: trend(t, 0, 0),
        lambda t: ref.paper_trend(t, 1.3, 0.4, 0, 0),
    ),
    "local": Case(lambda: sts.LocalLinearTrendKernel(**LOCAL), IRREGULAR, trend),
    "local-step": Case(
        lambda: sts.LocalLinearTrendKernel(**LOCAL, step=1),
        UNIT,
        lambda t: clocked(t, STEPS),
        lambda t: ref.paper_trend(t, 1.3, 0.4, 0.7, 0.2),
    ),
    "local-off-step": Case(
        lambda: sts.LocalLinearTrendKernel(**LOCAL, step=0.5, origin=-1),
        IRREGULAR,
        lambda t: clocked(t, STEPS / 2 - 1, origin=-1),
    ),
    "local-knots": Case(
        lambda: sts.LocalLinearTrendKernel(**LOCAL, knots=IRREGULAR),
        IRREGULAR,
        lambda t: clocked(t, t),
        lambda t: ref.paper_trend(t, 1.3, 0.4, 0.7, 0.2),
    ),
    "local-off-knots": Case(
        lambda: sts.LocalLinearTrendKernel(**LOCAL, knots=KNOTS), IRREGULAR, lambda t: clocked(t, KNOTS)
    ),
    "smooth": Case(lambda: sts.SmoothTrendKernel(**SMOOTH), IRREGULAR, lambda t: trend(t, level=0)),
    "smooth-step": Case(lambda: sts.SmoothTrendKernel(**SMOOTH, step=1), GRID, lambda t: clocked(t, STEPS, level=0)),
    "damped": Case(lambda: sts.DampedTrendKernel(**LOCAL, damping=0.8), IRREGULAR, lambda t: trend(t, damping=0.8)),
    "damped-barely": Case(
        lambda: sts.DampedTrendKernel(**LOCAL, damping=1 - 1e-7), IRREGULAR, lambda t: trend(t, damping=1 - 1e-7)
    ),
    "damped-step": Case(
        lambda: sts.DampedTrendKernel(**LOCAL, damping=0.8, step=1),
        UNIT,
        lambda t: clocked(t, STEPS, damping=0.8),
        lambda t: ref.paper_trend(t, 1.3, 0.4, 0.7, 0.2, 0.8),
    ),
    "damped-off-step": Case(
        lambda: sts.DampedTrendKernel(**LOCAL, damping=0.8, step=0.5),
        IRREGULAR,
        lambda t: clocked(t, STEPS / 2, damping=0.8),
    ),
    "damped-knots": Case(
        lambda: sts.DampedTrendKernel(**LOCAL, damping=0.8, knots=KNOTS),
        IRREGULAR,
        lambda t: clocked(t, KNOTS, damping=0.8),
    ),
    "cycle": Case(a_cycle, IRREGULAR, lambda t: cycle(t, 3.7), lambda t: ref.paper_cycle(t, 3.7, 1.1, 0.3)),
    "cycle-damped": Case(lambda: a_cycle(damping=0.85), IRREGULAR, lambda t: cycle(t, 3.7, 0.85)),
    "seasonal": Case(
        lambda: sts.SeasonalKernel(4, initial_variance=1.1, seasonal_variance=0.3),
        LONG,
        lambda t: cycle(t, 4) + cycle(t, 2),
        lambda t: sum(ref.paper_cycle(t, p, 1.1, 0.3) for p in (4, 2)),
    ),
    "seasonal-real": Case(
        lambda: sts.SeasonalKernel(7.3, 2, initial_variance=1.1, seasonal_variance=0.3),
        IRREGULAR,
        lambda t: cycle(t, 7.3) + cycle(t, 3.65),
    ),
    "dummy": Case(
        lambda: sts.DummySeasonalKernel(5, initial_variance=1.1, seasonal_variance=0.3), GRID, lambda t: dummy(t, 5, 1)
    ),
    "dummy-off-step": Case(
        lambda: sts.DummySeasonalKernel(2, step=0.5, initial_variance=1.1, seasonal_variance=0.3),
        IRREGULAR,
        lambda t: dummy(t, 2, 0.5),
    ),
    "regression": Case(
        lambda: sts.RegressionKernel(coefficient_variance=0.6, active_dims=[1, 2]),
        IRREGULAR,
        lambda t: ref.recursion(t, ref.sde(0, 0), 0.6, 1, 0) * inner(t),
        lambda t: 0.6 * inner(t),
        2,
    ),
    "dynamic-regression": Case(
        lambda: sts.DynamicRegressionKernel(coefficient_variance=1.3, drift_variance=0.7),
        IRREGULAR,
        lambda t: level(t) * inner(t),
        None,
        2,
    ),
    "ar": arma_case([0.5, -0.3], []),
    "ma": arma_case([], [0.4]),
    "arma-more-ma": arma_case([0.6], [0.4, -0.2, 0.1], GRID / 4 + 0.1, 0.25),
    "arma-long-gaps": arma_case([1.2, -0.21], [0.3], LONG),
    "carma-1-0": carma_case([0.7], []),
    "carma-3-2": carma_case([1.5, 4.0, 2.0], [0.9, 0.3]),
    "carma-repeated": carma_case([3.0, 3.0, 1.0], [0.5]),
    "carma-nearly-repeated": carma_case([2.0, 1 - 1e-12], []),
    "carma-long-gaps": carma_case([0.02, 1.0], [0.5], LONG),
    "exponential": Case(exponential, LONG, lambda t: ref.stationary(t, -0.4, 1.2, 1)),
    "damped-cosine": Case(
        lambda: sts.DampedCosineKernel(variance=1.5, decay=0.6, period=4, phase=-0.3),
        IRREGULAR,
        lambda t: damped_cosine(t, 1.5, 0.6, 4, -0.3),
    ),
    "sum": Case(
        lambda: (
            sts.LocalLinearTrendKernel(**LOCAL)
            + a_cycle()
            + sts.RegressionKernel(coefficient_variance=0.6, active_dims=[1, 2])
        ),
        IRREGULAR,
        lambda t: trend(t) + cycle(t, 3.7) + 0.6 * inner(t),
        None,
        2,
    ),
    "product": Case(
        lambda: sts.LocalLinearTrendKernel(**LOCAL, step=1) * a_cycle(),
        GRID,
        lambda t: clocked(t, STEPS) * cycle(t, 3.7),
    ),
    "product-of-sums": Case(
        lambda: (local_level(origin=-1) + exponential()) * exponential() * a_cycle(damping=0.85),
        IRREGULAR,
        lambda t: (
            (level(t, -1) + ref.stationary(t, -0.4, 1.2, 1)) * ref.stationary(t, -0.4, 1.2, 1) * cycle(t, 3.7, 0.85)
        ),
    ),
    "product-regression": Case(
        lambda: exponential() * sts.RegressionKernel(coefficient_variance=0.6, active_dims=[1, 2]),
        IRREGULAR,
        lambda t: ref.stationary(t, -0.4, 1.2, 1) * 0.6 * inner(t),
        None,
        2,
    ),
    **{f"matern-{nu}": stock_case(lambda nu=nu: stock.ScaleKernel(matern(nu))) for nu in (0.5, 1.5, 2.5)},
    "periodic": stock_case(periodic),
    "quasi-periodic": stock_case(lambda: stock.ScaleKernel(periodic() * matern(1.5))),
    "stock-tree": stock_case(
        lambda: (
            stock.ScaleKernel(stock.CosineKernel(active_dims=[0]) + stock.ConstantKernel())
            * matern(0.5, active_dims=[0])
            + stock.LinearKernel(ard_num_dims=3)
            + stock.ScaleKernel(local_level(active_dims=[0]))
        ),
        regressors=2,
    ),
}

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_engine = pytest.mark.usefixtures("engine")
