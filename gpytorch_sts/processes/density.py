"""The Gaussian density of observations, from one pass of the filter.

The filter turns targets y with covariance Σ into independent standard normal innovations e. So

    −2 log p(y) = yᵀ Σ⁻¹ y + log |Σ| + N log 2π,    with yᵀ Σ⁻¹ y = Σₙ eₙ².

Under a flat prior, the innovations are e + E δ for the unknown initial state δ. Integrating δ out leaves the least
sum of squares over δ, and adds log |EᵀE| to the log-determinant.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.diffuse import flat_states
from .chain import Chain

LOG_2PI = math.log(2 * math.pi)


class Density(NamedTuple):
    """The terms of the density of ``c`` columns of targets. They are NaN for a series that has no density."""

    squares: Tensor
    """``(*batch, c)``: yᵀ Σ⁻¹ y."""
    logdet: Tensor
    """``(*batch,)``: log |Σ|. Under a flat prior κ I, it is the limit of that less ``rank`` × log κ."""
    observations: Tensor
    """``(*batch,)``: the number of observations."""
    rank: Tensor
    """``(*batch,)``: the number of flat directions that they determine."""

    @property
    def log_likelihood(self) -> Tensor:
        """``(*batch,)``, of the first column."""
        return -0.5 * (self.squares[..., 0] + self.logdet + LOG_2PI * self.observations)


def density(chain: Chain, targets: Tensor) -> Density:
    """Of zero-mean ``targets (*batch, N, c)``, which are zero where they are not observed."""
    whitened = chain.whiten(targets, centred=True)
    innovations = whitened.innovations
    count = chain.system.observed.sum(-1).double()
    if chain.sizes is None:
        return Density(innovations.square().sum(-2), whitened.logdet, count, torch.zeros_like(count))

    gram = chain.gram(innovations, centred=True)
    flat = flat_states(gram, targets.shape[-1])
    # The least squares could be read off the inner products, but would lose digits there. So the value comes from
    # the residuals themselves, and only the gradient takes that cheaper way.
    with torch.no_grad():
        squares = flat.mean(innovations).square().sum(-2)
        if chain.past is not None:
            squares = squares + (chain.past.gram[..., 1:, 1:] @ flat.estimate * flat.estimate).sum(-2)
    if gram.requires_grad:
        rough_squares = flat.mean(flat.mean(gram).mT).diagonal(dim1=-2, dim2=-1)
        squares = squares + (rough_squares - rough_squares.detach())
    logdet = whitened.logdet + flat.logdet(chain.sizes[..., chain.flat_indices])
    return Density(squares, logdet, count, flat.rank)
