"""The Kalman filter, for all stretches at once.

One step takes the mean m and the covariance P of the state to the next point:

    m⁻ = A m                P⁻ = A P Aᵀ + Q             the prediction
    e  = y − h m⁻           s  = h P⁻ hᵀ + r            its error, and the variance of that
    m⁺ = m⁻ + k e           P⁺ = P⁻ − k s kᵀ            with the gain k = P⁻ hᵀ / s

A stretch can only start when the one before it has ended, so each is first run from a guess:

1. The means are linear in the mean m₀ at the start. Running the d columns of the identity as further means, without
   data, gives the matrix Φ that takes m₀ to the end of the stretch, and the rows Hⱼ that take it to each prediction.
2. If the covariance at the start is R + D where R was guessed, the excess D is that of an unknown shift of m₀. The
   errors hold the information J = Σⱼ Hⱼᵀ Hⱼ / sⱼ on that shift, so the covariance at the end is too small by
   Φ (D⁻¹ + J)⁻¹ Φᵀ. This recursion in D is a prefix scan, and it gives the true covariance at every start.
3. A second run, from those and from m₀ = 0, ends at some mean b. The true means follow m₀ ← Φ m₀ + b, another scan.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .guess import guessed_covariance
from .prefix import Products, Riccati
from .stretches import LENGTH, Stretches


class State(NamedTuple):
    mean: Tensor
    """``(S, d, c)``"""
    covariance: Tensor
    """``(S, d, d)``"""


class Targets(NamedTuple):
    """Both fields are ``(S, K, c)``."""

    values: Tensor
    tilts: Tensor | None = None
    """The values at the points that are not observed, and zero at the others. Each moves m by P⁻ hᵀ times itself."""

    def after_zeros(self, columns: int) -> "Targets":
        values = torch.nn.functional.pad(self.values, (columns, 0))
        return Targets(values, None if self.tilts is None else torch.nn.functional.pad(self.tilts, (columns, 0)))


class Filtered(NamedTuple):
    """What the filter leaves: vectors for each point, and matrices only for each stretch."""

    errors: Tensor
    """``(S, K, c)``: e"""
    variances: Tensor
    """``(S, K, 1)``: s, which is infinite where not observed."""
    gains: Tensor
    """``(S, K, d)``: k"""
    sensitivities: Tensor
    """``(S, K, d)``: −H, the derivative of each error in the mean at the start of its stretch."""
    products: Products
    """Of the matrices Φ."""
    start: State
    """Of each stretch."""


class _Run:
    """The plain filter along every stretch, from a given start."""

    def __init__(self, stretches: Stretches, start: State, targets: Targets) -> None:
        self._stretches = stretches
        self._targets = targets
        self._noise = stretches.noise.masked_fill(stretches.missing, torch.inf)  # which makes the gain zero
        self.mean = start.mean
        self.covariance = start.covariance
        self.errors: list[Tensor] = []
        self.variances: list[Tensor] = []
        self.gains: list[Tensor] = []

    def to_end(self) -> "_Run":
        for step in range(LENGTH):
            self.advance(step)
        return self

    def advance(self, step: int) -> None:
        self._predict(step)
        loading = self._stretches.loading[:, step, None]
        noise = self._stretches.noise[:, step, None]
        spread = self.covariance @ loading.mT
        variance = torch.baddbmm(self._noise[:, step, None], loading, spread)
        gain = spread / variance
        self._update_covariance(loading, noise, spread, gain)
        self._update_mean(loading, noise, variance, self._targets.values[:, step, None], gain)
        if self._targets.tilts is not None:
            self.mean = torch.addcmul(self.mean, spread, self._targets.tilts[:, step, None])
        self.variances.append(variance)
        self.gains.append(gain.mT)

    def _predict(self, step: int) -> None:
        transition = self._stretches.transition.at(step)
        self.mean = transition @ self.mean
        self.covariance = transition @ self.covariance
        self.covariance = torch.baddbmm(self._stretches.shock.at(step), self.covariance, transition.mT)

    def _update_covariance(self, loading: Tensor, noise: Tensor, spread: Tensor, gain: Tensor) -> None:
        """After a long gap, P⁻ − k s kᵀ cancels along h. But P⁺ hᵀ must be k r, which has all its digits.

        So whatever the difference has in excess of that is taken off, first on the right and then on the left. This is
        Joseph's form, without its products of matrices.
        """
        along_loading = gain * noise
        self.covariance = torch.addcmul(self.covariance, gain, spread.mT, value=-1)
        right_excess = torch.baddbmm(along_loading, self.covariance, loading.mT, beta=-1)
        self.covariance = torch.addcmul(self.covariance, right_excess, gain.mT, value=-1)
        left_excess = torch.baddbmm(along_loading.mT, loading, self.covariance, beta=-1)
        self.covariance = torch.addcmul(self.covariance, gain, left_excess, value=-1)

    def _update_mean(self, loading: Tensor, noise: Tensor, variance: Tensor, target: Tensor, gain: Tensor) -> None:
        error = torch.baddbmm(target, loading, self.mean, alpha=-1)
        self.mean = torch.addcmul(self.mean, gain, error)
        self.errors.append(error)


class _CarefulRun(_Run):
    """A run whose Φ keeps its digits after a long gap. The backward pass multiplies them by the gap's variance."""

    def _update_mean(self, loading: Tensor, noise: Tensor, variance: Tensor, target: Tensor, gain: Tensor) -> None:
        """The error that is left, y − h m⁺, must be e r / s. Any excess over that is one more error to correct."""
        super()._update_mean(loading, noise, variance, target, gain)
        error_left = torch.baddbmm(target, loading, self.mean, alpha=-1)
        excess = torch.addcmul(error_left, noise / variance, self.errors[-1], value=-1)
        self.mean = torch.addcmul(self.mean, gain, excess)


