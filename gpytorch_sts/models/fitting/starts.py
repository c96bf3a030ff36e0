"""The points from which the optimiser starts."""

import torch
from torch import Tensor

from ...kernels.starts.coordinates import Coordinate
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
        point[each] = torch.where(z.isfinite(), z, _usual(each.coordinate))
    return point


class Starts:
    """The given values first, then the usual ones, then the opposite of the best so far, and then random ones.

    Every series of a batch gets the same random numbers, so that none depends on the others.
    """

    def __init__(self, learned: list[Learned], seed: int) -> None:
        self._generator = torch.Generator("cpu").manual_seed(seed)
        self._given = present_point(learned)
        self._usual_attempt = int(any(each.given and each.coordinate.scatter for each in learned))
        self.first = self.point(0)

    def point(self, attempt: int) -> Point:
        """Of that start, counted from 0. After the first, the model must hold the best parameters so far."""
        return {each: self._start(each, attempt) for each in self._given}

    def _start(self, learned: Learned, attempt: int) -> Tensor:
        coordinate = learned.coordinate
        if learned.given and (attempt == 0 or not coordinate.scatter):
            return _off_the_edge(coordinate, self._given[learned])
        proposed = coordinate.proposal(attempt) if coordinate.proposal else None
        if proposed is not None:
            return coordinate.of(proposed).nan_to_num(0.0, 0.0, 0.0)
        if attempt <= self._usual_attempt:
            return _usual(coordinate)
        is_opposite = attempt == self._usual_attempt + 1
        opposite = coordinate.opposite(learned.parameter.detach().double()) if is_opposite else None
        return self._random(coordinate) if opposite is None else opposite

    def _random(self, coordinate: Coordinate) -> Tensor:
        shape = coordinate.usual.shape[-1:] if coordinate.vector else ()
        noise = torch.randn(shape, generator=self._generator, dtype=torch.float64, device="cpu")
        return coordinate.scattered(noise.to(coordinate.usual.device))


def _usual(coordinate: Coordinate) -> Tensor:
    return coordinate.scattered(coordinate.usual.new_zeros(()))


def _off_the_edge(coordinate: Coordinate, z: Tensor) -> Tensor:
    is_stuck = (z.abs() < _OFF_THE_EDGE) & coordinate.edge_at_zero
    is_held = torch.as_tensor(coordinate.held, device=z.device)
    return z.masked_fill(is_stuck & ~is_held, _OFF_THE_EDGE)
