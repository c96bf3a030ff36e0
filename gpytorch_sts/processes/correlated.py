"""Noise that is correlated between the outputs of one input.

The rows come in groups of T, one group for each input, with the outputs in order; ``mixing.as_rows`` makes them so.
Write the noise covariance of a group's observed outputs as L D Lᵀ, with L unit lower triangular and D diagonal. Then

    L⁻¹ y = L⁻¹ f + N(0, D)

are rows with independent noise, each of which observes a combination of the outputs. The process takes those
combinations as further outputs. Since |L| = 1, the density stays as it is. So do the one-step errors, because each
row only loses a multiple of earlier ones. D may have zeros, so the covariance may be singular.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..engines.sampler import root
from ..foundation.tensors import any_true, join, per_row, take
from .conditional import Conditional
from .density import Density
from .observations import NotDefiniteError, Observations
from .observed import ObservedProcess
from .process import Process
from .residuals import LeftOut

_BITS_AT_ONCE = 31
"""Flags in one whole number, which leaves room in 64 bits for the number of the pattern so far."""


class Decorrelation(NamedTuple):
    """L and D for each of the P patterns of missing outputs. A missing output is left as it is."""

    inverse: Tensor
    """``(*batch, P, T, T)``: L⁻¹."""
    variances: Tensor
    """``(*batch, P, T)``: D."""
    patterns: Tensor
    """``(N,)``: the pattern of each group."""

    @classmethod
    def of(cls, noise: Tensor, covariance: Tensor, observed: Tensor, last: int | None = None) -> "Decorrelation":
        """For rows with the noise covariance ``diag(noise) + I ⊗ covariance``.

        Args:
            noise: ``(*batch, N × T or 1)``.
            covariance: ``(*batch, T, T)``.
            observed: ``(*batch, N × T)``.
            last: the output to take last, so that it enters no other row.
        """
        outputs = covariance.shape[-1]
        observed = observed.unflatten(-1, (-1, outputs))
        if noise.shape[-1] == 1:
            patterns, examples = _patterns(observed)
            observed = observed[..., examples, :]
            noise = per_row(noise, outputs)[..., None, :]
        else:
            patterns = torch.arange(observed.shape[-2], device=observed.device)
            noise = noise.unflatten(-1, (-1, outputs))
        total = covariance.double()[..., None, :, :] + noise.double().diag_embed()
        total = torch.where(observed[..., :, None] & observed[..., None, :], total, 0.0)
        if last is None:
            return cls(*_inverse_and_variances(total), patterns)
        shift = outputs - 1 - last
        inverse, variances = _inverse_and_variances(total.roll((shift, shift), (-2, -1)))
        return cls(inverse.roll((-shift, -shift), (-2, -1)), variances.roll(-shift, -1), patterns)

    @property
    def noise(self) -> Tensor:
        """``(*batch, N × T)``: of the new rows."""
        return take(self.variances, self.patterns, -2).flatten(-2)

    def times(self, values: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ or its transpose times ``values (*batch, N × T, c)``."""
        inverse = self.inverse.mT if transposed else self.inverse
        groups = values.double().unflatten(-2, (-1, inverse.shape[-1]))
        if inverse.shape[-3] == 1:  # one product of matrices is far cheaper than N small ones
            return torch.einsum("...ij,...njc->...nic", inverse[..., 0, :, :], groups).flatten(-3, -2)
        return (take(inverse, self.patterns, -3) @ groups).flatten(-3, -2)

    def combined(self, process: Process, x: Tensor) -> tuple[Process, Tensor]:
        """The process with the combinations as further outputs, and the rows ``x`` naming those."""
        outputs = self.inverse.shape[-1]
        extended = process.with_combinations(self.inverse.flatten(-3, -2))
        if x.is_floating_point() and extended.outputs > 1 / torch.finfo(x.dtype).eps:
            raise ValueError(f"There are too many patterns of missing outputs to count in {x.dtype}. Use float64.")
        of_first_pattern = process.outputs + torch.arange(outputs, device=x.device)
        index = (outputs * self.patterns[:, None] + of_first_pattern).flatten()
        return extended, process.at_outputs(x, index)


def _patterns(observed: Tensor) -> tuple[Tensor, Tensor]:
    """For ``observed (*batch, N, T)``: each group's pattern over the whole batch, and one group of each pattern."""
    groups = observed.shape[-2]
    patterns = torch.zeros(groups, dtype=torch.long, device=observed.device)
    if not any_true(~observed):
        return patterns, patterns[:1]
    powers = 2 ** torch.arange(_BITS_AT_ONCE, device=observed.device)
    for flags in observed.movedim(-2, 0).reshape(groups, -1).split(_BITS_AT_ONCE, -1):
        codes = (flags * powers[: flags.shape[-1]]).sum(-1)
        distinct, patterns = (patterns * 2**_BITS_AT_ONCE + codes).unique(return_inverse=True)
    positions = torch.arange(groups, device=observed.device)
    return patterns, torch.zeros_like(distinct).scatter_reduce(0, patterns, positions, "amax")


