"""The order of a set of times, and the distinct steps between them."""

import warnings
from collections import deque
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines import avoids_waiting
from ..foundation.tensors import all_finite, any_true, join, least_where, readable, smallest, take
from ..foundation.transforms import active_transform, is_constant, is_tracing
from .component import Component

_ROUNDINGS = 4
"""Units in the last place by which a time may miss a grid point, having been scaled and shifted a few times."""
_WIDEST_SLACK = 0.05
"""The share of a step past which a time is off the grid, however coarse its dtype."""
_SLACK_ON_A_GRID = 1e-6
"""In steps. Where only grid points are allowed, times written with six decimals still count as such."""
_SLACK_OFF_A_GRID = 1e-9
"""In steps. Where any time is allowed, only the drift of a running sum of steps is forgiven."""
_FEWEST_UNITS_A_GAP = 64
"""A gap of fewer units in the last place is visibly changed by rounding, by over 1%."""
_ROUNDED_MEAN = 1.001
"""Equal gaps may each exceed their mean by rounding."""
_REPEATED = 1e-7
"""A gap below this share of the mean gap is a repeated time, and no guide to the spacing."""
_SAMPLED_GAPS = 1024
_LEAST_STRIDE = 4
"""A sample of more than a quarter of the gaps would save nothing."""
_MOSTLY_DISTINCT = 900
"""If this many of the sampled gaps differ, the times are irregular, and sorting all the gaps would find little."""


class Span(NamedTuple):
    """Steps in a component's own units, one for each row of its tables."""

    gap: Tensor
    start: Tensor


class Spacing:
    """The usual gap between observations: the longest that is not above the mean, so that a break does not count."""

    def __init__(self, times: Tensor, observed: Tensor) -> None:
        self.count = observed.sum(-1, keepdim=True).clamp_min(1)
        """``(*batch, 1)``: of the observations, and at least one."""
        latest = torch.where(observed, times, first_observed(times, observed)).cummax(-1).values
        gaps = latest.diff(prepend=latest[..., :1])
        mean = gaps.sum(-1, keepdim=True) / (self.count - 1).clamp_min(1)
        usual = torch.where(gaps <= mean * _ROUNDED_MEAN, gaps, 0.0).amax(-1, keepdim=True)
        self.gap = torch.where(usual > _REPEATED * mean, usual, torch.where(mean > 0, mean, 1.0))
        """``(*batch, 1)``"""
        self._spans: dict[float | None, Span] = {}

    def span(self, component: Component) -> Span:
        """One such gap, in the component's own units."""
        step = component.step
        if step not in self._spans:
            self._spans[step] = Span(self.gap if step is None else (self.gap / step).ceil(), torch.zeros_like(self.gap))
        return self._spans[step]


def first_observed(times: Tensor, observed: Tensor) -> Tensor:
    """``(*batch, 1)``; the last time, for a series without observations."""
    return torch.where(observed, times, times.amax(-1, keepdim=True)).amin(-1, keepdim=True)


class DistinctGaps(NamedTuple):
    gaps: Tensor
    """``(G,)``, increasing."""
    rows: Tensor
    """``(*batch, N)``: one more than the place of the gap that leads to each point, and 0 for the first point."""


def _steps_to(times: Tensor) -> Span:
    """The step that leads to each time. That to the first has no length."""
    before = torch.cat([times[..., :1], times[..., :-1]], -1)
    return Span(times - before, before)


