"""Observations of a process, and the state that sums them up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engines import avoids_waiting
from ..foundation.tensors import all_finite, any_true, broadcast, has_nan, join, per_row


class Observations(NamedTuple):
    """Rows of ``y = mean + f(x) + N(0, noise)``, in any order. The batches of the fields broadcast."""

    x: Tensor
    """``(*batch, N, D)``"""
    y: Tensor
    """``(*batch, N)``, NaN where a value is missing."""
    mean: Tensor
    """``(*batch, N or 1)``"""
    noise: Tensor
    """``(*batch, N or 1)``: variances."""

    @classmethod
    def missing_at(cls, x: Tensor) -> "Observations":
        """Rows that say nothing."""
        zero = x.new_zeros(1, dtype=torch.float64)
        return cls(x, zero.new_full((x.shape[-2],), torch.nan), zero, zero)

    @property
    def rows(self) -> int:
        return self.x.shape[-2]

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(self.x.shape[:-2], self.y.shape[:-1], self.mean.shape[:-1], self.noise.shape[:-1])

    @property
    def observed(self) -> Tensor:
        """``(*batch, N)``: which rows have a value. ``y`` alone decides it, so that a NaN mean stays a fault."""
        return self.y == self.y

    @property
    def residuals(self) -> Tensor:
        """``y − mean`` in float64, and zero where ``y`` is missing."""
        differences = self.y.double() - self.mean
        if avoids_waiting(self.y.device) or has_nan(self.y):
            return differences.masked_fill(self.y.isnan(), 0.0)
        return differences

    def require_finite(self) -> None:
        """Refuse an infinite target, and a mean or a noise that is not finite where there is a target."""
        if all_finite(self.residuals) and all_finite(self.noise):
            return
        if any_true(self.y.isinf()):
            raise ValueError("The targets y have infinite values. Use NaN to mark a value as missing.")
        for name, values in (("mean", self.mean), ("noise", self.noise)):
            if any_true(self.observed & ~values.isfinite()):
                raise NotDefiniteError(
                    f"The {name} is NaN or infinite at an observation. If it is being learned, the optimiser has "
                    "diverged: lower its step size, scale the targets, or use gpytorch_sts.fit."
                )

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "Observations":
        """With ``function`` applied to each field and the number of its dimensions after the batch."""
        return Observations(*map(function, self, OBSERVATION_DIMS))

    def part(self, rows: slice) -> "Observations":
        """Some of the rows."""
        mean = per_row(self.mean, self.rows)[..., rows]
        noise = per_row(self.noise, self.rows)[..., rows]
        return Observations(self.x[..., rows, :], self.y[..., rows], mean, noise)

    def since(self, row: int) -> "Observations":
        """The rows from that one to the end."""
        return self.part(slice(row, None))

    def joined(self, later: "Observations") -> "Observations":
        """These rows and then those."""
        mean = join(per_row(self.mean, self.rows), per_row(later.mean, later.rows))
        noise = join(per_row(self.noise, self.rows), per_row(later.noise, later.rows))
        return Observations(join(self.x, later.x, dim=-2), join(self.y, later.y), mean, noise)

    def fingerprint(self, rows: int) -> Any:
        """All that the first ``rows`` rows depend on, in a form that a snapshot can hold."""
        first = self.part(slice(rows))
        return [first.x, first.y, first.mean, first.noise]


class State(NamedTuple):
    """The filter after an observation: all that later times need to know of the data up to it.

    There is a column of means for the data, and one for each of the ``r`` flat initial states.
    """

    mean: Tensor
    """``(*batch, d, 1 + r)``"""
    covariance: Tensor
    """``(*batch, d, d)``"""
    gram: Tensor
    """``(*batch, 1 + r, 1 + r)``: the inner products of the columns of innovations so far."""
    sizes: Tensor
    """``(*batch, d)``: the units of the flat states; see ``flat.ordinary_sizes``."""

    def map(self, function: Callable[[Tensor, int], Tensor]) -> "State":
        """As for ``Observations``."""
        return State(*map(function, self, STATE_DIMS))


OBSERVATION_DIMS = (2, 1, 1, 1)
STATE_DIMS = (2, 2, 2, 1)
"""For each field, the number of dimensions after the batch."""


class NotDefiniteError(ValueError):
    """The observations have no density under the present parameters."""


def require_definite(result: Tensor) -> None:
    """Raise if an engine marked a series as failed, which it does with NaN."""
    if has_nan(result):
        raise NotDefiniteError(
            "The covariance of the observations is not positive definite, or a parameter is not finite. Repeated "
            "times and deterministic components need noise above zero. If an initial variance is huge, or the times "
            "are far from the kernel's origin, use StructuralGP(..., diffuse=True)."
        )
