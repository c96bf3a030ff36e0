"""A process at a set of points, sorted into the Markov chain that an engine runs."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines import engine_for, smooth_in_pieces
from ..engines.diffuse import FlatStates, flat_means, flat_states
from ..engines.system import Block, Flat, Readout, Smoothed, System, Whitened, loadings
from ..foundation.limits import check_states
from ..foundation.tensors import broadcast, inner_products, take
from ..foundation.transforms import is_differentiated
from .flat import ordinary_sizes, with_variances
from .observations import State, require_definite
from .process import Process
from .product import scale_loading
from .tables import check_tables
from .term import Factor, Term, size_of
from .timeline import Span, Timeline
from .wide_start import Start, warn_if_digits_are_lost

LAST_POINT = slice(-1, None)
"""The cheapest readout, for when only the smoother's ``solved`` and ``precision`` are wanted."""


class Part(NamedTuple):
    """Points that see one part of the process alone."""

    name: str
    points: Tensor
    """A mask ``(*batch, N)``."""


class Chain:
    """The engine's ``system`` for some points. Arguments and results are in the caller's order, unless they say not.

    Under a flat prior, each flat initial state follows the targets through the engine as one more column;
    ``engines/diffuse.py`` explains why.

    Args:
        timeline: of the times in ``x``.
        x: ``(*batch, N, D)``.
        noise: ``(*batch, N or 1)``.
        observed: ``(*batch, N)``.
        past: the state to resume from, which is that at the first point.
        checks_start: whether to look for very large initial variances, which waits for the device.
    """

    def __init__(
        self,
        process: Process,
        timeline: Timeline,
        x: Tensor,
        noise: Tensor,
        observed: Tensor,
        past: State | None = None,
        part: Part | None = None,
        checks_start: bool = True,
    ) -> None:
        self.process = process
        self.timeline = timeline
        self.past = past
        self.engine = engine_for(x.device)
        past_batch = () if past is None else past.mean.shape[:-2]
        self.batch = broadcast(process.batch_shape, x.shape[:-2], noise.shape[:-1], observed.shape[:-1], past_batch)
        self.sorted_x = timeline.sort(x, -2)
        noise = timeline.sort(noise.double())
        observed = timeline.sort(observed)

        self._check_times()
        self._shares_rows = all(map(self._can_share_rows, process.terms))
        self.sizes = self._ordinary_sizes(noise, observed)
        """``(*batch, d)``, or None if no state is flat."""
        self.flat_indices: list[int] = []
        """The states that get a column of their own: the flat ones, or else those of a wide start."""
        blocks = self._blocks(part)
        covariance = None if past is None else past.covariance.double()
        self.centred_system = System(blocks, timeline.rows(self._shares_rows), noise, observed, None, covariance)
        """``system`` without its starting means."""

        self.prior_information: Tensor | None = None
        """``(*batch, r)``, if the ``flat_indices`` only stand for very large variances; see ``wide_start.py``."""
        self._may_lose_digits = past is None and checks_start and self._start.is_wide()
        if self._may_lose_digits:
            self._split_wide_start()

    # Building the system

    def _is_flat(self, term: Term) -> bool:
        return self.process.diffuse and term.flat

    def _check_times(self) -> None:
        self.timeline.warn_if_blurred()
        for term in self.process.terms:
            if not self._is_flat(term):  # a flat prior has no place in time
                for factor in term.factors:
                    self.timeline.require_after_origin(factor.component, self.process.diffuse)

    def _can_share_rows(self, term: Term) -> bool:
        """Whether steps of equal length have equal matrices. A product's shock grows with its factors."""
        if term.single is None and not term.stationary:
            return False
        return all(self.timeline.can_share(factor.component) for factor in term.factors if factor.component.timed)

    def _ordinary_sizes(self, noise: Tensor, observed: Tensor) -> Tensor | None:
        if not self.process.has_flat:
            return None
        if self.past is not None:
            return self.past.sizes
        return ordinary_sizes(self.process, self.timeline, self.sorted_x, noise, observed).detach()

    def _blocks(self, part: Part | None) -> list[Block]:
        """The blocks of all terms, side by side. This also fills in ``flat_indices``."""
        blocks: list[Block] = []
        for term in self.process.terms:
            of_term = self._blocks_of(term)
            if part is not None and term.part != part.name:
                of_term = scale_loading(of_term, self.timeline.sort(~part.points).double())
            if self._is_flat(term) and self.sizes is not None:
                first = size_of(blocks)
                stop = first + size_of(of_term)
                self.flat_indices += range(first, stop)
                of_term = with_variances(of_term, self.sizes[..., first:stop].square())
            blocks += of_term
        check_states(size_of(blocks), "The kernel", "Use fewer harmonics, regressors or lags.")
        return blocks

    def _blocks_of(self, term: Term) -> list[Block]:
        from_origin = self.past is None and not self._is_flat(term)

        def span_of(factor: Factor) -> Span:
            return self._timeline_of(factor).span(factor.component, self._shares_rows, from_origin)

        if term.single is None or term.single.large or term.copies > 1:
            rows = span_of(term.factors[0]).gap.shape[-1]
            check_tables(term, rows, self.batch.numel(), self.sorted_x.device)
        return term.loaded_blocks(span_of, self.sorted_x)

    def _timeline_of(self, factor: Factor) -> Timeline:
        """Ours, unless the factor reads the same times from another column, to which their gradient must go."""
        has_own_column = factor.component.timed and factor.columns[0] != self.process.time_columns[0]
        if has_own_column and is_differentiated(self.sorted_x):
            return Timeline(self.sorted_x[..., factor.columns[0]])
        return self.timeline

    @property
    def _start(self) -> Start:
        flat = self.flat_indices if self.prior_information is None else []
        return Start(self.process, self.timeline, self.sorted_x, self.centred_system, flat)

    def may_start_wide(self) -> Tensor | None:
        """For a chain that has not checked its start: a boolean, not yet read, that is true if it should have."""
        return self._start.may_be_wide()

    def _split_wide_start(self) -> None:
        """From here on, its large part is treated like flat states that have a prior."""
        split = None if self.flat_indices else self._start.split()
        if split is not None:
            self.centred_system = split.system
            self.flat_indices = split.states
            self.sizes = split.sizes
            self.prior_information = split.information

    def warn_of_wide_start(self) -> None:
        """The density leaves this to its caller, because an optimiser passes through such values on its way."""
        if not self._may_lose_digits:
            return
        self._may_lose_digits = False  # once is enough
        with torch.no_grad():
            no_targets = self.sorted_x.new_zeros(self.sorted_x.shape[-2], 1)
            posterior = None if self.prior_information is None else self.flat_states(no_targets)
            warn_if_digits_are_lost(self._start, posterior)

    @property
    def flat(self) -> Flat | None:
        if self.sizes is None:
            return None
        all_flat = len(self.flat_indices) == self.sizes.shape[-1]
        return Flat(self.flat_indices, self.sizes if all_flat else self.sizes[..., self.flat_indices])

    @cached_property
    def system(self) -> System:
        """With a starting mean for one column of targets, and for each flat state."""
        if self.past is not None:
            return self.centred_system._replace(mean=self.past.mean.double())
        if self.flat is None:
            return self.centred_system
        return self.centred_system._replace(mean=flat_means(self.flat, self.centred_system.size, 1))

    # Running it. Targets are ``(*batch, N, c)``. If they are ``centred``, they start from zero and not from the past.

    def columns(self, targets: Tensor) -> Tensor:
        """Sorted targets in float64, with an empty column after them for each flat state."""
        columns = self.timeline.sort(targets.double(), -2)
        if self.flat_indices:
            columns = torch.nn.functional.pad(columns, (0, len(self.flat_indices)))
        batch = broadcast(self.batch, columns.shape[:-2])
        return columns if columns.shape[:-2] == batch else columns.expand(*batch, *columns.shape[-2:])

    def system_for(self, count: int, centred: bool) -> System:
        """The system with a starting mean for each of ``count`` columns of targets."""
        mean = self.system.mean
        if mean is None or (count == 1 and not (centred and self.past)):
            return self.system
        of_targets = mean[..., :1].expand(*mean.shape[:-1], count)
        if centred:
            of_targets = torch.zeros_like(of_targets)
        return self.system._replace(mean=torch.cat([of_targets, mean[..., 1:]], -1))

    def whiten(self, targets: Tensor, centred: bool = False) -> Whitened:
        """Run the filter on targets that are zero where not observed. The innovations stay in the order of time."""
        self.warn_of_wide_start()
        return self.engine.whiten(self.system_for(targets.shape[-1], centred), self.columns(targets))

    def positions(self, points: slice) -> tuple[Tensor, Tensor | None]:
        """Where these points are in the order of time, increasing, and which is where unless they came in order."""
        positions = self.timeline.rank[..., points]
        return (positions, None) if self.timeline.order is None else positions.sort()

    def smooth(
        self, targets: Tensor, points: slice, weights: Tensor | None = None, scores: bool = False, centred: bool = False
    ) -> Smoothed:
        """Run the smoother, and read the signal at these points, or else ``weights (1, m, d)`` times the state."""
        self.warn_of_wide_start()
        positions, order = self.positions(points)
        system = self.system_for(targets.shape[-1], centred)
        smoothed = self.engine.smooth(system, self.columns(targets), self._readout(positions, weights, scores))
        require_definite(smoothed.precision[..., 0])
        if order is None:
            return smoothed
        back = order.argsort()
        return Smoothed(
            mean=take(smoothed.mean, back, -3),
            variance=take(smoothed.variance, back, -2),
            filtered_mean=take(smoothed.filtered_mean, back, -3),
            filtered_variance=take(smoothed.filtered_variance, back, -2),
            solved=self.timeline.unsort(smoothed.solved, -2),
            precision=self.timeline.unsort(smoothed.precision),
        )

    def smooth_in_pieces(
        self, targets: Tensor, positions: Tensor, weights: Tensor | None, scores: bool, length: int
    ) -> Iterator[tuple[slice, Smoothed]]:
        """As ``smooth``, for about ``length`` of the increasing ``positions`` at a time. All stays in sorted order."""
        self.warn_of_wide_start()
        readout = self._readout(positions, weights, scores)
        for piece, smoothed in smooth_in_pieces(self.system, self.columns(targets), readout, length):
            require_definite(smoothed.precision[..., 0])
            yield piece, smoothed

    def _readout(self, positions: Tensor, weights: Tensor | None, scores: bool) -> Readout:
        if weights is None:
            weights = loadings(self.system)[..., None, :]
        if weights.shape[-3] > 1:
            weights = take(weights, positions, -3)
        return Readout(positions, weights, scores)

    def with_prior(self, gram: Tensor) -> Tensor:
        """Inner products ``(*batch, c + r, c + r)``, plus what the flat states' prior knows, if they have one."""
        if self.prior_information is None:
            return gram
        count = gram.shape[-1] - len(self.flat_indices)
        return gram + torch.nn.functional.pad(self.prior_information, (count, 0)).diag_embed()

    def gram(self, innovations: Tensor, centred: bool = False) -> Tensor:
        """The inner products of the innovations' columns, over the past as well."""
        gram = self.with_prior(inner_products(innovations))
        if self.past is None:
            return gram
        if not centred:
            return gram + self.past.gram
        count = gram.shape[-1] - len(self.flat_indices)
        return gram + torch.nn.functional.pad(self.past.gram[..., 1:, 1:], (count, 0, count, 0))

    def last_state(self, whitened: Whitened) -> State:
        """After one column of targets. The large part of a wide start has done its work, and rejoins the state."""
        gram = self.gram(whitened.innovations)
        no_sizes = whitened.mean.new_ones(1)
        if self.prior_information is None:
            return State(whitened.mean, whitened.covariance, gram, no_sizes if self.sizes is None else self.sizes)
        posterior = flat_states(gram)
        spread = posterior.spread(whitened.mean)
        covariance = whitened.covariance + spread @ spread.mT
        return State(posterior.mean(whitened.mean), covariance, gram[..., :1, :1], no_sizes)

    def flat_states(self, targets: Tensor, centred: bool = False) -> FlatStates:
        """The posterior of the flat initial states, given the targets."""
        innovations = self.whiten(targets, centred).innovations
        return flat_states(self.gram(innovations, centred), targets.shape[-1])
