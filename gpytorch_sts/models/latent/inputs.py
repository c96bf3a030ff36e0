"""The arguments of a ``LatentGP``, or an error that says what is wrong with them."""

from typing import Any, get_args

import torch
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    Likelihood,
    LikelihoodList,
    MultitaskGaussianLikelihood,
    SoftmaxLikelihood,
)
from torch import Tensor

from ...foundation.arguments import as_tensor, require_broadcast
from ...foundation.tensors import any_true, broadcast
from ...likelihoods.base import checked_sizes
from ...likelihoods.family import Family
from ...likelihoods.stock import family_of, has_own_family
from ..inputs import as_targets
from .layouts import Layout
from .sweeps import Method, require_method_suits

METHODS: tuple[Method, ...] = get_args(Method)

_NEW_MODEL = (
    "Its data are fixed. Make a new LatentGP on all the data, with this model's covar_module, likelihood and "
    "mean_module, which keep what they have learned."
)
INSTEAD_OF = {
    "append": _NEW_MODEL,
    "set_train_data": _NEW_MODEL,
    "get_fantasy_model": _NEW_MODEL,
    "leave_one_out": "Use diagnostics().outlier_scores, which compare each observation with all the others.",
}
"""For the methods that only ``StructuralGP`` has."""


def as_method(method: Any) -> Method:
    if method not in METHODS:
        raise ValueError(f"method={method!r} is not known; use 'variational' or 'laplace'.")
    return method


def require_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, Likelihood):
        raise TypeError(f"likelihood must be a likelihood such as PoissonLikelihood(), not {likelihood!r}.")
    if isinstance(likelihood, MultitaskGaussianLikelihood | SoftmaxLikelihood | LikelihoodList):
        raise TypeError(
            f"{type(likelihood).__name__} ties several signals together, and LatentGP needs a likelihood of one. For "
            "Gaussian noise between outputs, use MultitaskStructuralGP."
        )


@torch.no_grad()
def require_suits(likelihood: Likelihood, y: Tensor, sizes: Tensor, method: Method) -> None:
    """Refuse a likelihood that cannot explain the training rows ``y``, or that the method cannot work with."""
    family = family_of(likelihood, sizes)
    require_broadcast({"train_y": y.shape[:-1], "likelihood": family.shape[:-1]})
    if family.shape[-1:] not in ((), (1,), y.shape[-1:]):
        raise ValueError(
            f"The likelihood has {family.shape[-1]} values for {y.shape[-1]} observations. Give one for each."
        )
    family.check(y, "train_y")
    require_method_suits(family, method)


def require_same_sizes(new: Likelihood, old: Likelihood, sizes: Tensor) -> None:
    """An exposure must not be read as trials, or be dropped, when one likelihood takes another's place."""
    if any_true(sizes != 1):
        _require_taken(new, old.size_name)


def require_noise_everywhere(likelihood: Likelihood) -> None:
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        raise ValueError("With fixed noise, that of new observations is unknown. Add it to what predict returns.")


def family_at(likelihood: Likelihood, exposure: Any, trials: Any, y: Tensor, layout: Layout) -> Family:
    """For the new rows ``y``. A fixed noise is that of the training rows, so only its batch is kept."""
    family = family_of(likelihood, as_sizes(likelihood, exposure, trials, y, layout))
    return family.part(slice(1)) if isinstance(likelihood, FixedNoiseGaussianLikelihood) else family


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
