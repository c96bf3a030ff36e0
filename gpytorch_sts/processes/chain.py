"""A process at a set of points, sorted into the Markov chain that an engine runs."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..engines import engine_for
from ..engines.diffuse import FlatStates, flat_states
from ..engines.system import Block, Readout, Smoothed, System, Whitened, loadings
from ..foundation.limits import MAX_STATES, MAX_TABLE, check_states
from ..foundation.tensors import any_true, broadcast, has_nan, inner_products, take
from .flat import first_observed, not_before, ordinary_sizes
from .process import Factor, Parameters, Process, Term, with_regressors
from .product import scale_loading
from .timeline import Span, Timeline, timeline_of


class Data(NamedTuple):
    """Observations of a zero-mean process."""

    x: Tensor
    """``(*batch, N, D)``"""
    noise: Tensor
    """``(*batch, N or 1)``"""
    targets: Tensor
    """``(*batch, N)``, NaN where missing."""


class State(NamedTuple):
    """All that later times need to know of the data up to the last observation."""

    x: Tensor
    """``(*batch, 1, D)``: the inputs of the last observation."""
    mean: Tensor
    covariance: Tensor
    gram: Tensor
    """``(*batch, 1 + r, 1 + r)``: inner products of the innovations so far."""
    sizes: Tensor
    """``(*batch, d)``: see ``ordinary_sizes``."""


class Chain:
    """The system for points ``x (*batch, N, D)``. Its methods take and return points in the caller's order.

    Args:
        noise: ``(*batch, N or 1)``.
        observed: ``(*batch, N)``.
        state: what to resume from; the first point must then be ``state.x``.
        part: a name, and a mask ``(*batch, N)`` of the points that see only the terms of that name.
    """

    def __init__(
        self,
        process: Process,
        parameters: Parameters,
        x: Tensor,
        noise: Tensor,
        observed: Tensor,
        state: State | None = None,
        part: tuple[str, Tensor] | None = None,
    ) -> None:
        self.process, self.x, self.state, self.engine = process, x, state, engine_for(x.device)
        self.timeline = line = timeline_of(process.times(x))
        self.batch = broadcast(x.shape[:-2], noise.shape[:-1], observed.shape[:-1], *(p.shape[:-1] for p in parameters))
        x, noise, observed = line.sort(x, -2), line.sort(noise.double()), line.sort(observed)
        self.sizes = state.sizes if state is not None and process.has_flat else None
        if state is not None:
            self.batch = broadcast(self.batch, state.mean.shape[:-2])
        elif process.has_flat:
            self.sizes = ordinary_sizes(process, parameters, line.times, x, noise, observed)

        shared = True
        for term in process.terms:
            shared &= len(term.factors) == 1 or term.stationary
            for component in (factor.component for factor in term.factors if factor.component.timed):
                line.check(component)
                shared &= line.can_share(component)

        blocks: list[Block] = []
        self.term_sizes: list[int] = []
        self.flat_indices: list[int] = []
        for term in process.terms:
            own = with_regressors(self._blocks(term, parameters, x, shared), term.regressors(parameters, x))
            if part is not None and term.part != part[0]:
                own = scale_loading(own, line.sort(~part[1]).double())
            first, size = sum(self.term_sizes), sum(len(block.loading) for block in own)
            if process.diffuse and term.flat and self.sizes is not None:
                self.flat_indices += range(first, first + size)
                own = _with_variances(own, self.sizes[..., first : first + size].square())
            self.term_sizes.append(size)
            blocks += own
        check_states(sum(self.term_sizes), "The kernel", "Use fewer harmonics, regressors or lags.")

        mean, covariance = (None, None) if state is None else (state.mean.double(), state.covariance.double())
        if state is None and self.sizes is not None:
            mean = torch.nn.functional.pad(self.sizes.diag_embed()[..., self.flat_indices], (1, 0))
        self.system = System(blocks, line.rows(shared), noise, observed, mean, covariance)

    @classmethod
    def of(cls, process: Process, parameters: Parameters, data: Data) -> "Chain":
        """The chain of the observations alone."""
        observed = ~data.targets.isnan()
        return cls(process, parameters, anchored(process, data.x, observed), data.noise, observed)

    def _blocks(self, term: Term, parameters: Parameters, x: Tensor, shared: bool) -> list[Block]:
        from_origin = self.state is None and not (self.process.diffuse and term.flat)

        def span(factor: Factor) -> Span:
            line = self.timeline
            if x.requires_grad and factor.component.timed and factor.columns[0] != self.process.time_columns[0]:
                line = Timeline(x[..., factor.columns[0]])  # equal times, but their gradient goes elsewhere
            return line.span(factor.component, shared, from_origin)

        large = len(term.factors) > 1 or term.factors[0].component.large
        rows = span(term.factors[0]).gap.shape[-1] if large else 0
        if rows * self.batch.numel() * MAX_STATES**2 > MAX_TABLE and rows > 8:
            _check_table(term, parameters, lambda factor: Span(*(v[..., :1] for v in span(factor))), rows, self.batch)
        return term.blocks(parameters, span)

    def _columns(self, targets: Tensor) -> Tensor:
        """Sorted targets ``(*batch, N, c)`` in float64, with an empty column after them for each flat state."""
        targets = self.timeline.sort(targets.double(), -2)
        if self.flat_indices:
            targets = torch.nn.functional.pad(targets, (0, len(self.flat_indices)))
        batch = broadcast(self.batch, targets.shape[:-2])
        return targets if targets.shape[:-2] == batch else targets.expand(*batch, *targets.shape[-2:])

    def _started(self, columns: int, centred: bool) -> System:
        """The system for that many columns of targets, each starting from the data's mean or, if centred, from zero."""
        mean = self.system.mean
        if mean is None or (columns == 1 and not (centred and self.state)):
            return self.system
        own = mean[..., :1].expand(*mean.shape[:-1], columns)
        return self.system._replace(mean=torch.cat([own * (not centred), mean[..., 1:]], -1))

    def whiten(self, targets: Tensor, centred: bool = False) -> Whitened:
        """Run the filter on ``targets (*batch, N, c)``, zero where not observed. The innovations stay sorted."""
        return self.engine.whiten(self._started(targets.shape[-1], centred), self._columns(targets))

    def smooth(
        self, targets: Tensor, first: int, weights: Tensor | None = None, scores: bool = False, centred: bool = False
    ) -> Smoothed:
        """Run the smoother, and read the signal, or ``weights (1, m, d)``, at the points from ``first`` on."""
        weights = loadings(self.system)[..., None, :] if weights is None else weights
        points, back = self.timeline.rank[..., first:], None
        if self.timeline.order is not None:
            points, order = points.sort()
            back = order.argsort()
        readout = Readout(points, weights if weights.shape[-3] == 1 else take(weights, points, -3), scores)
        result = self.engine.smooth(self._started(targets.shape[-1], centred), self._columns(targets), readout)
        require_definite(result.precision[..., 0])
        read = (
            result[:4] if back is None else (take(v, back, dim) for v, dim in zip(result, (-3, -2) * 2, strict=False))
        )
        mean, variance, filtered_mean, filtered_variance = read
        solved, precision = self.timeline.unsort(result.solved, -2), self.timeline.unsort(result.precision)
        return Smoothed(mean, variance, filtered_mean, filtered_variance, solved, precision)

    def gram(self, innovations: Tensor, centred: bool = False) -> Tensor:
        """Inner products of the innovations' columns, over all observations so far."""
        gram = inner_products(innovations)
        if self.state is None:
            return gram
        if not centred:
            return gram + self.state.gram
        count = gram.shape[-1] - len(self.flat_indices)
        return gram + torch.nn.functional.pad(self.state.gram[..., 1:, 1:], (count, 0, count, 0))

    def flat_states(self, targets: Tensor, centred: bool = False) -> FlatStates:
        """The posterior of the flat states, given ``targets (*batch, N, c)``."""
        return flat_states(self.gram(self.whiten(targets, centred).innovations, centred), targets.shape[-1])

    def terms(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor | int]:
        """For zero-mean ``targets``: their weighted squares ``(*batch, c)``, the log-determinant, and the flat rank.

        Under a flat prior ``κ I`` the log-determinant is the limit of the usual one less ``rank × log κ``.
        """
        innovations, logdet, _, _ = self.whiten(targets, centred=True)
        if self.sizes is None:
            return innovations.square().sum(-2), logdet, 0
        gram = self.gram(innovations, centred=True)
        flat = flat_states(gram, targets.shape[-1])
        with torch.no_grad():  # the value needs the digits of the residuals; its gradient is cheaper through gram
            squares = flat.mean(innovations).square().sum(-2)
            if self.state is not None:
                squares = squares + (self.state.gram[..., 1:, 1:] @ flat.estimate * flat.estimate).sum(-2)
        if gram.requires_grad:
            rough = flat.mean(flat.mean(gram).mT).diagonal(dim1=-2, dim2=-1)
            squares = squares + (rough - rough.detach())
        unit = self.sizes[..., self.flat_indices]
        if self.state is not None:
            logdet = logdet - flat_states(self.state.gram).logdet(unit)
        return squares, logdet + flat.logdet(unit), flat.rank


