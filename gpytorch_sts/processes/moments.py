"""Posterior means and variances, from the smoother.

Under a flat prior the smoother gives each mean as a linear function of the unknown initial state δ. Its posterior mean
completes the means, and its covariance adds to the variances.
"""

import warnings
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import FlatStates, flat_states
from ..engines.system import Smoothed, loadings
from ..foundation.limits import WORKING_SET
from ..foundation.tensors import any_true, broadcast, inner_products, take
from .chain import Chain
from .residuals import EXPLAINED_AWAY, running_grams

Kind = Literal["smoothed", "filtered", "scores"]
"""Given all the data, given the data up to each point, or the score of a jump in the state just after each point."""

_CANCELLATION = 1e11
"""A difference that is this much smaller than its operands has about four correct digits."""


class Moments(NamedTuple):
    """Marginals of ``m`` quantities at each of ``M`` points, ``(*batch, M, m)``, in float64."""

    mean: Tensor
    variance: Tensor
    undetermined: Tensor
    """Where the data leave a flat prior's direction open. The mean and the variance mean nothing there."""

    def marked(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, NaN and infinite where they are not determined."""
        mean = self.mean.masked_fill(self.undetermined, torch.nan)
        return mean, self.variance.masked_fill(self.undetermined, torch.inf)


def moments(chain: Chain, targets: Tensor, first: int, weights: Tensor | None, kind: Kind) -> Moments:
    """At the chain's points from ``first`` on: of the signal or, given ``weights (m, d)``, of those times the state."""
    positions, order = chain.positions(slice(first, None))
    innovations = chain.whiten(targets).innovations if chain.flat_indices else None
    flat = None if innovations is None else flat_states(chain.gram(innovations))

    def of_piece(piece: slice, smoothed: Smoothed) -> Moments:
        columns = smoothed.filtered_mean if kind == "filtered" else smoothed.mean
        variance = (smoothed.filtered_variance if kind == "filtered" else smoothed.variance).clamp_min(0)
        if kind == "smoothed":
            _warn_if_cancelled(smoothed, variance)
        if innovations is None or flat is None:
            return Moments(columns[..., 0], variance, torch.zeros_like(variance, dtype=torch.bool))
        if kind == "scores":
            return _scores_with_flat_states(flat, columns, variance)
        sizes = _ordinary_sizes(chain, positions[..., piece], weights)
        if kind == "filtered":
            return _with_running_flat_states(chain, innovations, positions[..., piece], columns, variance, sizes)
        return _with_flat_states(flat, columns, variance, sizes)

    length = targets.shape[-2] if weights is None else _points_at_once(chain, targets, len(weights))
    read = chain.smooth_in_pieces(
        targets, positions, None if weights is None else weights[None], kind == "scores", length
    )
    pieces = {piece.start: of_piece(piece, smoothed) for piece, smoothed in read}
    fields = zip(*(pieces[start] for start in sorted(pieces)), strict=True)
    result = Moments(*(torch.cat(field, -2) if len(field) > 1 else field[0] for field in fields))
    if order is None:
        return result
    back = order.argsort()
    return Moments(*(take(field, back, -2) for field in result))


def _points_at_once(chain: Chain, targets: Tensor, quantities: int) -> int:
    """The smoother gives a smoothed and a filtered mean for each column and each quantity that it reads at a point."""
    series = broadcast(chain.batch, targets.shape[:-2]).numel()
    numbers_a_point = series * quantities * 2 * (2 + len(chain.flat_indices))
    return max(1, WORKING_SET // numbers_a_point)


def _ordinary_sizes(chain: Chain, positions: Tensor, weights: Tensor | None) -> Tensor:
    """Of what is read, ``(*batch, M or 1, m)``. A dependence on δ is judged against these."""
    assert chain.sizes is not None
    if weights is not None:
        return chain.sizes[..., None, :] @ weights.abs().mT
    sizes = (loadings(chain.system).detach().abs() * chain.sizes[..., None, :]).sum(-1, keepdim=True)
    return sizes if sizes.shape[-2] == 1 else take(sizes, positions, -2)


def _with_flat_states(flat: FlatStates, columns: Tensor, variance: Tensor, sizes: Tensor) -> Moments:
    shape = variance.shape
    columns = columns.flatten(-3, -2)
    added = flat.spread(columns).square().sum(-1).view(shape)
    undetermined = flat.undetermined(columns, sizes.expand(shape).flatten(-2)).view(shape)
    return Moments(flat.mean(columns).view(shape), variance + added, undetermined)


def _scores_with_flat_states(flat: FlatStates, columns: Tensor, variance: Tensor) -> Moments:
    """Of a score, the flat states explain variance away, and they may leave none."""
    columns = columns.flatten(-3, -2)
    left = variance - flat.spread(columns).square().sum(-1).view(variance.shape)
    return Moments(flat.mean(columns).view(variance.shape), left, left <= EXPLAINED_AWAY * variance)


def _with_running_flat_states(
    chain: Chain, innovations: Tensor, positions: Tensor, columns: Tensor, variance: Tensor, sizes: Tensor
) -> Moments:
    """Filtered moments: at each point, the flat states are known from the data up to it alone."""
    mean = torch.zeros_like(variance)
    added = torch.zeros_like(variance)
    undetermined = torch.zeros_like(variance, dtype=torch.bool)
    sizes = sizes.expand_as(variance)
    start = int(positions.min())
    earlier_gram = chain.with_prior(inner_products(innovations[..., :start, :]))[..., None, :, :]
    for stretch, grams in running_grams(innovations[..., start : int(positions.max()) + 1, :]):
        places = positions - start - stretch.start
        inside = (places >= 0) & (places < grams.shape[-3])
        rows = inside.reshape(-1, inside.shape[-1]).any(0).nonzero()[:, 0]  # those that any series has in the stretch
        if not len(rows):
            continue
        flat = flat_states(earlier_gram + take(grams, places[..., rows].clamp(0, grams.shape[-3] - 1), -3))
        read = columns[..., rows, :, :]
        updates = (
            flat.mean(read)[..., 0],
            flat.spread(read).square().sum(-1),
            flat.undetermined(read, sizes[..., rows, :]),
        )
        for result, update in zip((mean, added, undetermined), updates, strict=True):
            result[..., rows, :] = torch.where(inside[..., rows, None], update, result[..., rows, :])
    return Moments(mean, variance + added, undetermined)


def _warn_if_cancelled(smoothed: Smoothed, variance: Tensor) -> None:
    """A smoothed variance is a filtered one less what later data explain, and inherits its rounding."""
    least_of_interest = 1 / smoothed.precision.detach().amax(-1)[..., None, None]
    if any_true(smoothed.filtered_variance.detach() > _CANCELLATION * (variance.detach() + least_of_interest)):
        warnings.warn(
            "Some posterior variances have fewer than four correct digits: they are at times just before an "
            "observation that ends a very long gap, or that follows a far origin or a huge initial variance. The "
            "means are accurate, and so are the variances at and after observations. Use diffuse=True, or split the "
            "series at the gap.",
            stacklevel=2,
        )
