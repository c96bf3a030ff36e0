"""Initial variances that are so large that a plain filter would lose its digits.

The first observations bring a state's variance down from its initial size to an ordinary one, by subtraction. What is
left has an error of the initial size times the machine's precision. The engines repair that error along what each
observation sees, so a single large state does no harm. Two do, and so does a slope, which carries a level with it.

Such a start is split in two. The filter keeps a part of ordinary size. The rest is u δ, with δ standard normal, and it
goes through the filter as extra columns, just as a flat state does (see ``engines/diffuse.py``). The only difference is
that δ has a prior, which adds one to the diagonal of its information.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import FlatStates
from ..engines.system import Block, Entry, Matrix, System, dense, map_matrix, stack
from ..foundation.tensors import any_true, join, readable
from .flat import ordinary_sizes, with_variances
from .layout import state_layout
from .process import Process
from .term import size_of
from .timeline import Timeline

_SPLIT_AT = 1e8
"""The ratio of an initial to an ordinary variance at which a plain filter's log-likelihood is off by about 1e-6."""
_WARN_AT = 4e9
"""The same for an error of about 1e-4."""


class Split(NamedTuple):
    """A start without its large part, and that part."""

    system: System
    states: list[int]
    """Those that have a δ."""
    sizes: Tensor
    """``(*batch, d)``: u for those states, and the ordinary size of the others."""
    information: Tensor
    """``(*batch, r)``: that of δ's prior. It is one, but it carries the gradient in the initial variances."""


class Start(NamedTuple):
    """The prior that a system starts from."""

    process: Process
    timeline: Timeline
    x: Tensor
    """In the order of time."""
    system: System
    flat: Sequence[int]
    """The states that have a flat prior."""

    def is_wide(self, ratio: float = _SPLIT_AT) -> bool:
        """Whether, in any series, two states start with over ``ratio`` times their ordinary variance."""
        may_be_wide = self.may_be_wide(ratio)
        if may_be_wide is None or not any_true(may_be_wide):
            return False
        is_observed = self.system.observed.any(-1)
        if not any_true(is_observed):  # a prior has no noise, and so always passes the quick bound
            return False
        with torch.no_grad():
            return any_true(((self._ratios() > ratio).sum(-1) >= 2) & is_observed)

    def may_be_wide(self, ratio: float = _SPLIT_AT) -> Tensor | None:
        """A quick bound that ordinary models are far below, as a boolean that is not yet read. None stands for no."""
        if self.system.size - len(self.flat) < 2 or not readable(self.system.noise):
            return None
        if any(factor.component.vouches_for_start for factor in self.process.factors):
            return None
        blocks = list(itertools.compress(self.system.blocks, self._at_risk()))
        if size_of(blocks) < 2:
            return None
        components = [factor.component for factor in self.process.factors]
        spacing = self.timeline.widest_spacing
        variance = _largest([entry for block in blocks for entry in _diagonal(block.initial)])
        effect = _largest([entry for block in blocks for entry in block.loading])
        if any(component.rates for component in components):
            effect = effect * spacing.clamp_min(1)
        is_large = self._least_noise() < variance * (effect * effect / ratio)
        origins = [component.origin for component in components if component.origin is not None]
        if not origins:
            return is_large
        far_back = self.timeline.latest_start.sub(spacing, alpha=ratio)  # so many steps before the first time
        is_far = far_back > min(origins)  # the shocks since such an origin add up
        return is_large | is_far

    def split(self) -> Split | None:
        """For a start without flat states. Only states that start independently are split; None if there are none."""
        sizes = list(self._ordinary_sizes().split(1, -1))
        blocks: list[Block] = []
        states: list[int] = []
        information = []
        for block, is_at_risk in zip(self.system.blocks, self._at_risk(), strict=True):
            first = size_of(blocks)
            stop = first + len(block.loading)
            if is_at_risk and _is_diagonal(block.initial):
                variances = stack(_diagonal(block.initial), self.x.device)[..., 0, :]
                kept = torch.minimum(join(*sizes[first:stop]).square(), variances.detach() / 2)
                rest = variances - kept
                (block,) = with_variances([block], kept)
                sizes[first:stop] = rest.detach().sqrt().split(1, -1)
                states += range(first, stop)
                positive_rest = torch.where(rest > 0, rest, 1.0)
                information.append(positive_rest.detach() / positive_rest)
            blocks.append(block)
        if not states:
            return None
        return Split(self.system._replace(blocks=blocks), states, join(*sizes), join(*information))

    def _at_risk(self) -> list[bool]:
        """For each block, whether it has a proper prior that it does not return to by itself."""
        flat = set(self.flat)
        at_risk = []
        first_state = 0
        for block in self.system.blocks:
            at_risk.append(block.shock is not None and first_state not in flat)
            first_state += len(block.loading)
        return at_risk

    def _least_noise(self) -> Tensor:
        """Of an observation. Points that are only predicted have a noise of zero, which says nothing."""
        noise = self.system.noise.detach()
        if noise.shape[-1] > 1:
            noise = noise.where(self.system.observed, torch.inf)
        return noise.amin()

    def _ordinary_sizes(self) -> Tensor:
        return ordinary_sizes(self.process, self.timeline, self.x, self.system.noise, self.system.observed)

    def _ratios(self) -> Tensor:
        """Each state's variance at the first time, over its ordinary one. A slope appears twice."""
        blocks = zip(self.system.blocks, self._at_risk(), strict=True)
        variances = [_first_variances(block, self.x.device) * float(at_risk) for block, at_risk in blocks]
        ratios = join(*variances) / self._ordinary_sizes().square()
        slopes = [index for index, state in enumerate(state_layout(self.process, self.x)) if state.is_rate]
        return torch.cat([ratios, ratios[..., slopes]], -1)


def warn_if_digits_are_lost(start: Start, posterior: FlatStates | None) -> None:
    """For a wide start after its split, if it had one, and the posterior of δ.

    Digits are still lost if what was not split is wide, or if the data leave some combination of δ at its prior.
    """
    is_left_open = posterior is not None and (
        posterior.has_open_directions or any_true(posterior.factor.diagonal(dim1=-2, dim2=-1) < _WARN_AT**-0.5)
    )
    if is_left_open or start.is_wide(_WARN_AT):
        warnings.warn(
            f"Some states start with over {_WARN_AT:.0e} times the variance of one step of the series, and in this "
            "model that leaves the results few correct digits. For a start that is unknown, use "
            "StructuralGP(..., diffuse=True), which is exact for trends, seasons and regressions. Otherwise use "
            "smaller initial variances, and an origin near the first time.",
            stacklevel=2,
        )


def _is_diagonal(matrix: Matrix) -> bool:
    if isinstance(matrix, Tensor):
        return False
    others = (entry for row, entries in enumerate(matrix) for column, entry in enumerate(entries) if row != column)
    return all(not isinstance(entry, Tensor) and entry == 0 for entry in others)


def _diagonal(matrix: Matrix) -> list[Entry]:
    if isinstance(matrix, Tensor):
        return [matrix.diagonal(dim1=-2, dim2=-1)]
    return [row[index] for index, row in enumerate(matrix)]


def _largest(entries: list[Entry]) -> Entry:
    """In size. Blocks often share their tensors."""
    largest_number = max((abs(entry) for entry in entries if not isinstance(entry, Tensor)), default=0.0)
    tensors = {id(entry): entry for entry in entries if isinstance(entry, Tensor)}
    if not tensors:
        return largest_number
    return torch.cat([tensor.detach().flatten() for tensor in tensors.values()]).abs().max().clamp_min(largest_number)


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
