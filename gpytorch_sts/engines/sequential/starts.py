"""The filter's first pair [P − C | M], and the seeds of a loss in its sums."""

import numpy as np
from torch import Tensor

from ..system import System
from .layouts import side_by_side
from .loops.data import Start
from .packing import flat_array
from .runs import Run


def start_of(system: System) -> Start:
    """What completes ``first_pairs``. A stationary block starts at C, unless the filter is resumed."""
    return Start(initial=1.0) if system.covariance is None else Start(stationary=-1.0)


def in_lanes(values: Tensor, dims: int, run: Run) -> np.ndarray:
    """``values (*batch, ...)`` as floats that broadcast to ``(groups, ..., lanes)``."""
    return side_by_side(flat_array(values, run.packed.batch, dims), run.model.stretches)


def first_pairs(system: System, run: Run) -> np.ndarray:
    pairs = run.new_pairs()
    size = run.layout.size
    states = run.packed.states
    if system.covariance is not None:
        pairs["lanes"][:, :size, :size] = in_lanes(system.covariance, 2, run)[:, states[:, None], states]
    if system.mean is not None:
        pairs["lanes"][:, :size, size : size + system.mean.shape[-1]] = in_lanes(system.mean, 2, run)[:, states]
    return pairs


def sum_seeds(run: Run, squares_gradient: Tensor | None, logdet_gradient: Tensor | None) -> np.ndarray:
    """``Seeds.sums``, from the gradients in Σ e z ``(*batch, c)`` and in Σ log s ``(*batch,)``."""
    layout = run.layout
    seeds = layout.zeros(layout.groups, 2, layout.width)
    if squares_gradient is not None:
        columns = slice(layout.size, layout.size + squares_gradient.shape[-1])
        seeds["lanes"][:, 0, columns] = in_lanes(squares_gradient, 1, run)
    if logdet_gradient is not None:
        seeds["lanes"][:, 1, 0] = in_lanes(logdet_gradient, 0, run)
    return seeds
