"""Where ``fit`` starts a covariance between outputs, and how it moves it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...foundation.tensors import join, take
from ..parameters import log_scale
from ..starts.coordinates import KNEE, Coordinate, VarianceCoordinate
from ..starts.scales import Scales, positive_or
from ..starts.site import Site
from .covariances import CovarianceForm

_SCATTER = 1.0
"""Of the log of each output's deviation in a random start."""
_FLOOR = 1e-14
"""As a share of the usual variance. It keeps the noise definite when the components fit an output exactly."""
_TRUST = 0.5
"""The share of the data's correlation that a covariance starts with. Several components may each explain it."""
_SHORTEST_ROW = 0.1
"""An output that sees less than this of the leading principal components is given all of them alike."""


def sample_correlation(scales: Scales, of_changes: bool) -> Tensor:
    """``(*batch, T, T)``: between the outputs, or between their changes. A missing value repeats the one before it."""
    values = take(scales.values - scales.centre, scales.times.argsort(dim=-1, stable=True))
    latest = torch.where(values.isnan(), 0, torch.arange(values.shape[-1], device="cpu")).cummax(-1).values
    values = take(values, latest)
    values = (values.diff() if of_changes else values).nan_to_num()
    values = values / positive_or(values.norm(dim=-1, keepdim=True), 1.0)
    identity = torch.eye(values.shape[-2], dtype=torch.bool, device="cpu")
    return (values @ values.mT).masked_fill(identity, 1.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class RootCoordinate(Coordinate):
    """Each entry of the root W is its output's usual deviation times ``KNEE · sinh z``, as a variance's root is.

    The logarithms u stay at their usual values, because the free numbers can do all that they do.
    """

    form: CovarianceForm
    floor: float
    """Under the square of each entry on the diagonal."""

    def raw(self, z: Tensor) -> Tensor:
        free = KNEE * z[..., self.form.size :].sinh()
        rows, columns = self.form.places(z.device)
        floored = (free.square() + self.floor).sqrt().copysign(free) if self.floor else free
        return torch.cat([self._logs, torch.where(rows == columns, floored, free)], -1)

    def of(self, raw: Tensor) -> Tensor:
        return self._with_rows_scaled(raw, (raw[..., : self.form.size] - self._logs) / 2)

    def scattered(self, noise: Tensor) -> Tensor:
        return self._with_rows_scaled(self.usual, self.scatter * noise.expand_as(self.usual)[..., : self.form.size])

    @property
    def _logs(self) -> Tensor:
        return self.usual[..., : self.form.size]

    def _with_rows_scaled(self, raw: Tensor, log_factors: Tensor) -> Tensor:
        """The ``z`` of the free numbers in ``raw``, each times the factor of its row."""
        rows, _ = self.form.places(raw.device)
        free = raw[..., self.form.size :] * log_factors.exp()[..., rows]
        return torch.nn.functional.pad((free / KNEE).asinh(), (self.form.size, 0))


def covariance_coordinate(
    site: Site,
    variances: Tensor,
    correlation: Tensor,
    reports: tuple[str, ...],
    holds_first: Tensor | bool = False,
    is_noise: bool = False,
) -> Coordinate:
    """Of a ``Covariance`` that starts from these ``variances (*batch, R)``, and towards the data's ``correlation``.

    Args:
        holds_first: ``(*batch, 1)``: whether the first variance stays as it starts.
        is_noise: whether it is kept just short of singular. A diagonal one always is, or its logarithm would be −∞.
    """
    form = site.module.covariance_form
    device = site.raw.device
    options: dict[str, Any] = {"scatter": _SCATTER, "vector": True, "reports": reports}
    index = torch.arange(form.length, device=device)
    if form.rank == 0:
        held = (index == 0) & holds_first
        usual = site.shaped(variances)
        return VarianceCoordinate(usual=usual, constraint=log_scale(), floor=_FLOOR, held=held, **options)
    rows, columns = form.places(device)
    held = (index < form.size) | ((index == form.size) & holds_first)
    on_diagonal = torch.nn.functional.pad(rows == columns, (form.size, 0))
    usual = site.shaped(join(variances.log(), _usual_free_numbers(form, correlation)))
    floor = _FLOOR if is_noise else 0.0
    return RootCoordinate(usual=usual, form=form, floor=floor, held=held, edge_at_zero=on_diagonal, **options)


def _usual_free_numbers(form: CovarianceForm, correlation: Tensor) -> Tensor:
    """Rows of unit length, so that u alone gives the variances."""
    identity = torch.eye(form.size, dtype=correlation.dtype, device=correlation.device)
    raw = form.raw(_TRUST * correlation + (1 - _TRUST) * identity)
    rows, _ = form.places(raw.device)
    lengths = form.root(raw).norm(dim=-1)[..., rows]
    return torch.where(lengths > _SHORTEST_ROW, raw[..., form.size :] / lengths, form.default(raw.device)[form.size :])