class Timeline:
    """Times ``(*batch, N)``. What follows from them is worked out when it is first needed, and then kept."""

    def __init__(self, given: Tensor) -> None:
        if not all_finite(given):
            raise ValueError(
                "x has NaN or infinite times. Give every row a finite time; to mark a value as missing, "
                "put the NaN in the targets."
            )
        self.given = given
        self.dtype = given.dtype if given.is_floating_point() else torch.float64
        self.eps = torch.finfo(self.dtype).eps
        self._spans: dict[tuple[object, ...], Span] = {}
        self._on_grid: dict[tuple[object, ...], bool] = {}
        self._spacing: tuple[Tensor, Spacing] | None = None

    # Order

    @cached_property
    def order(self) -> Tensor | None:
        """The given position of each time in increasing order, or None if they came in that order."""
        times = self.given.detach()
        if readable(times) and not is_tracing() and (times.shape[-1] < 2 or not times.numel() or self._is_increasing):
            return None
        return times.argsort(dim=-1, stable=True)

    @property
    def _is_increasing(self) -> bool:
        if not self.given.is_floating_point():  # float64 may merge large integers
            return not any_true(self.given[..., 1:] < self.given[..., :-1])
        return smallest(self._given_steps.gap) >= 0

    @cached_property
    def rank(self) -> Tensor:
        """The sorted position of each given time."""
        if self.order is None:
            return self._positions
        return torch.empty_like(self.order).scatter(-1, self.order, self._positions.expand_as(self.order))

    @cached_property
    def _positions(self) -> Tensor:
        return torch.arange(self.given.shape[-1], device=self.given.device)

    def sort(self, values: Tensor, dim: int = -1) -> Tensor:
        """Values for each given time, or one for all, in the order of time."""
        if self.order is None or values.shape[dim] == 1:
            return values
        return take(values, self.order, dim)

    def unsort(self, values: Tensor, dim: int = -1) -> Tensor:
        """Values in the order of time, back in the given order."""
        return values if self.order is None else take(values, self.rank, dim)

    @cached_property
    def times(self) -> Tensor:
        """In increasing order, and in float64."""
        return self.sort(self.given.double())

    @cached_property
    def _given_steps(self) -> Span:
        return _steps_to(self.given.double())

    @cached_property
    def _steps(self) -> Span:
        """From the time before each, and for the first from itself."""
        return self._given_steps if self.order is None else _steps_to(self.times)

    @cached_property
    def gaps(self) -> Tensor:
        return self._steps.gap[..., 1:]

    def spacing(self, observed: Tensor) -> Spacing:
        """Of the observations, for a mask ``observed (*batch, N)`` in the order of time."""
        if avoids_waiting(observed.device) or not readable(observed):  # there, comparing costs more than it saves
            return Spacing(self.times.detach(), observed)
        known = self._spacing
        if known is None or not torch.equal(known[0], observed):
            known = self._spacing = observed.clone(), Spacing(self.times.detach(), observed)
        return known[1]

    # Checks

    @cached_property
    def earliest(self) -> float:
        return smallest(self.times[..., 0]) if readable(self.given) else torch.inf

    @cached_property
    def latest_start(self) -> Tensor:
        """The first time of the series that starts last."""
        return self.times.detach()[..., 0].amax()

    @cached_property
    def widest_spacing(self) -> Tensor:
        """The time that there is for each point, in the series that has most."""
        times = self.times.detach()
        return (times[..., -1] - times[..., 0]).amax() / times.shape[-1]

    def _has_time_before(self, time: float) -> bool:
        if is_tracing():  # the trace then holds for any times that give the same answer
            return any_true(self.given.double() < time)
        return self.earliest < time

    def require_after_origin(self, component: Component, diffuse: bool = False) -> None:
        """Refuse times before the origin of a component whose state starts there."""
        origin = component.origin
        if origin is None or not self._has_time_before(origin - self.eps * abs(origin)):
            return
        remedy = f"Pass origin={self.earliest!r} or earlier to that kernel"
        if diffuse:
            remedy += "; unlike a trend or a season, it keeps its proper prior under diffuse=True"
        elif component.flat:
            remedy += ", or use StructuralGP(..., diffuse=True), which takes any times"
        raise ValueError(
            f"x has the time {self.earliest!r}, before origin={origin!r} of {type(component).__name__}, where its "
            f"state starts. {remedy}. Standardised times are negative, and learned inducing points or warped times "
            "can drift below the data, so leave a margin for those."
        )

    @cached_property
    def blurred(self) -> bool:
        """Whether rounding to the inputs' dtype has moved the times by a visible part of their spacing."""
        if self.given.dtype == torch.float64 or not readable(self.given) or not self.gaps.numel():
            return False
        if not self.given.is_floating_point():
            merged = (self.gaps == 0) & (self.sort(self.given).diff() != 0)
            return any_true(merged)
        last_place = self.eps * self.times.abs().amax(-1)
        evenly_spaced = (self.gaps == self.gaps[..., :1]).all(-1) & (self.gaps[..., 0] > 0)
        whole_or_equal = (self.times == self.times.round()).all(-1) | (self.gaps == 0).all(-1)
        exact = evenly_spaced | ((last_place < 1) & whole_or_equal)
        crowded = self.gaps.mean(-1) < _FEWEST_UNITS_A_GAP * last_place
        return any_true(crowded & ~exact)

    def warn_if_blurred(self) -> None:
        if self.blurred:
            warnings.warn(
                f"The times in x have lost their resolution: they are too large for their spacing to be held in "
                f"{self.dtype}. Use float64, or subtract the first time before converting.",
                stacklevel=2,
            )

    # Times and steps as a component sees them

    def local(self, component: Component, times: Tensor, anywhere: bool = False) -> Tensor:
        """Float64 ``times`` less the component's origin, in its steps if it has a grid.

        A grid without an origin passes through our first time. Unless the state may start ``anywhere``, a time that
        rounding has put just before the origin is moved onto it.
        """
        local = times
        if component.origin is not None:
            local = times - component.origin
            local = local if anywhere else local.clamp_min(0)
        elif component.step is not None:
            local = times - self.times[..., :1]
        if component.step is None:
            return local
        return self._snapped(component, times, local / component.step, component.step)

    def _snapped(self, component: Component, times: Tensor, steps: Tensor, step: float) -> Tensor:
        """``steps`` made whole where they miss a whole number by rounding alone. The gradient is left as it is."""
        whole = steps.detach().round()
        rounding = (_ROUNDINGS * self.eps / step * times.detach().abs()).clamp_max(_WIDEST_SLACK)
        slack = rounding + (_SLACK_ON_A_GRID if component.grid_only else _SLACK_OFF_A_GRID)
        on_grid = (whole - steps.detach()).abs() <= slack
        if component.grid_only and any_true(~on_grid):
            stray = least_where(~on_grid, times)
            raise ValueError(
                f"x has the time {stray!r}, off the grid of {type(component).__name__}: times must be whole "
                f"multiples of step={step!r} apart. Set step to the spacing of the data, or use CARMAKernel, which "
                "takes any times."
            )
        return torch.where(on_grid, whole + (steps - steps.detach()), steps)

    @cached_property
    def _distinct(self) -> DistinctGaps | None:
        """The distinct gaps, if there are few enough to be worth sharing."""
        if not is_constant(self.times) or not readable(self.times) or not self.gaps.numel():
            return None
        gaps = self.gaps.flatten()
        stride = len(gaps) // _SAMPLED_GAPS
        if stride >= _LEAST_STRIDE and len(set(gaps[::stride].tolist())) > _MOSTLY_DISTINCT:
            return None
        if bool((gaps == gaps[0]).all()):
            return DistinctGaps(gaps[:1].clone(), self._positions.clamp_max(1))
        distinct, places = self.gaps.unique(return_inverse=True)
        if len(distinct) >= self.gaps.shape[-1]:
            return None
        return DistinctGaps(distinct, torch.nn.functional.pad(places + 1, (1, 0)))

    def can_share(self, component: Component) -> bool:
        """Whether steps of equal length are equal for this component, so that they can share a row of its tables."""
        if self._distinct is None or component.uses_start:
            return False
        if component.step is None:
            return True
        key = component.origin, component.step, component.grid_only
        if key not in self._on_grid:
            steps = self.local(component, self.times, anywhere=True)
            self._on_grid[key] = bool((steps == steps.round()).all())
        return self._on_grid[key]

    def rows(self, shared: bool) -> Tensor:
        """The row of the tables that leads to each point."""
        return self._distinct.rows if shared and self._distinct else self._positions

    def span(self, component: Component, shared: bool, from_origin: bool) -> Span:
        """The component's steps. Row 0 leads to the first time, from the origin or else from that time itself."""
        key = component.origin, component.step, component.grid_only, shared, from_origin
        if key not in self._spans:
            self._spans[key] = self._span(component, shared, from_origin)
        return self._spans[key]

    def _span(self, component: Component, shared: bool, from_origin: bool) -> Span:
        distinct = self._distinct if shared else None
        if not distinct and component.origin is None and component.step is None:
            return self._steps
        local = self.local(component, self.times[..., :1] if distinct else self.times, anywhere=not from_origin)
        first = local[..., :1]
        begin = torch.zeros_like(first) if from_origin and component.origin is not None else first
        if distinct:
            gaps = distinct.gaps if component.step is None else (distinct.gaps / component.step).round()
            starts = torch.zeros_like(gaps)
        else:
            gaps = self.gaps if component.step is None else local.diff()
            starts = local[..., :-1]
        return Span(join(first - begin, gaps), join(begin, starts))