def anchored(process: Process, x: Tensor, observed: Tensor) -> Tensor:
    """``x`` with missing rows moved up to the first observation, where a flat prior starts."""
    if not process.has_flat or not any_true(~observed):
        return x
    timeline_of(process.times(x))  # refuses NaN times, which the comparison below would let through
    return not_before(process, x, first_observed(process.times(x), observed))


def require_definite(result: Tensor) -> None:
    """Raise if an engine marked a series as failed."""
    if has_nan(result):
        raise NotDefiniteError(
            "The covariance of the observations is not positive definite, or a parameter is not finite. Repeated "
            "times and deterministic components need noise above zero. If the times are far from the kernel's "
            "origin, move origin next to them or use diffuse=True."
        )


class NotDefiniteError(ValueError, NotPSDError):
    """Also a ``NotPSDError``, which BoTorch's optimiser knows to step back from."""


def _with_variances(blocks: list[Block], variances: Tensor) -> list[Block]:
    """The blocks with independent initial states of these variances ``(*batch, d)``."""
    own = iter(variances.split(1, -1))
    sizes = [range(len(block.loading)) for block in blocks]
    initials = [[[next(own) if i == j else 0.0 for j in size] for i in size] for size in sizes]
    return [block._replace(initial=initial) for block, initial in zip(blocks, initials, strict=True)]


@torch.no_grad()
def _check_table(
    term: Term, parameters: Parameters, one_step: Callable[[Factor], Span], rows: int, batch: torch.Size
) -> None:
    """Refuse tables that would not fit in memory, judging by those of one step."""
    numbers = rows * batch.numel() * sum(len(block.loading) ** 2 for block in term.blocks(parameters, one_step))
    if numbers > MAX_TABLE:
        raise ValueError(
            f"The transitions of {term.part!r} would take {numbers:,} numbers, over the limit of {MAX_TABLE:,}. "
            "Use fewer states, fewer series at a time, or times on a regular grid."
        )