def run_filter(stretches: Stretches, first_mean: Tensor, targets: Targets) -> Filtered:
    """Filter every series from its ``first_mean (series, d, c)``."""
    size = stretches.size
    count, _, columns = targets.values.shape
    identity = torch.eye(size, size + columns, dtype=first_mean.dtype, device=first_mean.device).expand(count, -1, -1)
    covariances = _starting_covariances(stretches, identity[..., :size])

    run = _CarefulRun(stretches, State(identity, covariances), targets.after_zeros(size)).to_end()
    products = Products.of(run.mean[..., :size], stretches.series)
    means = products.forwards(first_mean, run.mean[..., size:])
    sensitivities, errors_from_zero = torch.cat(run.errors, 1).split([size, columns], -1)
    return Filtered(
        errors=torch.baddbmm(errors_from_zero, sensitivities, means),
        variances=torch.cat(run.variances, 1),
        gains=torch.cat(run.gains, 1),
        sensitivities=sensitivities,
        products=products,
        start=State(means, covariances),
    )


def _starting_covariances(stretches: Stretches, identity: Tensor) -> Tensor:
    guess = guessed_covariance(stretches)
    excess = _steps_of_excess(stretches, guess, identity).scan(stretches.initial - guess)
    symmetric = torch.lerp(excess, excess.mT, 0.5)
    return _plus_each_series(symmetric, guess)


def _steps_of_excess(stretches: Stretches, guess: Tensor, identity: Tensor) -> Riccati:
    """What each stretch does to D, the excess of the covariance over the ``guess (series, d, d)``."""
    count = identity.shape[0]
    no_data = Targets(guess.new_zeros(1).expand(count, LENGTH, 1))
    guesses = guess[:, None].expand(-1, count // stretches.series, -1, -1)
    run = _Run(stretches, State(identity, guesses.flatten(0, 1)), no_data).to_end()
    sensitivities = torch.cat(run.errors, 1)
    information = (sensitivities / torch.cat(run.variances, 1)).mT @ sensitivities
    return Riccati(run.mean, _plus_each_series(run.covariance, guess, sign=-1), information)


def _plus_each_series(matrices: Tensor, of_series: Tensor, sign: int = 1) -> Tensor:
    by_series = matrices.unflatten(0, (of_series.shape[0], -1))
    return torch.add(by_series, of_series[:, None], alpha=sign).flatten(0, 1)


def filtered_states(stretches: Stretches, start: State, targets: Targets) -> Iterator[State]:
    """m⁺ and P⁺ at each step of the stretches in turn, from their true start."""
    run = _Run(stretches, start, targets)
    for step in range(LENGTH):
        run.advance(step)
        yield State(run.mean, run.covariance)
