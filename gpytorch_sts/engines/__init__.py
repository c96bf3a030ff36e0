"""Filter, smoother and sampler on plain float64 tensors, in two interchangeable engines."""

import functools
import importlib
import warnings
from contextvars import ContextVar
from typing import Protocol, cast

import torch
from torch import Tensor

from . import diffuse, scan
from .system import Flat, Readout, Smoothed, System, Terms, Whitened

forced: ContextVar[str | None] = ContextVar("engine", default=None)


class Engine(Protocol):
    """What an engine does. ``targets`` is ``(*batch, N, c)``: ``c`` series that share one covariance."""

    def whiten(self, system: System, targets: Tensor) -> Whitened:
        """Run the filter. ``targets`` must be zero at the points that are not observed."""

    def smooth(self, system: System, targets: Tensor, readout: Readout) -> Smoothed:
        """Run the filter and the smoother.

        A target ``v`` at a point that is not observed tilts the density by ``exp(v f)``. That moves every mean by
        ``v`` times its covariance with ``f``, which is how a covariance matrix multiplies a vector in linear time.
        """

    def propagate(self, system: System, shocks: Tensor) -> Tensor:
        """The signal ``(*batch, N, c)`` of a state that starts at zero and receives ``shocks (*batch, N, d, c)``."""


@functools.cache
def _sequential() -> Engine | None:
    try:
        return cast(Engine, importlib.import_module(".sequential", __name__))
    except ImportError as error:
        warnings.warn(f"numba is not usable ({error}), so the slower 'scan' engine runs on the CPU.", stacklevel=2)
        return None


def engine_for(device: torch.device) -> Engine:
    """The engine that the settings ask for, or else the fastest on ``device``."""
    name = forced.get()
    engine = _sequential() if name != "scan" and device.type == "cpu" else None
    if engine is None and name == "sequential":
        raise ValueError(f"The 'sequential' engine needs numba and CPU tensors (these are on {device}); use 'scan'.")
    return engine or cast(Engine, scan)


def integrate(system: System, targets: Tensor, flat: Flat | None = None) -> Terms:
    """The terms of the density of zero-mean ``targets (*batch, N, c)``, which must be zero where not observed.

    They follow from any engine's ``whiten``. An engine with a quicker way has its own ``integrate``.
    """
    engine = engine_for(targets.device)
    if hasattr(engine, "integrate"):
        return engine.integrate(system, targets, flat)
    return diffuse.integrate(engine.whiten, system, targets, flat)
