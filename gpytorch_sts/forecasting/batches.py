"""Series side by side in tensors, so that the work outside the compiled loops is shared.

How a series is padded depends on that series alone. So its result does not depend on which others come with it.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
import torch

from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from .family import Family, Parameters

Item = TypeVar("Item")
Result = TypeVar("Result")

_ROWS_A_BUCKET = 16
"""Lengths are rounded up to a multiple of this, so that series of nearly the same length share a batch."""
_ROWS_AT_ONCE = 2**19
"""Series × members × rows. More would gain no speed, and each row takes a few hundred bytes."""


def in_batches(
    function: Callable[[list[Item]], Sequence[Result]],
    items: Sequence[Item],
    key: Callable[[Item], Hashable],
    rows: Callable[[Item], int],
) -> list[Result]:
    """The result for each item, from calls of `function` on items that have equal keys and not too many `rows`."""
    groups = defaultdict(list)
    for position, item in enumerate(items):
        groups[key(item)].append(position)
    results: dict[int, Result] = {}
    for group in groups.values():
        size = max(1, _ROWS_AT_ONCE // rows(items[group[0]]))
        for first in range(0, len(group), size):
            positions = group[first : first + size]
            results.update(zip(positions, function([items[position] for position in positions]), strict=True))
    return [results[position] for position in range(len(items))]


def padded_inputs(x: np.ndarray) -> np.ndarray:
    """`x (N, D)` with further steps at its end."""
    extra = np.zeros((-len(x) % _ROWS_A_BUCKET, x.shape[1]))
    extra[:, 0] = x[-1, 0] + np.arange(1, len(extra) + 1)
    return np.concatenate([x, extra])


def padded_targets(y: np.ndarray) -> np.ndarray:
    """`y (N, ...)` with missing values at those steps."""
    return np.concatenate([y, np.full((-len(y) % _ROWS_A_BUCKET, *y.shape[1:]), np.nan)])


def stacked(parameters: Sequence[Parameters], members: int) -> Parameters:
    """`(series, members)`. A series with fewer members has them repeated."""
    return {name: np.stack([np.resize(one[name], members) for one in parameters]) for name in parameters[0]}


def observe(family: Family, parameters: Parameters, x: np.ndarray, y: np.ndarray) -> ObservedProcess:
    """Members `(*batch,)` with their noise, given `y (*batch, N)` at `x (N, D)`. The batches broadcast."""
    noise = torch.from_numpy(parameters["noise.variance"][..., None])
    observations = Observations(torch.from_numpy(x), torch.from_numpy(y), noise.new_zeros(1), noise)
    return ObservedProcess(family.process(parameters), observations)
