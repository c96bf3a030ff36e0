"""The exact flat prior, by augmentation (de Jong, 1991).

The first ``c`` columns of the targets hold data. Each further column follows one flat initial state through the same
filter, with no data. Every output of the engine is then linear in the unknown initial state ``δ``, whose posterior is
a small least-squares problem. Which directions the data determine is decided once, on all the data.

The flat states also carry a proper prior of ordinary size. That changes no result, because a flat prior absorbs
it, but it keeps the first variances positive when there is no observation noise. ``δ`` is measured in standard
deviations of that prior, so the eigenvalues of its information matrix lie between 0 and 1.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import any_true, broadcast, eigh, inner_products, join, sent_to
from ..foundation.transforms import is_mapped
from .system import Flat, System, Terms

UNSEEN = 1e-19
"""Information below this is rounding: the state never reaches an observation."""
WEAK = 1e-8
"""A pivot below this share of its state's information may be that of a direction which is not determined."""
_COLLINEAR = 1e-12
"""An eigenvalue of the information, scaled to a unit diagonal, below which its direction is not determined."""
_ROUNDED_ENTRY = 1e-13
"""An entry of a unit eigenvector below this is rounding."""
_DEPENDS = 1e-6
"""The share of an output that may lie along directions that are not determined."""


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

    @property
    def has_open_directions(self) -> bool:
        """Whether the data leave a direction undetermined in any series."""
        return any_true(self.null != 0)

    def logdet(self, unit: Tensor) -> Tensor:
        """Log pseudo-determinant of the information on the states, one ``δ`` being ``unit (*batch, r)`` of them."""
        size = self.scale * unit
        result = 2 * (self.factor.diagonal(dim1=-2, dim2=-1) / size).log().sum(-1)
        if not self.has_open_directions:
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
        if not self.has_open_directions:
            shape = broadcast(columns.shape[:-1], (*self.scale.shape[:-1], 1), getattr(size, "shape", ()))
            return torch.zeros(shape, dtype=torch.bool, device=columns.device)
        scaled = self._scaled(columns.detach())
        return (scaled @ self.null).norm(dim=-1) > _DEPENDS * (scaled.norm(dim=-1) + size)


def flat_states(gram: Tensor, count: int = 1) -> FlatStates:
    """Solve for ``δ`` from the inner products of the innovations' columns, of which the first ``count`` are data."""
    information = gram[..., count:, count:]
    pull = gram[..., count:, :count]
    diagonal = information.detach().diagonal(dim1=-2, dim2=-1)
    seen = diagonal > UNSEEN
    scale = torch.where(seen, diagonal, 1.0).rsqrt()
    weight = (scale * seen)[..., None]
    information = information * (weight * weight.mT)
    null = torch.diag_embed((~seen).to(gram.dtype))
    factor, failed = torch.linalg.cholesky_ex(information + null)
    doubtful = (failed > 0) | (factor.diagonal(dim1=-2, dim2=-1) < WEAK**0.5).any(-1)
    if any_true(doubtful):
        if is_mapped(doubtful):  # vmap cannot pick by a mask
            null = torch.where(doubtful[..., None, None], _open_directions(information), null)
        else:
            null[doubtful] = _open_directions(information[doubtful])
        factor = torch.linalg.cholesky_ex(information + null @ null.mT).L
    return FlatStates(scale, factor, null, -weight * torch.cholesky_solve(weight * pull, factor))


def _open_directions(information: Tensor) -> Tensor:
    """The eigenvectors on which there is no information, among columns of zeros."""
    values, vectors = eigh(information.detach().nan_to_num())
    return vectors * ((values < _COLLINEAR)[..., None, :] & (vectors.abs() > _ROUNDED_ENTRY))


def flat_means(flat: Flat, size: int, count: int) -> Tensor:
    """The starting means ``(*batch, d, count + r)``: zero for the data, and then one unit of each flat state."""
    states = torch.arange(size, device=flat.sizes.device)
    is_state = states[:, None] == sent_to(states.device, flat.states, torch.long)
    return torch.nn.functional.pad(is_state * flat.sizes[..., None, :], (count, 0))


def integrate(
    whiten: Callable[[System, Tensor], Sequence[Tensor]], system: System, targets: Tensor, flat: Flat | None
) -> Terms:
    """``engines.integrate``, from the innovations of every point.

    Under a flat prior they are e + E δ. Integrating δ out leaves the least sum of squares over δ, and adds log |EᵀE| to
    the log-determinant.
    """
    if flat is None:
        innovations, logdet, *_ = whiten(system, targets)
        return Terms(innovations.square().sum(-2), logdet, torch.zeros_like(logdet))

    count = targets.shape[-1]
    columns = torch.nn.functional.pad(targets, (0, len(flat.states)))
    innovations, logdet, *_ = whiten(system._replace(mean=flat_means(flat, system.size, count)), columns)
    gram = inner_products(innovations)
    posterior = flat_states(gram, count)
    # The least squares could be read off the inner products, but would lose digits there. So the value comes from
    # the residuals themselves, and only the gradient takes that cheaper way.
    squares = posterior.mean(innovations.detach()).detach().square().sum(-2)
    rough_squares = posterior.mean(posterior.mean(gram).mT).diagonal(dim1=-2, dim2=-1)
    squares = squares + (rough_squares - rough_squares.detach())
    return Terms(squares, logdet + posterior.logdet(flat.sizes), posterior.rank.double())
