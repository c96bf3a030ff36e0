"""The one object through which targets reach an engine."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines import avoids_waiting
from ..foundation.tensors import all_finite, any_true, broadcast, readable, take
from . import residuals
from .chain import Chain
from .conditional import Conditional
from .density import Density, density
from .flat import anchored
from .layout import state_layout
from .observations import Observations, State, require_definite
from .process import Process
from .shares import joined, selecting, shares
from .smoother import Smoother
from .timeline import Timeline


class ObservedProcess(NamedTuple):
    """A process, with the values of its parameters, and observations of it.

    It is immutable, and keeps no results, so it cannot go stale. Results are float64, and in the order of the rows.
    """

    process: Process
    observations: Observations
    past: State | None = None
    """Set by ``condensed``: the state at the first row, which stands for all earlier observations."""

    @property
    def batch_shape(self) -> torch.Size:
        of_past = () if self.past is None else self.past.mean.shape[:-2]
        return broadcast(self.process.batch_shape, self.observations.batch_shape, of_past)

    @property
    def times(self) -> Tensor:
        return self.process.times(self.observations.x)

    @property
    def timeline(self) -> Timeline:
        return self.process.timeline(self.observations.x)

    # Questions about the observations

    def log_likelihood(self) -> Tensor:
        """The log density of the observations, ``(*batch,)``, or an error that says why they have none."""
        if not self.observations.rows:
            return self.density().log_likelihood
        if avoids_waiting(self.observations.x.device):  # as on a GPU
            log_likelihood = self._log_likelihood_with_one_sync()
            if log_likelihood is not None:
                return log_likelihood
        chain = self._whole_chain()
        chain.warn_of_wide_start()
        log_likelihood = density(chain, self._residuals()).log_likelihood
        if not all_finite(log_likelihood):
            self.observations.require_finite()
            require_definite(log_likelihood)
        return log_likelihood

    def density(self, columns: Tensor | None = None) -> Density:
        """The terms of that density, which are NaN for a series that has none.

        Args:
            columns: ``(*batch, N, c)``: other residuals to score in the place of ``y − mean``, in one pass. They must
                be zero where ``y`` is missing.
        """
        targets = self._residuals() if columns is None else columns
        if not self.observations.rows:
            nothing = targets.new_zeros(self.batch_shape, dtype=torch.float64)
            return Density(nothing[..., None] + targets.sum(-2), nothing, nothing, nothing)
        return density(self._whole_chain(), targets)

    def leave_one_out(self) -> residuals.LeftOut:
        """The error and the variance of predicting each observation from all the others."""
        self.observations.require_finite()
        parts = [residuals.leave_one_out(share._whole_chain(), share._residuals()) for share in self._shares()]
        return residuals.LeftOut(*(joined(field, self.batch_shape) for field in zip(*parts, strict=True)))

    def standardized_errors(self) -> Tensor:
        """One-step errors over their standard deviation, ``(*batch, N)``; NaN if missing or used up by a flat prior."""
        self.observations.require_finite()
        parts = [residuals.standardized_errors(share._whole_chain(), share._residuals()) for share in self._shares()]
        return joined(parts, self.batch_shape)

    def smoother(self) -> Smoother:
        """For smoothing one set of values after another at the observed rows."""
        return Smoother(self._whole_chain(), self.observations.mean)

    def break_scores(self) -> Tensor:
        """The standardised evidence for a jump of the level just before each row, ``(*batch, N)``; NaN without one."""
        x = self.observations.x
        levels = [index for index, state in enumerate(state_layout(self.process, x)) if state.is_level]
        if not levels:
            return x.new_full((*self.batch_shape, self.observations.rows), torch.nan, dtype=torch.float64)
        return self.jump_scores(x, levels[:1])[..., 0]

    def jump_scores(self, x: Tensor, states: list[int]) -> Tensor:
        """The same for a jump of each of some states, between the rows ``x (*batch, M, D)``: ``(*batch, M, m)``."""
        timeline = self.process.timeline(x)
        score, variance, unknown = self.at(timeline.sort(x, -2)).states("scores", only=states)
        just_after = (score * variance.rsqrt()).masked_fill(unknown | (variance <= 0), torch.nan)
        return timeline.unsort(torch.nn.functional.pad(just_after, (0, 0, 1, -1), value=torch.nan), -2)

    def check(self) -> None:
        """Raise now whatever a later computation would about the inputs, and warn of a faulty component."""
        if not self.observations.rows:
            return
        timeline = self._chain().timeline
        for factor in self.process.factors:
            factor.compare_forms(timeline.times)

    # Questions about other points

    def at(self, x: Tensor, part: str | None = None) -> Conditional:
        """The process at ``x (*batch, M, D)`` given the observations, or one named part of it."""
        self.observations.require_finite()
        if self.past is not None and not self.precedes(x):
            raise ValueError("A condensed process only knows the times from its last observation on.")
        return Conditional(self.process, x, self.observations, self.past, part)

    def precedes(self, x: Tensor) -> bool:
        """Whether every series has been observed, and no time in ``x`` is before its last observation."""
        if not readable(x) or not self.observations.rows:
            return False
        known = self.observations.observed
        if self.past is not None:
            known = known | (torch.arange(self.observations.rows, device=x.device) == 0)
        last = torch.where(known, self.times.double(), -torch.inf).amax(-1, keepdim=True)
        return not any_true(last.isinf()) and not any_true(~(self.process.times(x) >= last))

    # The same, but different

    def with_observations(self, **fields: Tensor) -> "ObservedProcess":
        """The same with another ``x``, ``y``, ``mean`` or ``noise``."""
        self._require_whole()
        return ObservedProcess(self.process, self.observations._replace(**fields))

    def with_parameters(self, values: Mapping[str, Tensor]) -> "ObservedProcess":
        """The same with other values ``(*batch, k)``, named like ``"trend.level_variance"``."""
        self._require_whole()
        return ObservedProcess(self.process.with_parameters(values), self.observations)

    def extended(self, new: Observations) -> "ObservedProcess":
        """The same with more observations."""
        if self.past is not None and not self.precedes(new.x):
            raise ValueError("A condensed process only takes observations from its last one on.")
        return self._replace(observations=self.observations.joined(new))

    @torch.no_grad()
    def condensed(self) -> "ObservedProcess":
        """The same for all times from the last observation on, at a cost that no longer depends on the history.

        Every series must have been observed. The result is not differentiable in what it condenses.
        """
        self.observations.require_finite()
        chain = self._chain()
        whitened = chain.whiten(self._residuals())
        require_definite(whitened.logdet)
        positions = torch.arange(self.observations.rows, device=whitened.mean.device)
        last = (chain.system.observed * positions).amax(-1, keepdim=True)
        past = chain.last_state(whitened)
        x = self.process.at_outputs(take(chain.sorted_x, last, -2), positions[:1])  # an output that every process has
        return ObservedProcess(self.process, Observations.missing_at(x), past)

    def frozen(self) -> "ObservedProcess":
        """A copy that no later change to the kernel, or to the caller's tensors, reaches."""
        return ObservedProcess(self.process.frozen(), Observations(*map(torch.clone, self.observations)), self.past)

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "ObservedProcess":
        """The same with ``function`` applied to every tensor and the number of its dimensions after the batch."""
        process = self.process.map(lambda tensor: function(tensor, 1))
        past = None if self.past is None else self.past.map(function)
        return ObservedProcess(process, self.observations.map(function), past)

    def select(self, *indices: Tensor | int | slice) -> "ObservedProcess":
        """Some series of the batch. What all series share stays shared, so the result may have a smaller batch."""
        return self.map(selecting(self.batch_shape, indices))

    def _shares(self) -> list["ObservedProcess"]:
        """The parts of a batch that is too large to smooth at once, or else the whole."""
        selections = shares(self.process, self.observations.x, self.batch_shape, self.observations.rows)
        return [self.map(select) for select in selections] or [self]

    # The way to the engine

    def _log_likelihood_with_one_sync(self) -> Tensor | None:
        """The log density, if the times are those of the last call and all is well; otherwise None.

        Each look at a value waits for the device to finish its work. So the times are presumed to be the same, and
        that is checked together with the result.
        """
        timelines = self.process.timelines
        if timelines is None or self.past is not None:
            return None
        presumed = timelines.presumed(self.times)
        if presumed is None:
            return None
        try:
            chain = self._chain(presumed)
        except ValueError:  # it may be about the presumed times
            return None
        log_likelihood = density(chain, self._residuals()).log_likelihood

        # The answers come back as floats in one tensor, so that there is one wait.
        looks = [log_likelihood.detach().sum(), (presumed.given == self.times).all()]
        may_start_wide = chain.may_start_wide()
        if may_start_wide is not None:
            looks.append(may_start_wide)
        total, are_same_times, *is_wide = torch.stack(looks).tolist()
        timelines.are_steady = bool(are_same_times)
        is_well = are_same_times and math.isfinite(total) and not any(is_wide)
        return log_likelihood if is_well else None

    def _residuals(self) -> Tensor:
        """As the one column of targets that the engine gets."""
        return self.observations.residuals[..., None]

    def _chain(self, presumed: Timeline | None = None) -> Chain:
        observed = self.observations.observed
        x = self.observations.x
        if self.past is not None:
            return Chain(self.process, Timeline(self.times), x, self.observations.noise, observed, self.past)
        timeline = presumed or self.process.timeline(x)
        if self.process.has_flat and any_true(~timeline.sort(observed)[..., :1]):
            x = anchored(self.process, x, observed)
            timeline = self.process.timeline(x)
        return Chain(self.process, timeline, x, self.observations.noise, observed, checks_start=presumed is None)

    def _whole_chain(self) -> Chain:
        self._require_whole()
        return self._chain()

    def _require_whole(self) -> None:
        if self.past is not None:
            raise ValueError("A condensed process no longer has its observations.")
