"""The common factor of all variances, which need not be searched for.

If multiplying every learned variance by c multiplies the covariance Σ by c, then with n observations, of which r go
to flat initial states,

    −2 log p(y) = yᵀΣ⁻¹y / c + log |Σ| + (n − r) log c + n log 2π,

and this is least at c = yᵀΣ⁻¹y / (n − r). The optimiser is shown that least value, so it only has to find the ratios
of the variances. Since the value is stationary in c, its gradient is the one at fixed c.
"""

import numpy as np
import torch
from torch import Tensor

from ...processes.density import Density

PROBE = 2.0**-60
"""The factor with which a model is tested. It is so small that any variance that does not follow it stands out."""
_TOLERANCE = 1e-8
"""Of that test, in the log-likelihood of one observation."""
_WIDEST = 1e4
"""The factor stays within this of 1, so that the floors of the variances still hold if the model fits exactly."""


def rescaled(density: Density, factor: Tensor) -> Density:
    """With the covariance multiplied by ``factor``, which broadcasts to the batch."""
    logdet = density.logdet + (density.observations - density.rank) * factor.log()
    return density._replace(squares=density.squares / factor[..., None], logdet=logdet)


def best_factor(density: Density, shared: bool) -> np.ndarray:
    """For each series, or one for all if they share their parameters."""
    squares = density.squares.numpy(force=True)[..., 0]
    freedom = np.broadcast_to((density.observations - density.rank).numpy(force=True), squares.shape)
    if shared:
        squares = squares.sum()
        freedom = freedom.sum()
    return np.asarray(np.clip(squares / np.maximum(freedom, 1), 1 / _WIDEST, _WIDEST))


@torch.no_grad()
def follows_factor(density: Density, probed: Density) -> Tensor:
    """For each series, whether ``probed``, in which the variances were multiplied by ``PROBE``, is as above."""
    restored = rescaled(probed, probed.logdet.new_tensor(1 / PROBE))
    same_squares = torch.isclose(restored.squares, density.squares, rtol=_TOLERANCE, atol=0)[..., 0]
    same_logdet = (restored.logdet - density.logdet).abs() <= _TOLERANCE * density.observations
    return same_squares & same_logdet & (density.observations > density.rank)
