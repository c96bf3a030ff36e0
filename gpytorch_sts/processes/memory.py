"""The filter's last state, kept between forecasts for as long as it is true."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..foundation.snapshots import snapshot, unchanged
from ..foundation.transforms import active_transform
from .conditional import Conditional
from .observed import ObservedProcess
from .process import Process
from .source import Source, observed_since


class _Kept(NamedTuple):
    condensed: ObservedProcess
    rows: int
    """How many rows of the source it stands for."""
    fingerprint: Any
    """A snapshot of the process and of those rows."""


class Memory:
    """Conditions a process on observations. Its owner is a model or a prediction strategy, and it dies with them.

    Every call checks what is kept against the values that it came from, so no owner has to say when they change.
    Results are differentiable in the new points alone.
    """

    def __init__(self, condense: bool = True) -> None:
        self._condense = condense
        self._kept: _Kept | None = None

    @property
    def has_state(self) -> bool:
        return self._kept is not None

    def conditional(self, process: Process, source: Source, x: Tensor) -> Conditional:
        """The process at ``x``, given the source. Times from the last observation on need no pass over the history."""
        if active_transform():  # nothing that is made now may be kept, and no_grad would let tangents through
            return observed_since(process, source).frozen().map(lambda tensor, _: tensor.detach()).at(x)
        # What is kept must serve later calls too, and autograd cannot work with tensors made in inference mode.
        with torch.inference_mode(False), torch.no_grad():
            self.catch_up(process, source)
            if self._kept is not None and self._kept.condensed.precedes(x):
                observed = self._kept.condensed
            else:
                observed = observed_since(process, source).frozen()
                if self._condense and observed.precedes(x):
                    observed = self._keep(observed, process, source)
        return observed.at(x)

    def catch_up(self, process: Process, source: Source) -> None:
        """Forget what is no longer true, and filter the rows that have been added since."""
        kept = self._kept
        if kept is None or active_transform():
            return
        self._kept = None
        if kept.rows > source.rows or not unchanged(kept.fingerprint, _fingerprint(process, source, kept.rows)):
            return
        if kept.rows == source.rows:
            self._kept = kept
            return
        with torch.inference_mode(False), torch.no_grad():
            added = observed_since(process, source, kept.rows)
            if not kept.condensed.precedes(added.observations.x):
                return
            extended = kept.condensed.extended(added.observations)
            if added.process is not process:  # the same states, with the combinations that the new rows observe
                extended = extended._replace(process=added.process.frozen())
            self._keep(extended, process, source)

    def _keep(self, observed: ObservedProcess, process: Process, source: Source) -> ObservedProcess:
        condensed = observed.condensed()
        self._kept = _Kept(condensed, source.rows, snapshot(_fingerprint(process, source, source.rows)))
        return condensed

    def copy(self) -> "Memory":
        """A memory that starts from what this one has, for a model that goes on with other observations."""
        memory = Memory()
        memory._kept = self._kept
        return memory


def _fingerprint(process: Process, source: Source, rows: int) -> Any:
    return [process.fingerprint(), source.fingerprint(rows)]
