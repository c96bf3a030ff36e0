"""A small stable linear system whose output has the covariance exp(−u²/2), to a tolerance.

No finite system has that covariance exactly. This one is found in four steps, in a few hundredths of a second.

1. The poles λ are those of the best sum of exponentials for the covariance, read off its Hankel matrix.
2. They are chained into a drift matrix F with F + Fᵀ = −b bᵀ. The state's covariance is then the identity, and
   h exp(F u) hᵀ is a valid covariance for every loading h. Independent modes would make cheaper tables, but their
   covariance is so ill-conditioned that a filter would lose eight digits.
3. The best sum of exponentials has a spectrum that dips just below zero, so a little is added to lift it.
4. Newton's method finds the h that gives this covariance.
"""

import functools
from typing import NamedTuple

import numpy as np

SMALLEST_TOLERANCE = 1e-10
"""Below this, the rounding in exp(F u) is larger than what more states would gain."""

_SIZES = range(4, 16, 2)
"""Each pair of states makes the error about 60 times smaller."""
_LAGS = np.linspace(0, 4, 400) ** 2
"""Where the covariance is fitted and checked: densest near zero, where the error turns fastest."""
_HANKEL_STEP = 0.03
"""A finer one hardly improves the poles. At 0.1, the error is five times as large."""
_HANKEL_SIDE = 300
"""At a lag of nine the covariance is below rounding."""
_FREQUENCIES = np.geomspace(1e-2, 1e4, 1000)
"""Where the spectrum is checked. It is flat below these, and falls as 1/ω² above."""
_MARGIN = 1.5
"""On the lift. A spectrum that only touched zero would leave the loading ill-determined."""
_NEWTON_STEPS = 40
"""Each halves the error until it is near the root of the lift, and then doubles the digits."""


class Design(NamedTuple):
    """exp(F u) = I + Σⱼ Re(exp(λⱼ u) − 1) Mⱼ + Σⱼ Im(exp(λⱼ u)) Mₙ₊ⱼ, for a state of 2n numbers."""

    poles: np.ndarray
    """``(n,)``: one λ of each conjugate pair."""
    modes: np.ndarray
    """``(2n, 2n, 2n)``: the matrices M, which are zero above their 2 × 2 diagonal blocks."""
    loading: np.ndarray
    """``(2n,)``: h."""


def design(tolerance: float) -> Design:
    """The smallest system whose covariance is within ``tolerance`` of exp(−u²/2) at every lag."""
    if tolerance >= SMALLEST_TOLERANCE:
        for size in _SIZES:
            candidate, error = _of_size(size)
            if error <= tolerance:
                return candidate
    raise ValueError(
        f"tolerance={tolerance!r} is out of reach for an RBFKernel or a SpectralMixtureKernel. "
        f"Use {SMALLEST_TOLERANCE} or more."
    )


@functools.cache
def _of_size(size: int) -> tuple[Design, float]:
    """The system with this many states, and the largest error of its covariance."""
    poles, modes = _modes(_drift(_poles(size)))
    transitions = np.eye(size) + np.tensordot(_parts(np.expm1(_LAGS[:, None] * poles)), modes, 1)
    loading = _loading(transitions, _lifted_fit(poles))
    error = np.abs(transitions @ loading @ loading - _gaussian(_LAGS)).max()
    return Design(poles, modes, loading), error


def _gaussian(lags: np.ndarray) -> np.ndarray:
    return np.exp(-(lags**2) / 2)


def _parts(values: np.ndarray) -> np.ndarray:
    return np.hstack([values.real, values.imag])


def _poles(size: int) -> np.ndarray:
    """One step of lag maps the Hankel matrix's leading eigenvectors among themselves, with eigenvalues exp(λ step)."""
    lags = _HANKEL_STEP * np.arange(_HANKEL_SIDE)
    values, vectors = np.linalg.eigh(_gaussian(lags[:, None] + lags))
    leading = vectors[:, np.argsort(-np.abs(values))[:size]]
    shift = np.linalg.lstsq(leading[:-1], leading[1:], rcond=None)[0]
    poles = np.log(np.linalg.eigvals(shift)) / _HANKEL_STEP
    return np.sort(poles[poles.imag > 0])


def _drift(poles: np.ndarray) -> np.ndarray:
    """F: a chain of oscillators [[2 Re λ, −|λ|], [|λ|, 0]], each driven by what those before it let through."""
    drive = np.kron(2 * np.sqrt(-poles.real), [1, 0])
    coupling = np.outer(drive, drive)
    turning = np.kron(np.diag(np.abs(poles)), [[0, -1], [1, 0]])
    return turning - np.tril(coupling, -1) - np.diag(drive**2) / 2


def _modes(drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poles and the matrices M of exp(F u). A pole and its conjugate give 2 Re(exp(λ u) × projector)."""
    poles, vectors = np.linalg.eig(drift)
    projectors = np.einsum("ij,jk->jik", vectors, np.linalg.inv(vectors))
    projectors *= np.kron(np.tri(len(drift) // 2), np.ones((2, 2)))  # what is above is rounding
    upper = poles.imag > 0
    return poles[upper], 2 * np.concatenate([projectors[upper].real, -projectors[upper].imag])


def _lifted_fit(poles: np.ndarray) -> np.ndarray:
    """At the lags, a covariance Re Σⱼ cⱼ exp(λⱼ u) that is close to the Gaussian and has a positive spectrum."""
    spectra = _parts(-2 * poles / (_FREQUENCIES[:, None] ** 2 + poles**2))  # of exp(λ |u|)
    wanted = np.sqrt(2 * np.pi) * _gaussian(_FREQUENCIES)
    lift = np.repeat([1.0, 0.0], len(poles))  # damped cosines, whose spectra are positive
    unit = spectra @ lift  # errors are measured in this, so that the fit needs the least lift
    weights = np.linalg.lstsq(spectra / unit[:, None], wanted / unit, rcond=None)[0]
    shortfall = np.max(-(spectra @ weights) / unit)
    return _parts(np.exp(_LAGS[:, None] * poles)) @ (weights + _MARGIN * shortfall * lift)


def _loading(transitions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The h for which h A(u) hᵀ is the covariance, by Newton's method (Wilson, 1969)."""
    symmetric = transitions + transitions.transpose(0, 2, 1)
    loading = np.eye(transitions.shape[-1])[0]
    for _ in range(_NEWTON_STEPS):
        jacobian = symmetric @ loading
        residual = covariance - jacobian @ loading / 2
        loading = loading + np.linalg.lstsq(jacobian, residual, rcond=None)[0]
    return loading
