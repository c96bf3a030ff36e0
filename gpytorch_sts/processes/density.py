"""The Gaussian density of observations, from one pass of the filter.

The filter turns targets y with covariance Σ into independent standard normal innovations e. So

    −2 log p(y) = yᵀ Σ⁻¹ y + log |Σ| + N log 2π,    with yᵀ Σ⁻¹ y = Σₙ eₙ².

Under a flat prior, the innovations are e + E δ for the unknown initial state δ. Integrating δ out leaves the least
sum of squares over δ, and adds log |EᵀE| to the log-determinant.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..engines import integrate
from ..engines.diffuse import flat_states
from ..engines.system import Flat, Terms
from ..foundation.tensors import broadcast
from .chain import Chain
from .observations import State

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
        return -0.5 * (self.squares[..., 0] + self.logdet).add(self.observations, alpha=LOG_2PI)


def density(chain: Chain, targets: Tensor) -> Density:
    """Of zero-mean ``targets (*batch, N, c)``, which are zero where they are not observed."""
    system = chain.centred_system
    count = system.observed.count_nonzero(-1).double()
    flat = chain.flat
    if chain.prior_information is not None:
        terms = _from_a_wide_start(chain, targets, chain.prior_information)
    elif flat is not None and chain.past is not None:
        terms = _after_the_past(chain, targets, flat, chain.past)
    else:
        targets = chain.timeline.sort(targets.double(), -2)
        targets = targets.expand(*broadcast(chain.batch, targets.shape[:-2]), -1, -1)
        terms = integrate(system, targets, flat)
    return Density(terms.squares, terms.logdet, count, terms.rank)


def _from_a_wide_start(chain: Chain, targets: Tensor, information: Tensor) -> Terms:
    """δ has a prior of precision Λ. That adds δᵀ Λ δ to the squares, and log |EᵀE + Λ| − log |Λ| to the determinant."""
    count = targets.shape[-1]
    whitened = chain.engine.whiten(chain.system_for(count, centred=True), chain.columns(targets))
    posterior = flat_states(chain.gram(whitened.innovations), count)
    of_prior = (information[..., None] * posterior.estimate.square()).sum(-2)
    squares = posterior.mean(whitened.innovations).square().sum(-2) + of_prior
    logdet = whitened.logdet + posterior.logdet(information.sqrt())
    return Terms(squares, logdet, rank=logdet.new_zeros(logdet.shape))


def _after_the_past(chain: Chain, targets: Tensor, flat: Flat, past: State) -> Terms:
    """The flat states are still open, and what the past has shown of them counts too."""
    whitened = chain.whiten(targets, centred=True)
    posterior = flat_states(chain.gram(whitened.innovations, centred=True), targets.shape[-1])
    in_the_past = (past.gram[..., 1:, 1:] @ posterior.estimate * posterior.estimate).sum(-2)
    squares = posterior.mean(whitened.innovations).square().sum(-2) + in_the_past
    return Terms(squares, whitened.logdet + posterior.logdet(flat.sizes), posterior.rank.double())
