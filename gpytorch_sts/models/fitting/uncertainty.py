"""Standard errors, from the curvature of the log posterior at its maximum.

With H the Hessian of the loss in the coordinates z, and J the Jacobian of the reported values in z, the delta method
gives those values the covariance J H⁻¹ Jᵀ. Both H and J come from central differences.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .interface import data_of
from .learned import learned_by
from .modes import training
from .objective import Loss
from .space import Space
from .starts import present_point
from .survey import survey

_STEP = 1e-4
"""In z. Truncation then costs about 1e-8 of the Hessian, and rounding in the gradient no more."""
_AT_THE_EDGE = 1e-4
"""An estimate is at its edge if moving it there would change twice the log posterior by less than this."""
_FLAT = 1e-4
"""A direction with less curvature has a standard error of over 100 in z: the data say nothing of it."""
_NEGLIGIBLE = 1e-6
"""The share of a value's squared sensitivity that may lie in flat directions, from error in the differences."""
_MOST_ENTRIES = 25_000_000
"""Of the Hessians, which with their eigenvectors and the Jacobians then take about 2 GB."""


def standard_errors(model: Any) -> dict[str, Tensor]:
    """Of the values that a fitted model reports, in float64. The model's parameters are left disturbed."""
    with training(model, double=True):
        with torch.no_grad():
            data = data_of(model)
        estimate = present_point(learned_by(model, data))
        surveyed = survey(model, estimate, concentrate=False)
        space = surveyed.space
        if not space.learned:
            return {}
        z = space.array(estimate)
        _require_room(z)
        values = reported(space)
        hessian, jacobian = _derivatives(surveyed.loss, z)
    curvature = np.diagonal(hessian, axis1=1, axis2=2)
    at_edge = space.edges & (z**2 * np.abs(curvature) < _AT_THE_EDGE)
    errors = _delta_method(hessian, jacobian, inside=space.free & ~at_edge)
    return dict(zip(values, space.unflatten(errors, values.values()), strict=True))


def reported(space: Space) -> dict[str, Tensor]:
    """The model's present values, by name."""
    return {name: value for each in space.learned for name, value in each.reported().items()}


def _require_room(z: np.ndarray) -> None:
    problems, size = z.shape
    if problems * size**2 > _MOST_ENTRIES:
        raise ValueError(
            f"Standard errors of {z.size:,} learned values need too large a Hessian. Fix the values that you do not "
            "need them for, such as a network's weights, with requires_grad_(False), and fit again."
        )


def _derivatives(loss: Loss, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H ``(problems, P, P)``, and Jᵀ ``(problems, P, values)``."""
    everyone = np.ones(len(z), bool)

    def gradient_and_values(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, gradient = loss(at, everyone)
        return gradient, loss.space.flatten(reported(loss.space).values())

    hessian_rows = []
    jacobian_rows = []
    for step in _STEP * np.eye(z.shape[1]):
        gradient_above, values_above = gradient_and_values(z + step)
        gradient_below, values_below = gradient_and_values(z - step)
        hessian_rows.append((gradient_above - gradient_below) / (2 * _STEP))
        jacobian_rows.append((values_above - values_below) / (2 * _STEP))
    hessian = np.stack(hessian_rows, 1)
    return (hessian + hessian.swapaxes(1, 2)) / 2, np.stack(jacobian_rows, 1)


def _delta_method(hessian: np.ndarray, jacobian: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """``(problems, values)``. Only the coordinates that are ``inside`` vary. A value that none of them moves is NaN."""
    both_inside = inside[:, :, None] & inside[:, None, :]
    curvatures, directions = np.linalg.eigh(np.where(both_inside, hessian, np.eye(hessian.shape[1])))
    sensitivity = (directions.swapaxes(1, 2) @ np.where(inside[:, :, None], jacobian, 0.0)) ** 2
    is_flat = curvatures[:, :, None] < _FLAT
    variance = (sensitivity / np.where(is_flat, np.inf, curvatures[:, :, None])).sum(1)
    is_determined = (sensitivity * is_flat).sum(1) < _NEGLIGIBLE * sensitivity.sum(1)
    return np.where(is_determined, np.sqrt(variance), np.nan)
