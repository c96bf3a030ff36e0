"""The likelihood, the exposure and the trials of a ``LatentGP``, or an error that says what is wrong with them."""

from typing import Any

import torch
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood, SoftmaxLikelihood
from torch import Tensor

from ...foundation.arguments import as_tensor
from ...foundation.tensors import broadcast
from ...likelihoods.base import checked_sizes
from ...likelihoods.stock import has_own_family
from ..inputs import as_targets
from .layouts import Layout


def require_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be a likelihood such as PoissonLikelihood(), not {likelihood!r}.")
    if isinstance(likelihood, MultitaskGaussianLikelihood | SoftmaxLikelihood):
        raise TypeError(
            f"{type(likelihood).__name__} ties several signals together, and LatentGP needs a likelihood of one. For "
            "Gaussian noise between outputs, use MultitaskStructuralGP."
        )


def as_sizes(likelihood: Any, exposure: Any, trials: Any, y: Tensor, layout: Layout) -> Tensor:
    """Whichever of the two the likelihood takes, in float64; 1 if it is not given, and where ``y`` is missing.

    The result broadcasts against the rows ``y``.
    """
    given = {name: value for name, value in (("exposure", exposure), ("trials", trials)) if value is not None}
    for name in given:
        _require_taken(likelihood, name)
    if not given:
        return y.new_ones(1, dtype=torch.float64)
    ((name, values),) = given.items()
    sizes = torch.atleast_1d(as_tensor(values, name)).to(y.device, torch.float64)
    return checked_sizes(layout.as_rows(sizes, name, y), name, y.isnan())


def _require_taken(likelihood: Any, name: str) -> None:
    if has_own_family(likelihood) and likelihood.size_name == name:
        return
    takers = {
        "exposure": "PoissonLikelihood, NegativeBinomialLikelihood and GammaLikelihood",
        "trials": "BinomialLikelihood",
    }
    raise ValueError(f"This {type(likelihood).__name__} takes no {name}. That is for gpytorch_sts's {takers[name]}.")


def as_values(values: Any, like: Tensor, layout: Layout) -> Tensor:
    """New observations in float64, one for each of the rows ``like``."""
    y = layout.as_rows(as_targets(values, "y").to(like), "y", like)
    return y.expand(broadcast(y.shape, like.shape))
