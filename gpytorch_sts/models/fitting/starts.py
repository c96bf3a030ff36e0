"""The points from which the optimiser starts."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .learned import Learned

Point = dict[Learned, Tensor]
"""The coordinates ``z`` of each parameter."""

_OFF_THE_EDGE = 0.03
"""At an edge the gradient in ``z`` vanishes, whatever the data say. So a start is at least this far from one."""


def present_point(learned: list[Learned]) -> Point:
    """Where the model is. A value that has no coordinate, such as NaN, gets the usual one."""
    point = {}
    for each in learned:
        z = each.coordinate.of(each.parameter.detach().double())
        point[each] = torch.where(z.isfinite(), z, each.coordinate.scattered(z.new_zeros(())))
    return point


def starting_points(learned: list[Learned], seed: int) -> Iterator[Point]:
    """The given values first, then the usual ones, then random ones without end.

    Every series of a batch gets the same random numbers, so that none depends on the others.
    """
    generator = torch.Generator("cpu").manual_seed(seed)
    present = present_point(learned)
    first_random = 2 if any(each.given and each.coordinate.scatter for each in learned) else 1
    for attempt in itertools.count():
        point = {}
        for each in learned:
            noise = _noise(each, generator) * (attempt >= first_random)
            point[each] = _start(each, attempt, present[each], noise)
        yield point


def _noise(learned: Learned, generator: torch.Generator) -> Tensor:
    usual = learned.coordinate.usual
    shape = usual.shape[-1:] if learned.coordinate.vector else ()
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(usual.device)


def _start(learned: Learned, attempt: int, present: Tensor, noise: Tensor) -> Tensor:
    coordinate = learned.coordinate
    if learned.given and (attempt == 0 or not coordinate.scatter):
        is_stuck = (present.abs() < _OFF_THE_EDGE) & coordinate.edge_at_zero
        return present.masked_fill(is_stuck & ~torch.as_tensor(coordinate.held, device=present.device), _OFF_THE_EDGE)
    proposed = coordinate.proposal(attempt) if coordinate.proposal else None
    if proposed is None:
        return coordinate.scattered(noise)
    return coordinate.of(proposed).nan_to_num(0.0, 0.0, 0.0)
