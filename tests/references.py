"""Covariances worked out without the package: from the state equation, and from the paper's matrix formulas."""

import itertools

import numpy as np
import scipy.linalg
from statsmodels.tsa.arima_process import arma_acovf


def sde(drift, diffusion):
    """Exact steps of dz = drift z dt + noise, by Van Loan's method on a short step, then doubling."""
    drift, diffusion = np.atleast_2d(drift).astype(float), np.atleast_2d(diffusion).astype(float)

    def step(start, end):
        d, halvings = len(drift), int(np.ceil(np.log2(1 + (end - start) * np.abs(drift).sum())))
        both = scipy.linalg.expm(np.block([[-drift, diffusion], [0 * drift, drift.T]]) * (end - start) / 2**halvings)
        a = both[d:, d:].T
        q = a @ both[:d, d:]
        for _ in range(halvings):
            a, q = a @ a, a @ q @ a.T + q
        return a, q

    return step


def with_jumps(between, marks, jump):
    """Steps that follow `between`, and pass through `jump(k)` at the k-th of `marks`."""

    def step(start, end):
        a, q = between(start, start)
        for k, mark in [*((k, mark) for k, mark in enumerate(marks) if start < mark <= end), (None, end)]:
            for b, r in [between(start, mark)] + ([] if k is None else [jump(k)]):
                a, q = b @ a, b @ q @ b.T + r
            start = mark
        return a, q

    return step


def clocked_trend(marks, level, slope, damping, origin):
    """The slope is shocked at `marks`, and continuously after the last."""
    gaps = np.diff([origin, *marks])
    still = sde([[0, 1], [0, 0]], np.diag([level, 0]))
    moving = sde([[0, 1], [0, np.log(damping)]], np.diag([level, slope]))
    return with_jumps(
        lambda start, end: (moving if start >= marks[-1] else still)(start, end),
        marks,
        lambda k: (np.diag([1, damping ** gaps[k]]), np.diag([0, slope * gaps[k]])),
    )


def recursion(times, step, initial, h, origin):
    """The covariance of h·z at increasing times."""
    steps = [step(a, b) for a, b in itertools.pairwise([origin, *times])]
    marginal, h, result = np.atleast_2d(initial), np.atleast_1d(h), np.zeros((len(times), len(times)))
    for n, (a, q) in enumerate(steps):
        cross = marginal = a @ marginal @ a.T + q
        for m in range(n, len(times)):
            cross = cross if m == n else steps[m][0] @ cross
            result[m, n] = result[n, m] = h @ cross @ h
    return result


def stationary(times, drift, diffusion, h):
    drift, diffusion = np.atleast_2d(drift), np.atleast_2d(diffusion)
    return recursion(
        times, sde(drift, diffusion), scipy.linalg.solve_continuous_lyapunov(drift, -diffusion), h, times[0]
    )


def carma(times, ar, ma, variance):
    drift, diffusion = np.eye(len(ar), k=1), np.zeros((len(ar), len(ar)))
    drift[-1], diffusion[-1, -1] = -np.array(ar[::-1]), variance
    return stationary(times, drift, diffusion, np.pad([1.0, *ma], (0, len(ar) - len(ma) - 1)))


def arma(times, ar, ma, variance, step):
    lags = np.abs(np.rint((times[:, None] - times) / step)).astype(int)
    return arma_acovf(np.r_[1, -np.array(ar)], np.r_[1, ma], lags.max() + 1, variance)[lags]


def _paper_matrices(times, initial, variance):
    """T and D of the paper's eq:19, with the row of the initial state; times start from zero."""
    t = np.r_[0, times]
    return np.tril(t[:, None] - t), np.diag([initial, *variance * np.diff(t)])


def paper_trend(times, k0, p0, level, slope, damping=1.0):
    """eq:18 + eq:19, or for equal gaps of one, eq:29 with its T corrected."""
    t, d = _paper_matrices(times, p0, slope)
    if damping != 1:
        t = np.array(
            [[sum(damping ** (j - 1 - i) for j in range(i + 1, k + 1)) for i in range(len(t))] for k in range(len(t))]
        )
    return k0 + level * np.minimum.outer(times, times) + (t @ d @ t.T)[1:, 1:]


def paper_cycle(times, period, initial, variance):
    """eq:25 + eq:26."""
    t, d = _paper_matrices(times, initial, variance)
    waves = np.tril(np.cos(2 * np.pi / period * t)), np.tril(np.sin(2 * np.pi / period * t))
    return sum(wave @ d @ wave.T for wave in waves)[1:, 1:]
