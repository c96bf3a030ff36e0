"""Filter, smoother and sampler on plain float64 tensors, in two interchangeable engines."""

import functools
import importlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Protocol, cast

import torch
from torch import Tensor

from ..foundation.recording import require_recordable
from ..foundation.transforms import active_transform
from . import diffuse, scan
from .system import Flat, Readout, Smoothed, System, Terms, Whitened, map_system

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


def avoids_waiting(device: torch.device) -> bool:
    """Whether the scan engine is wanted. Looking at a value then costs more than any shortcut could save."""
    return device.type != "cpu" or forced.get() == "scan" or active_transform() is not None


def engine_for(device: torch.device) -> Engine:
    """The engine that the settings ask for, or else the fastest on ``device``."""
    name = forced.get()
    transform = active_transform()
    if transform is not None:
        require_recordable()
        if name == "sequential":
            raise ValueError(f"The 'sequential' engine cannot run under {transform}. Use 'scan', or force no engine.")
    engine = None if avoids_waiting(device) else _sequential()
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


def smooth_in_pieces(
    system: System, targets: Tensor, readout: Readout, length: int
) -> Iterator[tuple[slice, Smoothed]]:
    """``Engine.smooth`` for about ``length`` of the readout's points at a time, in any order, to bound the memory.

    Of ``solved`` and ``precision``, a piece may have only the points from its own on, and the mark of a failure. An
    engine without its own ``smooth_in_pieces`` runs once for each piece.
    """
    engine = engine_for(targets.device)
    count = readout.points.shape[-1]
    if count <= length:
        yield slice(0, count), engine.smooth(system, targets, readout)
    elif (
        hasattr(engine, "smooth_in_pieces")
        and readout.points.dim() == 1
        and not _needs_gradient(system, targets, readout)
    ):
        yield from engine.smooth_in_pieces(system, targets, readout, length)
    else:
        for start in range(0, count, length):
            piece = slice(start, start + length)
            yield piece, engine.smooth(system, targets, readout.part(piece))


def _needs_gradient(system: System, targets: Tensor, readout: Readout) -> bool:
    tensors = [targets, readout.weights]

    def noted(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    map_system(noted, system)
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
