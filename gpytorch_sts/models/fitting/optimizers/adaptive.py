"""Adam (Kingma and Ba, 2015), with a rate that falls when the loss stops falling."""

import numpy as np

from .base import Array, Function, Outcome

_FIRST_RATE = 0.1
"""Coordinates are of order one, so a start is some tens of steps from the optimum."""
_LAST_RATE = 2e-4
"""Steps of this size change a parameter in its fourth digit. A problem whose rate falls below it has converged."""
_PATIENCE = 10
"""Steps without a gain after which the rate is halved: about as many as the momentum remembers."""
_MOMENTUM = 0.9
_SQUARE_MOMENTUM = 0.95
"""Below the usual 0.999, so that the large gradients of a poor start are soon forgotten."""
_LEAST_GAIN = 1e-7
"""A smaller fall of the loss is no gain."""


def adam(function: Function, start: Array, limit: int, wanted: Array, known: Array) -> Outcome:
    """Whenever its rate is halved, a problem goes back to its best point. No use is made of ``known``."""
    z = start.copy()
    best = start.copy()
    lowest = np.full(len(z), np.inf)
    rate = np.full(len(z), _FIRST_RATE)
    waited = np.zeros(len(z), int)
    mean = np.zeros_like(z)
    mean_square = np.zeros_like(z)
    active = wanted.copy()
    walled_in = np.zeros(len(z), bool)
    for count in range(1, limit + 1):
        loss, gradient = function(z, active)
        waited = np.where(loss < lowest - _LEAST_GAIN, 0, waited + 1)
        best[loss < lowest] = z[loss < lowest]
        lowest = np.minimum(loss, lowest)

        slowed = active & ((waited > _PATIENCE) | np.isinf(loss))
        z[slowed] = best[slowed]
        rate[slowed] /= 2
        waited[slowed] = 0
        walled_in[slowed] = np.isinf(loss[slowed])  # then it is no optimum that stops the steps
        active &= (rate > _LAST_RATE) & np.isfinite(lowest)
        if not active.any():
            break

        mean = _MOMENTUM * mean + (1 - _MOMENTUM) * gradient
        mean_square = _SQUARE_MOMENTUM * mean_square + (1 - _SQUARE_MOMENTUM) * gradient**2
        size = np.sqrt(mean_square / (1 - _SQUARE_MOMENTUM**count))
        step = mean / (1 - _MOMENTUM**count) / (size + 1e-12)
        z[active] -= (rate[:, None] * step)[active]
    return Outcome(lowest, np.isfinite(lowest) & ~active & ~walled_in)
