"""A process at chosen points, given observations or none: its moments, its samples and its linear algebra.

The points join the observations in one chain, as rows that are not observed. Prior covariances are never subtracted
or multiplied, because on a long trend that would lose every digit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.sampler import simulate
from ..foundation.tensors import any_true, broadcast, join, per_row
from ..foundation.transforms import unwrapped
from .chain import LAST_POINT, Chain, Part
from .density import Density, density
from .flat import anchored, not_before
from .layout import state_layout
from .moments import Kind, Moments, moments
from .observations import Observations, State
from .process import Process
from .shares import Select, joined, shares
from .timeline import Timeline, first_observed

_POINTS_READ_TOGETHER = 64
"""The fewest at which an engine reads the states in one piece."""


class Conditional(NamedTuple):
    """The process at ``x (*batch, M, D)``, without any mean function. ``ObservedProcess.at`` makes one."""

    process: Process
    x: Tensor
    observations: Observations | None = None
    past: State | None = None
    """The state at the first row of the observations, if that stands for earlier ones. No point may be before it."""
    part: str | None = None
    """The part of the process that the points see, if not the whole."""

    # Marginals

    def moments(self) -> Moments:
        """Of the signal, ``(*batch, M, 1)``."""
        return self._moments(None, "smoothed")

    def states(self, kind: Kind = "smoothed", only: list[int] | None = None) -> Moments:
        """Of each state, ``(*batch, M, d)``, or ``only`` of some. ``layout.state_layout`` says which is which."""
        size = len(state_layout(self.process, self.x))
        weights = torch.eye(size, dtype=torch.float64, device=self.x.device)
        return self._moments(weights if only is None else weights[only], kind)

    def _moments(self, weights: Tensor | None, kind: Kind) -> Moments:
        batch = self._batch_shape
        quantities = 1 if weights is None else len(weights)
        rows = self._first + self.x.shape[-2] + _POINTS_READ_TOGETHER * quantities
        selections = shares(self.process, self.x, batch, rows)
        if not selections:
            return self._moments_of_all(weights, kind)
        parts = [self._selected(select)._moments_of_all(weights, kind) for select in selections]
        return Moments(*(joined(field, batch) for field in zip(*parts, strict=True)))

    def _moments_of_all(self, weights: Tensor | None, kind: Kind) -> Moments:
        at_all_points = moments(self._chain(), self._targets(), self._first, weights, kind)
        if not self.process.has_flat or self.observations is None or self.past is not None or not self._first:
            return at_all_points
        # Points before the data move the start of the flat prior, which costs digits. So that no result depends on
        # the other points asked for, the later ones are worked out again without them.
        start = first_observed(self.process.times(self.observations.x), self.observations.observed)
        later = self._replace(x=not_before(self.process, self.x, start))
        if later.x is self.x:
            return at_all_points
        at_later_points = moments(later._chain(), self._targets(), self._first, weights, kind)
        is_early = (self.process.times(self.x) < start)[..., None]
        return Moments(*(torch.where(is_early, *pair) for pair in zip(at_all_points, at_later_points, strict=True)))

    # The covariance K between the points

    def matmul(self, rhs: Tensor) -> Tensor:
        """``K rhs``, for ``rhs (*batch, M, c)``."""
        self._require_proper_or_observed()
        product, spread = self._smoothed(self._chain(), self._after_observations(rhs))
        if spread is None:
            return product
        return product + spread @ (spread.mT @ rhs.double())

    def sample(self, batch: torch.Size, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Draws ``(*batch, M, count)`` from N(0, K).

        Each is a draw from the prior, less its own smoothed value given noisy observations of it (Durbin and Koopman,
        2002).
        """
        self._require_proper_or_observed()
        rows = (self._first + self.x.shape[-2]) * count
        selections = shares(self.process, self.x, batch, rows)
        if not selections:
            return self._sample_of_all(batch, count, generator)
        of_each_series = self.x.new_empty(*batch, 0)
        parts = [
            self._selected(select)._sample_of_all(select(of_each_series, 1).shape[:-1], count, generator)
            for select in selections
        ]
        return joined(parts, batch)

    def _sample_of_all(self, batch: torch.Size, count: int, generator: torch.Generator | None) -> Tensor:
        chain = self._chain()
        paths = simulate(chain.system, batch, count, generator)
        draws = chain.timeline.unsort(paths, -2)[..., self._first :, :]
        if self.observations is None:
            return draws
        observed = chain.system.observed
        noise = white_noise(torch.where(observed, chain.system.noise, 0.0), paths, generator)
        noisy = (paths + noise) * observed[..., None]
        smoothed, spread = self._smoothed(chain, chain.timeline.unsort(noisy, -2))
        if spread is not None:
            flat_draws = draws.new_empty(*batch, spread.shape[-1], count).normal_(generator=generator)
            draws = draws + spread @ flat_draws
        return draws - smoothed

    def solve(self, noise: Tensor, rhs: Tensor) -> Tensor:
        """``(K + diag(noise))⁻¹ rhs``. That inverse is a corner of the inverse for all rows of the chain."""
        chain = self._chain(noise, torch.ones(self.x.shape[-2], dtype=torch.bool, device=self.x.device))
        targets = self._after_observations(rhs)
        solved = chain.smooth(targets, LAST_POINT, centred=True).solved[..., self._first :, :]
        if chain.sizes is None:
            return solved
        return chain.flat_states(targets, centred=True).mean(solved)

    def density(self, noise: Tensor, residuals: Tensor, observed: Tensor) -> Density:
        """Under N(0, K + diag(noise)), of ``residuals (*batch, M, c)``, which are zero where not ``observed``.

        The determinant for the points given the observations is that for both, over that for the observations.
        """
        together = density(self._chain(noise, observed), self._after_observations(residuals))
        if self.observations is None:
            return together
        alone = density(self._chain(), self._targets())
        return Density(
            squares=together.squares,
            logdet=together.logdet - alone.logdet,
            observations=together.observations - alone.observations,
            rank=together.rank - alone.rank,
        )

    # Batches

    @property
    def _batch_shape(self) -> torch.Size:
        of_observations = () if self.observations is None else self.observations.batch_shape
        of_past = () if self.past is None else self.past.mean.shape[:-2]
        return broadcast(self.process.batch_shape, self.x.shape[:-2], of_observations, of_past)

    def _selected(self, select: Select) -> "Conditional":
        process = self.process.map(lambda tensor: select(tensor, 1))
        observations = None if self.observations is None else self.observations.map(select)
        past = None if self.past is None else self.past.map(select)
        return Conditional(process, select(self.x, 2), observations, past, self.part)

    # The chain: the observations' rows, and then the points

    @property
    def _first(self) -> int:
        """The row of the first point."""
        return 0 if self.observations is None else self.observations.rows

    def _require_proper_or_observed(self) -> None:
        if self.observations is None:
            self.process.require_proper()

    def _chain(self, noise: Tensor | None = None, observed: Tensor | None = None) -> Chain:
        """By default the points are not observed; otherwise some are, with this noise."""
        count = self.x.shape[-2]
        if noise is None or observed is None:
            noise = self.x.new_zeros(1, dtype=torch.float64)
            observed = self.x.new_zeros(count, dtype=torch.bool)
        given = self.observations
        if given is None:
            return Chain(self.process, self.process.timeline(self.x), self.x, noise, observed)

        given_x = given.x if self.past is not None else anchored(self.process, given.x, given.observed)
        x = join(given_x, self.x, dim=-2)
        noise = join(per_row(given.noise, given.rows), per_row(noise, count))
        observed = join(given.observed, observed)
        part = None
        if self.part is not None:
            part = Part(self.part, torch.arange(x.shape[-2], device=x.device) >= self._first)
        return Chain(self.process, Timeline(self.process.times(x)), x, noise, observed, self.past, part)

    def _targets(self) -> Tensor:
        """The observations' residuals as one column over the whole chain."""
        at_points = self.x.new_zeros((self.x.shape[-2], 1), dtype=torch.float64)
        if self.observations is None:
            return at_points
        return join(self.observations.residuals[..., None], at_points, dim=-2)

    def _after_observations(self, values: Tensor) -> Tensor:
        """``values (*batch, M, c)`` at the points, and zeros at the observations."""
        return torch.nn.functional.pad(values, (0, 0, self._first, 0)) if self._first else values

    def _smoothed(self, chain: Chain, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        """The signal at the points, given zero-mean targets and known flat states; and a root of what those add."""
        columns = chain.smooth(targets, slice(self._first, None), centred=True).mean[..., 0, :]
        if chain.sizes is None:
            return columns, None
        flat = chain.flat_states(self._targets(), centred=True)
        return columns[..., : targets.shape[-1]], flat.spread(columns)


def white_noise(variance: Tensor, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Draws shaped ``like (*batch, N, c)``, with a finite gradient also where ``variance (*batch, N)`` is zero."""
    positive = variance > 0
    deviation = torch.where(positive, variance, 1.0).sqrt() * positive
    return deviation[..., None] * like.new_empty(like.shape).normal_(generator=generator)


def require_determined(marginals: Moments) -> None:
    """Refuse a prediction that depends on a flat direction which the data leave open."""
    if any_true(marginals.undetermined):
        count = int(unwrapped(marginals.undetermined).sum())
        raise ValueError(
            f"The prediction at {count} of the rows of x is not determined: with "
            "diffuse=True there are too few observations for the flat initial states, or it depends on a season or a "
            "regressor that the observations never vary. Add observations, drop that component, or use diffuse=False."
        )
