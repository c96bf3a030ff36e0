"""The common factor of all variances, which need not be searched for.

If multiplying every learned variance by c multiplies the covariance Σ by c, then with n observations, of which r go
to flat initial states,

    −2 log p(y) = yᵀΣ⁻¹y / c + log |Σ| + (n − r) log c + n log 2π,

and this is least at c = yᵀΣ⁻¹y / (n − r). The optimiser is shown that least value, so it only has to find the ratios
of the variances. Since the value is stationary in c, its gradient is the one at fixed c.

That leaves the optimiser free to raise all the large variances where it should lower a small one, which it would do
for ever. So a penalty keeps c near 1. It changes no optimum, because any ratios can be had with c = 1.
"""

import torch
from torch import Tensor

from ...processes.density import Density

PROBE = 2.0**-60
"""The factor with which a model is tested. It is so small that any variance that does not follow it stands out."""
_TOLERANCE = 1e-8
"""Of that test, in the log-likelihood of one observation."""
_WIDEST = 1e4
"""The factor stays within this of 1, so that the floors of the variances still hold if the model fits exactly."""
_PULL = 1.0
"""The curvature of the penalty in log c. That of the likelihood would be n / 2, which is what slows a plain search."""
_SLACK = 2.0
"""In log c, within which there is no penalty. Most fits stay inside, and a pull would only cost them steps."""


def rescaled(density: Density, factor: Tensor) -> Density:
    """With the covariance multiplied by ``factor``, which broadcasts to the batch."""
    logdet = density.logdet + (density.observations - density.rank) * factor.log()
    return density._replace(squares=density.squares / factor[..., None], logdet=logdet)


def best_factor(density: Density, shared: bool) -> Tensor:
    """For each series, or one for all if they share their parameters."""
    squares = density.squares[..., 0]
    freedom = (density.observations - density.rank).expand_as(squares)
    if shared:
        squares = squares.sum()
        freedom = freedom.sum()
    return (squares / freedom.clamp_min(1)).clamp(1 / _WIDEST, _WIDEST)


def penalty(factor: Tensor) -> Tensor:
    """To be added to the loss."""
    return _PULL / 2 * (factor.log().abs() - _SLACK).clamp_min(0).square()


@torch.no_grad()
def follows_factor(density: Density, probed: Density) -> Tensor:
    """For each series, whether ``probed``, in which the variances were multiplied by ``PROBE``, is as above."""
    restored = rescaled(probed, probed.logdet.new_tensor(1 / PROBE))
    same_squares = torch.isclose(restored.squares, density.squares, rtol=_TOLERANCE, atol=0)[..., 0]
    same_logdet = (restored.logdet - density.logdet).abs() <= _TOLERANCE * density.observations
    return same_squares & same_logdet & (density.observations > density.rank)