def _can_be_kept(times: Tensor) -> bool:
    return readable(times) and not times.requires_grad and active_transform() is None


def _kind(times: Tensor) -> tuple[object, ...]:
    return times.shape, times.dtype, times.device, times.is_inference()


class Timelines:
    """The timelines of the last two data sets, such as those for training and for validation.

    A kernel or a model owns one of these, so that its times are sorted once and not at every step of training.
    """

    def __init__(self) -> None:
        self._recent: deque[Timeline] = deque(maxlen=2)
        self.are_steady = True
        """False once times have been presumed wrongly, as when they change at every step."""

    def of(self, times: Tensor) -> Timeline:
        """The timeline of ``times``, which is reused if their values came lately."""
        if not _can_be_kept(times):
            return Timeline(times)
        for timeline in self._like(times):
            if torch.equal(timeline.given, times):
                return timeline
        timeline = Timeline(times.clone())
        self._recent.appendleft(timeline)
        return timeline

    def presumed(self, times: Tensor) -> Timeline | None:
        """The timeline that ``times`` most likely have, found without looking at them. The caller must check it."""
        if not (self.are_steady and _can_be_kept(times)):
            return None
        candidates = self._like(times)
        if len(candidates) != 1 or candidates[0].blurred:  # a blurred one would warn of times that may have gone
            return None
        return candidates[0]

    def _like(self, times: Tensor) -> list[Timeline]:
        """Those that could serve for these times, if their values are the same."""
        inference = torch.is_inference_mode_enabled()  # what is made in that mode cannot be differentiated through
        wanted = times.shape, times.dtype, times.device, inference
        return [timeline for timeline in tuple(self._recent) if _kind(timeline.given) == wanted]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Timelines, ()
