"""What makes a diffuse likelihood independent of the units of the flat states (Francke, Koopman and de Vos, 2010).

The flat states δ add X δ to the observations. A flat prior on δ puts −½ log |Xᵀ Σ⁻¹ X| into the log-likelihood, which
grows without bound as the columns of X shrink or become collinear. Learned loadings can make them do so. The *marginal*
likelihood adds ½ log |Xᵀ X|, and then depends on X only through the space that it spans.
"""

import torch
from torch import Tensor

from .observations import Observations
from .observed import ObservedProcess
from .process import Process


def flat_states_alone(process: Process, device: torch.device) -> Process:
    """The terms that have a flat prior, without any shocks: a regression on X."""
    flat_terms = tuple(term for term in process.terms if process.diffuse and term.flat)
    return process._replace(terms=flat_terms).scaled(torch.zeros(1, dtype=torch.float64, device=device))


def flat_volume(process: Process, observations: Observations) -> Tensor | None:
    """½ log |Xᵀ S⁻¹ X| up to a constant, ``(*batch,)``; or None if no loading of a flat state is being learned.

    S is the observations' ``noise``. It should be in each output's units, and must not depend on any parameter.
    """
    regression = flat_states_alone(process, observations.x.device)
    if not any(mixing.flat_loadings.requires_grad for mixing in regression.mixings):
        return None
    # Without any shocks, the observations' covariance given δ is S itself.
    return ObservedProcess(regression, observations).density().logdet / 2
