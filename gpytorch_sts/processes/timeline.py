"""The order of a set of times and the distinct steps between them, worked out once for each data set."""

import warnings
from collections import deque
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import any_true, join, readable, take
from .component import Component


class Span(NamedTuple):
    """Steps in a component's own units, one for each row of the tables."""

    gap: Tensor
    start: Tensor


def local_times(component: Component, times: Tensor, first: Tensor, eps: float) -> Tensor:
    """Times as a component sees them. ``first`` anchors a grid without origin; ``eps`` is the inputs' precision."""
    if component.origin is not None:
        local = (times - component.origin).clamp_min(0)
    else:
        local = times if component.step is None else times - first
    if component.step is None:
        return local
    local = local / component.step
    whole = local.detach().round()
    slack = (4 * eps / component.step * times.detach().abs()).clamp_max(0.05) + (1e-6 if component.grid_only else 1e-9)
    near = (whole - local.detach()).abs() <= slack
    if component.grid_only and any_true(~near):
        raise ValueError(
            f"x has the time {times.expand_as(near)[~near][0].item()!r}, off the grid of {type(component).__name__}: "
            f"times must be whole multiples of step={component.step!r} apart. Set step to the spacing of the data, "
            "or use CARMAKernel, which takes any times."
        )
    return torch.where(near, whole + (local - local.detach()), local)


class Timeline:
    """Times ``(*batch, N)`` in increasing order, and the steps that lead to each."""

    def __init__(self, given: Tensor, order: Tensor | None = None) -> None:
        self.given = given
        self.eps = torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
        times = given.double()
        if any_true(~times.isfinite()):
            raise ValueError(
                "x has NaN or infinite times. Give every row a finite time; to mark a value as missing, "
                "put the NaN in the targets."
            )
        if order is None and (not readable(times) or any_true(times[..., 1:] < times[..., :-1])):
            order = times.detach().argsort(dim=-1, stable=True)
        self.order = order
        self.times = self.sort(times)
        self._spans: dict[tuple[object, ...], Span] = {}
        self._on_grid: dict[tuple[object, ...], bool] = {}

    def sort(self, values: Tensor, dim: int = -1) -> Tensor:
        return values if self.order is None or values.shape[dim] == 1 else take(values, self.order, dim)

    def unsort(self, values: Tensor, dim: int = -1) -> Tensor:
        return values if self.order is None else take(values, self.rank, dim)

    @cached_property
    def rank(self) -> Tensor:
        """The sorted position of each given time."""
        count = torch.arange(self.times.shape[-1], device=self.times.device)
        if self.order is None:
            return count
        return torch.empty_like(self.order).scatter_(-1, self.order, count.expand_as(self.order))

    @cached_property
    def gaps(self) -> Tensor:
        return self.times.diff()

    @cached_property
    def earliest(self) -> float:
        return self.times[..., 0].min().item() if readable(self.times) else torch.inf

    @cached_property
    def blurred(self) -> bool:
        """Whether rounding to the inputs' dtype has moved the times by a visible part of their spacing."""
        if self.given.dtype == torch.float64 or not readable(self.given) or not self.gaps.numel():
            return False
        if not self.given.is_floating_point():
            return bool(((self.gaps == 0) & (self.sort(self.given).diff() != 0)).any())
        resolution = self.eps * self.times.abs().amax(-1)
        even = (self.gaps == self.gaps[..., :1]).all(-1) & (self.gaps[..., 0] > 0)
        exact = (resolution < 1) & ((self.times == self.times.round()).all(-1) | (self.gaps == 0).all(-1))
        return bool((~even & ~exact & (self.gaps.mean(-1) < 64 * resolution)).any())

    def check(self, component: Component) -> None:
        """Refuse times before the component's origin, and warn of times that have lost their resolution."""
        origin = component.origin
        if origin is not None and self.earliest < origin - self.eps * abs(origin):
            raise ValueError(
                f"x has the time {self.earliest!r}, before origin={origin!r} of {type(component).__name__}. "
                "Give the kernel an origin at or before the earliest time."
            )
        self.warn_if_blurred()

    def warn_if_blurred(self) -> None:
        if self.blurred:
            warnings.warn(
                f"The times in x have lost their resolution: they are too large for their spacing to be held in "
                f"{self.given.dtype if self.given.is_floating_point() else torch.float64}. "
                "Use float64, or subtract the first time before converting.",
                stacklevel=2,
            )

    @cached_property
    def _distinct(self) -> tuple[Tensor, Tensor] | None:
        """The distinct gaps and the row of each point, if there are few enough to be worth sharing."""
        if self.times.requires_grad or not readable(self.times) or not self.gaps.numel():
            return None
        flat = self.gaps.flatten()
        if bool((flat == flat[0]).all()):
            return flat[:1], torch.arange(self.times.shape[-1], device=flat.device).clamp_max_(1)
        if len(flat) > 4096 and len(flat[:: len(flat) // 1024].unique()) > 900:
            return None
        gaps, index = self.gaps.unique(return_inverse=True)
        return (gaps, torch.nn.functional.pad(index + 1, (1, 0))) if len(gaps) < self.gaps.shape[-1] else None

    @cached_property
    def _own_rows(self) -> Tensor:
        return torch.arange(self.times.shape[-1], device=self.times.device)

    def _local(self, component: Component, times: Tensor) -> Tensor:
        return local_times(component, times, self.times[..., :1], self.eps)

    def can_share(self, component: Component) -> bool:
        """Whether steps of equal length are equal for this component."""
        if self._distinct is None or component.uses_start:
            return False
        key = component.origin, component.step, component.grid_only
        if component.step is not None and key not in self._on_grid:
            local = self._local(component, self.times)
            self._on_grid[key] = bool((local == local.round()).all())
        return self._on_grid.get(key, True)

    def rows(self, shared: bool) -> Tensor:
        return self._distinct[1] if shared and self._distinct else self._own_rows

    def span(self, component: Component, shared: bool, from_origin: bool) -> Span:
        """The component's steps. Row 0 leads to the first time, from the origin or else from that time itself."""
        key = component.origin, component.step, component.grid_only, shared, from_origin
        if key not in self._spans:
            local = self._local(component, self.times[..., :1] if shared else self.times)
            first = local[..., :1]
            begin = torch.zeros_like(first) if from_origin and component.origin is not None else first
            if shared and self._distinct:
                gaps = self._distinct[0] if component.step is None else (self._distinct[0] / component.step).round()
                starts = torch.zeros_like(gaps)
            else:
                gaps, starts = self.gaps if component.step is None else local.diff(), local[..., :-1]
            self._spans[key] = Span(join(first - begin, gaps), join(begin, starts))
        return self._spans[key]


_recent: deque[Timeline] = deque(maxlen=2)


def timeline_of(times: Tensor) -> Timeline:
    """The timeline of ``times``, reused if the same values came lately, as they do on every training step."""
    if times.requires_grad or not readable(times) or torch.is_inference_mode_enabled():
        return Timeline(times)
    for known in tuple(_recent):
        given = known.given
        if (given.shape, given.dtype, given.device) == (times.shape, times.dtype, times.device) and given.equal(times):
            return known
    timeline = Timeline(times.clone())
    _recent.appendleft(timeline)
    return timeline
