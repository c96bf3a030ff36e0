"""Where the observations of an ``ObservedProcess`` come from."""

from typing import Any, Protocol

from .correlated import CorrelatedObservations
from .observations import Observations
from .observed import ObservedProcess
from .process import Process


class Source(Protocol):
    """Observations that may grow at their end. ``Observations`` is the plain kind; others work them out on demand."""

    @property
    def rows(self) -> int: ...

    def since(self, row: int) -> Observations | CorrelatedObservations:
        """The rows from that one to the end."""

    def fingerprint(self, rows: int) -> Any:
        """All that the first ``rows`` rows depend on, in a form that a snapshot can hold."""


def observed_since(process: Process, source: Source, row: int = 0) -> ObservedProcess:
    """The process given the source's rows from ``row`` on."""
    observations = source.since(row)
    if isinstance(observations, CorrelatedObservations):
        return observations.of(process)
    return ObservedProcess(process, observations)
