"""The warning for initial variances that are so large that the filter loses its digits.

The first observations bring a state's variance down from its initial size to an ordinary one, by subtraction. What is
left has an error of the initial size times the machine's precision. The engines repair that error along what each
observation sees, so a single large state does no harm. Two do, and so does a slope, which carries a level with it.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..engines.system import Block, Entry, Matrix, System, dense, map_matrix
from ..foundation.tensors import any_true, join, readable
from ..foundation.transforms import is_tracing
from .flat import ordinary_sizes
from .layout import state_layout
from .process import Process
from .timeline import Timeline

_WIDEST = 4e9
"""The ratio of an initial to an ordinary variance at which the log-likelihood is off by about 1e-4."""


def warn_of_wide_start(process: Process, timeline: Timeline, x: Tensor, system: System, flat: Sequence[int]) -> None:
    """For a system that starts from its prior. ``x`` is in the order of time, and ``flat`` are the flat states."""
    bound = may_be_wide(process, timeline, system, flat)
    if bound is None or not any_true(bound):
        return
    with torch.no_grad():
        at_risk = list(_at_risk(system.blocks, set(flat)))
        ratios = _ratios(process, timeline, x, system, at_risk)
        is_wide = (ratios > _WIDEST).sum(-1) >= 2
    if any_true(is_wide & system.observed.any(-1)):
        warnings.warn(
            f"Some states start with over {_WIDEST:.0e} times the variance of one step of the series, so the results "
            "have few correct digits. For a start that is unknown, use StructuralGP(..., diffuse=True), which is "
            "exact for trends, seasons and regressions. Otherwise use smaller initial variances, and an origin near "
            "the first time.",
            stacklevel=2,
        )


def _at_risk(blocks: Sequence[Block], flat: set[int]) -> Iterator[bool]:
    """For each block, whether it has a proper prior that it does not return to by itself."""
    first_state = 0
    for block in blocks:
        yield block.shock is not None and first_state not in flat
        first_state += len(block.loading)


def may_be_wide(process: Process, timeline: Timeline, system: System, flat: Sequence[int]) -> Tensor | None:
    """A quick bound that ordinary models are far below, as a boolean that is not yet read. None stands for no."""
    if system.size - len(flat) < 2 or not readable(system.noise) or is_tracing():  # a trace cannot hold a warning
        return None
    blocks = list(itertools.compress(system.blocks, _at_risk(system.blocks, set(flat))))
    if not blocks:
        return None
    components = [factor.component for factor in process.factors]
    spacing = timeline.widest_spacing
    origins = [component.origin for component in components if component.origin is not None]
    if origins and timeline.earliest - min(origins) > _WIDEST * spacing:
        return system.noise.new_ones((), dtype=torch.bool)
    variance = _largest([entry for block in blocks for entry in _diagonal(block.initial)])
    effect = _largest([entry for block in blocks for entry in block.loading])
    if any(component.rates for component in components):
        effect = effect * max(spacing, 1.0)
    return system.noise.detach().amin() < variance * (effect * effect / _WIDEST)


def _diagonal(matrix: Matrix) -> list[Entry]:
    if isinstance(matrix, Tensor):
        return [matrix.diagonal(dim1=-2, dim2=-1)]
    return [row[index] for index, row in enumerate(matrix)]


def _largest(entries: list[Entry]) -> Entry:
    """In size. Blocks often share their tensors."""
    distinct = {id(entry): entry for entry in entries}.values()
    tensors = [entry.detach().flatten() for entry in distinct if isinstance(entry, Tensor)]
    number = max((abs(entry) for entry in distinct if not isinstance(entry, Tensor)), default=0.0)
    if not tensors:
        return number
    largest = torch.linalg.vector_norm(torch.cat(tensors), torch.inf)
    return largest.clamp_min(number) if number else largest


def _ratios(process: Process, timeline: Timeline, x: Tensor, system: System, at_risk: list[bool]) -> Tensor:
    """Each state's variance at the first time, over its ordinary one. A slope appears twice."""
    variances = [
        _first_variances(block, x.device) * is_at_risk for block, is_at_risk in zip(system.blocks, at_risk, strict=True)
    ]
    ratios = join(*variances) / ordinary_sizes(process, timeline, x, system.noise, system.observed).square()
    slopes = [index for index, state in enumerate(state_layout(process, x)) if state.is_rate]
    return torch.cat([ratios, ratios[..., slopes]], -1)


def _first_variances(block: Block, device: torch.device) -> Tensor:
    """The diagonal of A P Aᵀ + Q for the step from the origin, ``(*batch, k)``."""

    def first_row(matrix: Matrix) -> Tensor:
        if not isinstance(matrix, Tensor):
            matrix = dense(map_matrix(lambda entry: torch.atleast_1d(entry)[..., :1], matrix), device)
        return matrix[..., 0, :, :]

    covariance = first_row(block.initial)
    if block.shock is not None:
        transition = first_row(block.transition)
        covariance = transition @ covariance @ transition.mT + first_row(block.shock)
    return covariance.diagonal(dim1=-2, dim2=-1)