def _inverse_and_variances(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and D, from the Cholesky factor L √D. An output without noise gets a row of the identity."""
    try:
        factor = root(covariance)
    except ValueError:
        raise NotDefiniteError(
            "The noise covariance is not finite, or not positive semi-definite. If it is being learned, the optimiser "
            "has diverged: lower its step size, scale the targets, or use gpytorch_sts.fit."
        ) from None
    deviations = factor.diagonal(dim1=-2, dim2=-1)
    lower = factor / torch.where(deviations == 0, 1.0, deviations)[..., None, :]
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False, unitriangular=True), deviations.square()


class CorrelatedObservations(NamedTuple):
    """Observations in groups of T rows, whose noise has the covariance ``diag(plain.noise) + I ⊗ covariance``."""

    plain: Observations
    covariance: Tensor
    """``(*batch, T, T)``"""

    def of(self, process: Process, last: int | None = None) -> ObservedProcess:
        """The process given these observations. All its answers hold for them, except for ``leave_one_out``.

        The targets stay as they are. What each loses to the earlier outputs of its group is moved into its mean.
        """
        plain = self.plain
        plain.require_finite()
        if not plain.rows:
            return ObservedProcess(process, plain)
        decorrelation = Decorrelation.of(plain.noise, self.covariance, plain.observed, last)
        residuals = plain.residuals
        mean = plain.mean + (residuals - decorrelation.times(residuals[..., None])[..., 0])
        process, x = decorrelation.combined(process, plain.x)
        return ObservedProcess(process, Observations(x, plain.y, mean, decorrelation.noise))

    def leave_one_out(self, process: Process) -> LeftOut:
        """Each output from all other rows. It takes a pass of its own, in which it enters no other row."""
        outputs = self.covariance.shape[-1]
        errors = []
        variances = []
        for output in range(outputs):
            error, variance = self.of(process, last=output).leave_one_out()
            errors.append(error[..., output::outputs, None])
            variances.append(variance[..., output::outputs, None])
        return LeftOut(join(*errors).flatten(-2), join(*variances).flatten(-2))

    # As a source for a ``Memory``

    @property
    def rows(self) -> int:
        return self.plain.rows

    def since(self, row: int) -> "CorrelatedObservations":
        return self._replace(plain=self.plain.since(row))

    def fingerprint(self, rows: int) -> Any:
        return [self.plain.fingerprint(rows), self.covariance]


class CorrelatedPoints(NamedTuple):
    """Points in groups of T rows with noise, whose covariance is S = K + diag(noise) + I ⊗ covariance."""

    conditional: Conditional
    """The process whose covariance is K, given observations or none."""
    noise: Tensor
    """``(*batch, M × T or 1)``"""
    covariance: Tensor
    """``(*batch, T, T)``"""

    def density(self, residuals: Tensor, observed: Tensor) -> Density:
        """Under N(0, S), of ``residuals (*batch, M × T, c)``, which are zero where not ``observed``."""
        decorrelation = Decorrelation.of(self.noise, self.covariance, observed)
        return self._combined(decorrelation).density(decorrelation.noise, decorrelation.times(residuals), observed)

    def solve(self, rhs: Tensor) -> Tensor:
        """S⁻¹ rhs = L⁻ᵀ (L⁻¹ K L⁻ᵀ + D)⁻¹ L⁻¹ rhs."""
        everywhere = torch.ones(rhs.shape[-2], dtype=torch.bool, device=rhs.device)
        decorrelation = Decorrelation.of(self.noise, self.covariance, everywhere)
        solved = self._combined(decorrelation).solve(decorrelation.noise, decorrelation.times(rhs))
        return decorrelation.times(solved, transposed=True)

    def _combined(self, decorrelation: Decorrelation) -> Conditional:
        process, x = decorrelation.combined(self.conditional.process, self.conditional.x)
        return self.conditional._replace(process=process, x=x)


def correlated_noise(covariance: Tensor, like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Draws from N(0, I ⊗ covariance), shaped ``like (*batch, N × T, c)``."""
    standard = like.new_empty(like.shape).normal_(generator=generator).unflatten(-2, (-1, covariance.shape[-1]))
    return (root(covariance.double())[..., None, :, :] @ standard).flatten(-3, -2)
