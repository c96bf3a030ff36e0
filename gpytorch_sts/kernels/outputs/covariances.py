"""A covariance between outputs as a parameter. It may be singular.

It is held as W Wᵀ. Row i of W is exp(uᵢ / 2) times a row of free numbers, of which those above the diagonal are zero.
The logarithm u makes an optimiser's steps mean the same in any units. The free numbers can pass through zero, so a
singular covariance is an ordinary point, and not a limit that is approached for ever.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...foundation.arguments import whole_number
from ...foundation.tensors import all_finite, any_true, eigh
from ..constraints import Free
from ..parameters import Parameter, as_values

_ROUNDING = 1e-6
"""A correlation matrix may miss symmetry, or an eigenvalue zero, by this much for each row: float32's rounding."""


class CovarianceForm(NamedTuple):
    """From the raw values ``(*batch, length)``, which are u and then the free numbers, to the matrix and back."""

    size: int
    rank: int
    """The columns of W. Zero stands for a diagonal matrix, whose raw values are u alone."""

    @classmethod
    def checked(cls, size: int, rank: Any) -> "CovarianceForm":
        """From the argument ``rank``."""
        rank = size if rank is None else whole_number(rank, "rank", 0)
        if rank > size:
            raise ValueError(f"rank={rank} is too large for a covariance between {size} outputs. Use {size} or less.")
        return cls(size, rank)

    @property
    def length(self) -> int:
        above_diagonal = self.rank * (self.rank - 1) // 2
        return self.size + self.size * self.rank - above_diagonal

    def places(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The row and the column in W of each free number."""
        rows, columns = torch.tril_indices(self.size, self.rank, device=device)
        return rows, columns

    def root(self, raw: Tensor) -> Tensor:
        """W, ``(*batch, size, rank or size)``."""
        deviations = (raw[..., : self.size] / 2).exp()
        if self.rank == 0:
            return deviations.diag_embed()
        free = raw.new_zeros(*raw.shape[:-1], self.size, self.rank)
        free[(..., *self.places(raw.device))] = raw[..., self.size :]
        return deviations[..., None] * free

    def matrix(self, raw: Tensor) -> Tensor:
        root = self.root(raw)
        return root @ root.mT

    def default(self, device: torch.device) -> Tensor:
        """The raw values of the identity. At a lower rank, each further output sees all the columns alike."""
        rows, columns = self.places(device)
        free = torch.where(rows < self.rank, (rows == columns).double(), max(self.rank, 1) ** -0.5)
        return torch.nn.functional.pad(free, (self.size, 0))

    def raw(self, matrix: Tensor) -> Tensor:
        """The raw values of a covariance or, if its rank is too high, of its leading principal components."""
        variances = matrix.diagonal(dim1=-2, dim2=-1)
        if self.rank == 0:
            return variances.log()
        correlation = correlation_of(matrix, 0.0)
        lower, failed = torch.linalg.cholesky_ex(correlation)
        is_nearly_singular = any_true(failed) or any_true(lower.diagonal(dim1=-2, dim2=-1) < _ROUNDING**0.5)
        if self.rank < self.size or is_nearly_singular:
            lower = self._leading_components(correlation) * (variances > 0)[..., None]
        logs = torch.where(variances > 0, variances, 1.0).log()
        return torch.cat([logs, lower[(..., *self.places(matrix.device))]], -1)

    def _leading_components(self, correlation: Tensor) -> Tensor:
        """``(*batch, size, rank)``, rotated to have zeros above a diagonal that is not negative."""
        eigenvalues, eigenvectors = eigh(correlation)
        is_rounding = eigenvalues < self.size**2 * torch.finfo(correlation.dtype).eps
        components = eigenvectors * eigenvalues.masked_fill(is_rounding, 0.0).sqrt()[..., None, :]
        lower = torch.linalg.qr(components[..., -self.rank :].flip(-1).mT).R.mT
        return lower * torch.where(lower.diagonal(dim1=-2, dim2=-1) < 0, -1.0, 1.0)[..., None, :]

    def require_valid(self, matrix: Tensor, name: str) -> None:
        """Refuse a matrix that is no covariance, or not of this form."""
        if not all_finite(matrix):
            raise ValueError(f"{name} has NaN or infinite entries. Give a finite covariance matrix.")
        variances = matrix.diagonal(dim1=-2, dim2=-1)
        correlation = correlation_of(matrix, 0.0)
        slack = _ROUNDING * self.size
        if any_true((correlation - correlation.mT).abs() > slack):
            raise ValueError(f"{name} is not symmetric. Give the covariance matrix itself, not a factor of it.")
        eigenvalues, _ = eigh(correlation)
        covaries_without_variance = (variances <= 0)[..., None] & (matrix != 0)
        if any_true(covaries_without_variance) or any_true(eigenvalues < -slack):
            raise ValueError(
                f"{name} is not positive semi-definite: it gives some combination of the outputs a negative variance. "
                "Check that no variance is negative, and that the correlations are from -1 to 1 and consistent."
            )
        if self.rank == 0 and any_true(matrix != variances.diag_embed()):
            raise ValueError(f"{name} must be diagonal, because rank=0. Leave rank out to allow correlations.")
        if self.rank > 0 and any_true(eigenvalues[..., : -self.rank] > slack):
            raise ValueError(f"{name} has a rank above rank={self.rank}. Raise rank, or leave it out.")


def correlation_of(covariance: Tensor, undefined: float = torch.nan) -> Tensor:
    """The correlations, which are ``undefined`` for an output without variance."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    varies = variances > 0
    deviations = torch.where(varies, variances, 1.0).sqrt()
    correlation = covariance / deviations[..., :, None] / deviations[..., None, :]
    on_diagonal = torch.eye(covariance.shape[-1], dtype=torch.bool, device=covariance.device)
    correlation = correlation.masked_fill(on_diagonal, 1.0)  # or its rounding would get a standard error
    return torch.where(varies[..., :, None] & varies[..., None, :], correlation, undefined)


class Covariance(Parameter):
    """A matrix ``(*batch, size, size)`` of the module's ``covariance_form``. One that is all zero is not learned."""

    vector = True
    constraint_class = Free

    def default_raw(self, module: Any) -> Tensor:
        return module.covariance_form.default(getattr(module, self.raw_name).device)

    def get(self, module: Any) -> Tensor:
        return module.covariance_form.matrix(getattr(module, self.raw_name))

    def variances(self, module: Any) -> Tensor:
        return self.get(module).diagonal(dim1=-2, dim2=-1)

    def seen_by(self, prior: Any) -> Callable[[Any], Tensor]:
        """A prior of numbers or vectors sees the variances. The other entries may be zero or negative."""
        tells_no_shape = not hasattr(prior, "event_shape")  # such as GPyTorch's LKJCovariancePrior
        is_of_matrices = tells_no_shape or len(prior.batch_shape + prior.event_shape) > 1
        return self.get if is_of_matrices else self.variances

    def set(self, module: Any, value: Any) -> None:
        form = module.covariance_form
        matrix = self.shaped(module, value)
        form.require_valid(matrix.detach(), self.name)
        self.store(module, form.raw(matrix), at_limit=not any_true(matrix != 0))

    def shaped(self, module: Any, value: Any) -> Tensor:
        """A matrix for each series. One number, or a vector, gives the variances of independent outputs."""
        if not hasattr(module, self.raw_name):
            raise ValueError(f"This {self.name} comes from a kernel on the locations. Set that kernel's parameters.")
        raw = getattr(module, self.raw_name)
        size = module.covariance_form.size
        shape = (*raw.shape[:-1], size, size)
        given = as_values(value, self.name).to(raw.device)
        if given.shape in ((), (size,)):
            return given.expand(size).diag_embed().expand(shape)
        fits_batch = given.dim() <= len(shape) and all(
            a in (1, b) for a, b in zip(given.shape[::-1], shape[::-1], strict=False)
        )
        if given.shape[-2:] != shape[-2:] or not fits_batch:
            raise ValueError(
                f"{self.name} has the shape {tuple(given.shape)}, but it needs {shape}: a row and a column for each of "
                "the outputs that it joins. Pass batch_shape to give each series its own."
            )
        return given.expand(shape)


def refuse_constraint(keywords: dict[str, Any], name: str) -> None:
    if keywords.get(f"{name}_constraint") is not None:
        raise TypeError(f"{name} is a matrix, and takes no constraint. Restrict it with rank, or with {name}_prior.")
