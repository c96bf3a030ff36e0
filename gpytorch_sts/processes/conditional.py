"""A process at chosen points, given some evidence or none: the linear algebra of its covariance, in linear time."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import FlatStates
from ..engines.sampler import simulate
from ..engines.system import Smoothed, loadings
from ..foundation.tensors import any_true, has_nan, join, take
from .chain import Chain, Data, State, anchored, require_definite
from .flat import first_observed, not_before
from .likelihood import LOG_2PI, filled, running_flat_states
from .process import Parameters, Process


class Moments(NamedTuple):
    """Marginals, ``(*batch, M, m)``."""

    mean: Tensor
    variance: Tensor
    undetermined: Tensor
    """Where the data leave a flat prior's direction open. The mean and variance mean nothing there."""


class Conditional(NamedTuple):
    """The process at ``x (*batch, M, D)``, or only its terms named ``part``. A ``State`` must not be after ``x``."""

    process: Process
    parameters: Parameters
    x: Tensor
    given: Data | State | None = None
    part: str | None = None

    @property
    def _first(self) -> int:
        """How many points of evidence come before our own in the chain."""
        return 0 if self.given is None else self.given.x.shape[-2]

    def _chain(self, noise: Tensor | None = None, seen: Tensor | None = None) -> Chain:
        """The evidence's points and then ours, which are observed with ``noise`` where ``seen``."""
        given, count, device = self.given, self.x.shape[-2], self.x.device
        seen = torch.full((count,), noise is not None, device=device) if seen is None else seen
        noise = torch.zeros(1, dtype=torch.float64, device=device) if noise is None else noise
        if given is None:
            return Chain(self.process, self.parameters, self.x, noise, seen)
        if isinstance(given, State):
            x, earlier_noise, observed = given.x, noise.new_zeros(1), seen.new_zeros(1)
        else:
            observed = ~given.targets.isnan()
            x, earlier_noise = anchored(self.process, given.x, observed), given.noise
        noises = earlier_noise.expand(*earlier_noise.shape[:-1], self._first), noise.expand(*noise.shape[:-1], count)
        part = (
            None if self.part is None else (self.part, torch.arange(self._first + count, device=device) >= self._first)
        )
        state = given if isinstance(given, State) else None
        return Chain(
            self.process, self.parameters, join(x, self.x, dim=-2), join(*noises), join(observed, seen), state, part
        )

    def _after_zeros(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, 0, self._first, 0)) if self._first else values

    def _data(self) -> Tensor:
        """The evidence's targets as one column over the whole chain."""
        own = self.x.new_zeros((self.x.shape[-2], 1), dtype=torch.float64)
        if isinstance(self.given, Data):
            return join(filled(self.given.targets)[..., None], own, dim=-2)
        return self._after_zeros(own)

    def moments(self, states: bool = False, kind: str = "smoothed") -> Moments:
        """Of the signal, or of each state. ``kind`` is "smoothed", "filtered" or "scores" (see ``Readout``)."""
        if self.process.has_flat and isinstance(self.given, Data):
            # Points before the data move the flat prior's start, so the others are worked out without them.
            first = first_observed(self.process.times(self.given.x), ~self.given.targets.isnan())
            later = not_before(self.process, self.x, first)
            if later is not self.x:
                early = (self.process.times(self.x) < first)[..., None]
                both = zip(self._moments(states, kind), self._replace(x=later)._moments(states, kind), strict=True)
                return Moments(*(torch.where(early, *pair) for pair in both))
        return self._moments(states, kind)

    def _moments(self, states: bool, kind: str) -> Moments:
        chain, targets = self._chain(), self._data()
        eye = torch.eye(chain.system.size, dtype=torch.float64, device=self.x.device)[None]
        smoothed = chain.smooth(targets, self._first, eye if states else None, scores=kind == "scores")
        columns, variance = smoothed[2:4] if kind == "filtered" else smoothed[:2]
        variance = variance.clamp_min(0)
        if kind == "smoothed" and isinstance(self.given, Data):
            _warn_if_cancelled(smoothed, variance)
        if chain.sizes is None:
            return Moments(columns[..., 0], variance, torch.zeros_like(variance, dtype=torch.bool))

        positions, size = chain.timeline.rank[..., self._first :], chain.sizes[..., None, :]
        if not states:
            size = (loadings(chain.system).detach().abs() * size).sum(-1, keepdim=True)
            size = size if size.shape[-2] == 1 else take(size, positions, -2)
        if kind == "filtered":
            return _filtered(chain.whiten(targets).innovations, positions, columns, variance, size)
        flat, shape, columns = chain.flat_states(targets), variance.shape, columns.flatten(-3, -2)
        mean, added = flat.mean(columns).view(shape), flat.spread(columns).square().sum(-1).view(shape)
        if kind == "scores":  # here the flat states explain variance away, and may leave none
            return Moments(mean, variance - added, variance - added <= 1e-9 * variance)
        return Moments(mean, variance + added, flat.undetermined(columns, size.expand(shape).flatten(-2)).view(shape))

    def _read(self, chain: Chain, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        """The signal at our points given zero-mean targets and known flat states, and a root of what those add."""
        columns = chain.smooth(targets, self._first, centred=True).mean[..., 0, :]
        if chain.sizes is None:
            return columns, None
        return columns[..., : targets.shape[-1]], chain.flat_states(self._data(), centred=True).spread(columns)

    def matmul(self, rhs: Tensor) -> Tensor:
        """The covariance times ``rhs (*batch, M, c)``."""
        if self.given is None:
            self.process.require_proper()
        product, spread = self._read(self._chain(), self._after_zeros(rhs))
        return product if spread is None else product + spread @ (spread.mT @ rhs.double())

    def sample(self, batch: torch.Size, count: int) -> Tensor:
        """Zero-mean draws ``(*batch, M, count)``: a prior draw less its smoothed value (Durbin and Koopman, 2002)."""
        chain = self._chain()
        system, unsort = chain.system, chain.timeline.unsort
        paths = simulate(system, batch, count)
        draws = unsort(paths, -2)[..., self._first :, :]
        if self.given is None:
            self.process.require_proper()
            return draws
        noisy = (paths + white_noise(system.noise, paths)) * system.observed[..., None]
        smoothed, spread = self._read(chain, unsort(noisy, -2))
        if spread is not None:
            draws = draws + spread @ torch.randn(
                *batch, spread.shape[-1], count, dtype=draws.dtype, device=draws.device
            )
        return draws - smoothed

    def solve(self, noise: Tensor, rhs: Tensor) -> Tensor:
        """``(covariance + diag(noise))⁻¹ rhs``"""
        chain, targets = self._chain(noise), self._after_zeros(rhs)
        solved = chain.smooth(targets, targets.shape[-2] - 1, centred=True).solved[..., self._first :, :]
        return solved if chain.sizes is None else chain.flat_states(targets, centred=True).mean(solved)

    def squares_and_logdet(self, noise: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """``rhsᵀ Σ⁻¹ rhs`` for each column, and ``log |Σ|``, for ``Σ = covariance + diag(noise)``.

        A row with NaN is left out. Its ``log 2π`` comes off the log-determinant, so that a Gaussian density that
        counts all rows is right.
        """
        own, seen = self, None
        if has_nan(rhs.detach().sum() * 0):
            seen = ~rhs.isnan().any(-1)
            rhs = filled(rhs) * seen[..., None]
            own = self._replace(x=anchored(self.process, self.x, seen)) if self.given is None else self
        squares, logdet, _ = own._chain(noise, seen).terms(self._after_zeros(rhs))
        if isinstance(self.given, Data):
            logdet = logdet - self._chain().terms(self._data())[1]
        require_definite(logdet)
        return squares, logdet if seen is None else logdet - LOG_2PI * (~seen).sum(-1, dtype=torch.float64)


def white_noise(variance: Tensor, like: Tensor) -> Tensor:
    """Draws shaped ``like (*batch, N, c)``, with a finite gradient also where ``variance (*batch, N)`` is zero."""
    positive = variance > 0
    return (torch.where(positive, variance, 1.0).sqrt() * positive)[..., None] * torch.randn_like(like)


def _warn_if_cancelled(smoothed: Smoothed, variance: Tensor) -> None:
    """A smoothed variance is a filtered one less what later data explain, and inherits its rounding."""
    least = 1 / smoothed.precision.detach().amax(-1)[..., None, None]
    if any_true(smoothed.filtered_variance.detach() > 1e11 * (variance.detach() + least)):
        warnings.warn(
            "Some posterior variances have fewer than four correct digits: they are at times just before an "
            "observation that ends a very long gap, or the way from a far origin. The means are accurate, and so are "
            "the variances at and after observations. Move origin next to the data, or split the series at the gap.",
            stacklevel=2,
        )


def _filtered(innovations: Tensor, positions: Tensor, columns: Tensor, variance: Tensor, size: Tensor) -> Moments:
    """Filtered moments under a flat prior: at each point, the flat states are known from the data so far alone."""
    mean, added, undetermined = torch.zeros_like(variance), torch.zeros_like(variance), torch.zeros_like(variance) > 0
    for stretch, running in running_flat_states(innovations, include=True):
        local = positions - stretch.start
        inside = ((local >= 0) & (local < running.scale.shape[-2]))[..., None]
        local = local.clamp(0, running.scale.shape[-2] - 1)
        flat = FlatStates(*(take(field, local, dim) for field, dim in zip(running, (-2, -3, -3, -3), strict=True)))
        mean = torch.where(inside, flat.mean(columns)[..., 0], mean)
        added = torch.where(inside, flat.spread(columns).square().sum(-1), added)
        undetermined = torch.where(inside, flat.undetermined(columns, size), undetermined)
    return Moments(mean, variance + added, undetermined)
