"""Expectations over a normal signal, one for each row."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..foundation.limits import WORKING_SET

_HERMITE_NODES = 32
"""They give the expected log density of a coin to 1e-9 when its logit has a deviation of 1.5, and to 1e-3 at 5."""
_PIECE = 2**17
"""Numbers in a temporary tensor, so that a few of them stay in the processor's cache."""
_NORMAL_EDGES = (1.0, 2.0, 3.5, 5.0, 7.0, 10.0)
"""The ends of panels on either side of a normal's mean, in its deviations."""
_BUMP_EDGES = (0.5, 1.0, 2.0, 3.5, 6.0, 10.0, 18.0, 36.0, 100.0, 400.0)
"""The same for a bump, which may have heavy tails."""
_FARTHEST = 1e12
"""In deviations. It stands in for the edges of a bump that is infinitely wide, or seen from a known signal."""


class Bump(NamedTuple):
    """A place where a function of the signal peaks or bends. Both fields are ``(*batch, N)``."""

    centre: Tensor
    precision: Tensor
    """One over its width squared."""


Integrand = Callable[[slice, Tensor], Tensor]
"""From some rows, and signals ``(nodes, *batch, rows)`` for them, to its values there."""


@functools.cache
def _hermite() -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES)
    return nodes.tolist(), (weights / weights.sum()).tolist()


def _in_front(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(-1, *(1,) * like.dim())


def hermite_rule(like: Tensor) -> tuple[Tensor, Tensor]:
    """Standard normal nodes, in a dimension before those of ``like``, and weights. It is for slow functions only."""
    nodes, weights = _hermite()
    return _in_front(nodes, like), like.new_tensor(weights)


def in_pieces(function: Callable[[slice], Sequence[Tensor]], shape: torch.Size, nodes: int) -> list[Tensor]:
    """The results ``(*batch, N)`` of ``function(rows)``, a few rows at a time, to keep the nodes' memory small."""
    length = max(1, _PIECE // (nodes * max(1, shape[:-1].numel())))
    if length >= shape[-1]:
        return list(function(slice(None)))
    if torch.is_grad_enabled() and nodes * shape.numel() > WORKING_SET // 4:
        function = functools.partial(checkpoint, function, use_reentrant=False)
    pieces = [function(slice(first, first + length)) for first in range(0, shape[-1], length)]
    return [torch.cat(result, -1) for result in zip(*pieces, strict=True)]


def normal_average(function: Integrand, mean: Tensor, variance: Tensor, bumps: list[Bump], order: int = 8) -> Tensor:
    """E[function(f)] for f ~ N(mean, variance), also where its ``bumps`` are far narrower than that, or far out."""

    def total(values: Tensor, log_weights: Tensor) -> Tensor:
        weights = log_weights.exp()
        return (weights * torch.where(weights > 0, values, 0.0)).sum(0)

    return _over_panels(function, total, mean, variance, bumps, order)


def log_normal_average(log_function: Integrand, mean: Tensor, variance: Tensor, bumps: list[Bump]) -> Tensor:
    """The log of that, from the log of the function."""

    def total(values: Tensor, log_weights: Tensor) -> Tensor:
        return torch.where(values.isfinite(), values + log_weights, -torch.inf).logsumexp(0)

    return _over_panels(log_function, total, mean, variance, bumps, order=8)


def _over_panels(
    function: Integrand,
    total: Callable[[Tensor, Tensor], Tensor],
    mean: Tensor,
    variance: Tensor,
    bumps: list[Bump],
    order: int,
) -> Tensor:
    """A Gauss-Legendre rule of this order on each panel, in u = (f − mean) / deviation."""
    places, shares = (_in_front(part.tolist(), mean[None]) for part in np.polynomial.legendre.leggauss(order))
    deviation = variance.clamp_min(torch.finfo(variance.dtype).tiny).sqrt()

    def of_rows(rows: slice) -> tuple[Tensor]:
        of_these = [Bump(bump.centre[..., rows], bump.precision[..., rows]) for bump in bumps]
        edges = _edges(mean[..., rows], deviation[..., rows], of_these)
        half_widths = edges.diff(dim=0) / 2
        u = (edges[:-1] + half_widths * (1 + places)).flatten(0, 1)
        log_weights = (half_widths * shares).log().flatten(0, 1) - u.square() / 2 - math.log(2 * math.pi) / 2
        return (total(function(rows, mean[..., rows] + deviation[..., rows] * u), log_weights),)

    panels = 2 * (len(_NORMAL_EDGES) + len(bumps) * len(_BUMP_EDGES))
    return in_pieces(of_rows, mean.shape, order * panels)[0]


@torch.no_grad()
def _edges(mean: Tensor, deviation: Tensor, bumps: list[Bump]) -> Tensor:
    """``(edges, *batch, N)``, increasing: those of the normal and of every bump, so that each is resolved."""
    edges = [_both_sides(_NORMAL_EDGES, mean).expand(-1, *mean.shape)]
    for centre, precision in bumps:
        signals = centre + _both_sides(_BUMP_EDGES, mean) * precision.rsqrt()
        edges.append(((signals - mean) / deviation).nan_to_num().clamp(-_FARTHEST, _FARTHEST))
    return torch.cat(edges).sort(dim=0).values


def _both_sides(edges: Sequence[float], like: Tensor) -> Tensor:
    return _in_front([*(-edge for edge in edges), 0.0, *edges], like)
