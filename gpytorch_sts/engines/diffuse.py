"""The exact flat prior, by augmentation (de Jong, 1991).

The first ``c`` columns of the targets hold data. Each further column follows one flat initial state through the same
filter, with no data. Every output of the engine is then linear in the unknown initial state ``δ``, whose posterior is
a small least-squares problem. Which directions the data determine is decided once, on all the data.

The flat states also carry a proper prior of ordinary size. That changes no result, because a flat prior absorbs
it, but it keeps the first variances positive when there is no observation noise. ``δ`` is measured in standard
deviations of that prior, so the eigenvalues of its information matrix lie between 0 and 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import any_true, join

_UNSEEN = 1e-19  # information below this is rounding: the state never reaches an observation
_COLLINEAR = 1e-12  # likewise for an eigenvalue of the information scaled to a unit diagonal
_DEPENDS = 1e-6  # the share of an output that may lie along directions that are not determined


class FlatStates(NamedTuple):
    """The posterior of ``δ``, on the directions that the data determine."""

    scale: Tensor
    """``(*batch, r)``: what gives the information a unit diagonal."""
    factor: Tensor
    """``(*batch, r, r)``: Cholesky factor of the scaled information, completed with ``null``."""
    null: Tensor
    """``(*batch, r, r)``: the scaled directions that are not determined, as orthonormal columns among zero ones."""
    estimate: Tensor
    """``(*batch, r, c)``: the posterior mean for each column of data."""

    @property
    def rank(self) -> Tensor:
        return self.scale.shape[-1] - self.null.square().sum((-2, -1)).round().long()

    def logdet(self, unit: Tensor) -> Tensor:
        """Log pseudo-determinant of the information on the states, one ``δ`` being ``unit (*batch, r)`` of them."""
        size = self.scale * unit
        result = 2 * (self.factor.diagonal(dim1=-2, dim2=-1) / size).log().sum(-1)
        if not any_true(self.null != 0):
            return result
        stretched = self.null * size[..., None]
        unused = torch.diag_embed((self.null == 0).all(-2).to(size.dtype))
        return result + torch.linalg.slogdet(stretched.mT @ stretched + unused).logabsdet

    def mean(self, columns: Tensor) -> Tensor:
        """Posterior means ``(*batch, M, c)`` of outputs whose columns are ``(*batch, M, c + r)``."""
        count = self.estimate.shape[-1]
        eye = torch.eye(count, dtype=columns.dtype, device=columns.device)
        return columns @ join(eye, self.estimate, dim=-2)

    def _scaled(self, columns: Tensor) -> Tensor:
        return columns[..., -self.scale.shape[-1] :] * self.scale[..., None, :]

    def spread(self, columns: Tensor) -> Tensor:
        """A root ``(*batch, M, r)`` of the covariance that ``δ`` adds to those outputs."""
        return torch.linalg.solve_triangular(self.factor.mT, self._scaled(columns), upper=True, left=False)

    def undetermined(self, columns: Tensor, size: Tensor | float) -> Tensor:
        """Which outputs depend on a direction that the data leave open; ``size`` is their ordinary deviation."""
        scaled = self._scaled(columns.detach())
        return (scaled @ self.null).norm(dim=-1) > _DEPENDS * (scaled.norm(dim=-1) + size)


def flat_states(gram: Tensor, count: int = 1) -> FlatStates:
    """Solve for ``δ`` from the inner products of the innovations' columns, of which the first ``count`` are data."""
    information, pull = gram[..., count:, count:], gram[..., count:, :count]
    diagonal = information.detach().diagonal(dim1=-2, dim2=-1)
    seen = diagonal > _UNSEEN
    scale = torch.where(seen, diagonal, 1.0).rsqrt()
    weight = (scale * seen)[..., None]
    information = information * (weight * weight.mT)
    null = torch.diag_embed((~seen).to(gram.dtype))
    factor, failed = torch.linalg.cholesky_ex(information + null)
    doubtful = (failed > 0) | (factor.diagonal(dim1=-2, dim2=-1) < 1e-4).any(-1)
    if any_true(doubtful):
        values, vectors = torch.linalg.eigh(information.detach()[doubtful].nan_to_num())
        null[doubtful] = vectors * ((values < _COLLINEAR)[..., None, :] & (vectors.abs() > 1e-13))
        factor = torch.linalg.cholesky_ex(information + null @ null.mT).L
    return FlatStates(scale, factor, null, -weight * torch.cholesky_solve(weight * pull, factor))
