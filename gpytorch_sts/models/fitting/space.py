"""All coordinates as one array, which is what an optimiser moves."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .learned import Learned
from .starts import Point


class Space:
    """Arrays ``(problems, P)``: a row for each independent problem, with the coordinates of its parameters.

    Args:
        first: the first start, which names the parameters. Entries that are held stay as they are there.
    """

    def __init__(self, first: Point, problems: int) -> None:
        self.learned = list(first)
        self.problems = problems
        self._held = {each: _held_entries(each, z) for each, z in first.items()}
        self.free = ~self.mask(held for held, _ in self._held.values())
        self.edges = self.mask(each.coordinate.edge_at_zero for each in self.learned) & self.free
        self._held = {each: entries for each, entries in self._held.items() if entries[0].any()}

    def flatten(self, tensors: Iterable[Tensor]) -> np.ndarray:
        """Tensors that begin with the batch, if there are several problems, as one array."""
        arrays = [tensor.numpy(force=True).reshape(self.problems, -1) for tensor in tensors]
        return np.concatenate([np.empty((self.problems, 0)), *arrays], 1)

    def unflatten(self, array: np.ndarray, like: Iterable[Tensor]) -> list[Tensor]:
        """The inverse, in float64."""
        tensors = []
        start = 0
        for model in like:
            end = start + model.numel() // self.problems
            tensors.append(torch.from_numpy(array[:, start:end].copy()).view(model.shape).to(model.device))
            start = end
        return tensors

    def mask(self, masks: Iterable[Tensor | bool]) -> np.ndarray:
        """A mask for each parameter, which broadcasts to it, as one array."""
        pairs = zip(self.learned, masks, strict=True)
        return self.flatten(_expanded(mask, each.parameter) for each, mask in pairs) > 0

    def array(self, point: Point) -> np.ndarray:
        return self.flatten(point[each] for each in self.learned)

    def point(self, z: np.ndarray) -> Point:
        return dict(zip(self.learned, self.unflatten(z, (each.parameter for each in self.learned)), strict=True))

    def move_to(self, point: Point, factors: np.ndarray | None = None) -> list[Tensor]:
        """Set the model's parameters, and return their raw values as functions of the point.

        Args:
            factors: ``(problems,)``, by which each problem's variances are multiplied.
        """
        raws = []
        for each in self.learned:
            coordinate = each.coordinate
            if factors is not None:
                entries = np.repeat(factors[:, None], each.parameter.numel() // self.problems, 1)
                coordinate = coordinate.rescaled(*self.unflatten(entries, [each.parameter]))
            raw = coordinate.raw(point[each])
            if each in self._held:
                raw = torch.where(*self._held[each], raw)
            each.parameter.data.copy_(raw.detach())
            raws.append(raw)
        return raws


def _expanded(mask: Tensor | bool, like: Tensor) -> Tensor:
    return torch.as_tensor(mask, device=like.device).expand(like.shape)


def _held_entries(learned: Learned, z: Tensor) -> tuple[Tensor, Tensor]:
    """Which entries are held, and their raw values. A variance given as zero for some series of a batch stays so."""
    present = learned.parameter.detach().double()
    at_limit = present.isinf()
    return at_limit | learned.coordinate.held, torch.where(at_limit, present, learned.coordinate.raw(z))
