"""What one evaluation shows of a model: which parameters matter, and whether its series are separate problems."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...processes.density import Density
from .concentration import PROBE, follows_factor
from .interface import score_of
from .learned import Learned
from .objective import STEP_TOO_FAR, Loss, log_posterior
from .space import Space
from .starts import Point


class Survey(NamedTuple):
    loss: Loss
    """In the parameters that it depends on."""
    rank: Tensor
    """``(*batch,)``, on the CPU: the number of flat initial states that the data determine."""

    @property
    def space(self) -> Space:
        return self.loss.space

    @property
    def batch(self) -> torch.Size:
        return self.loss.batch


def survey(model: Any, first: Point, concentrate: bool) -> Survey:
    """Evaluate the model at the first start. A parameter that turns out to have no effect gets its value back.

    Args:
        concentrate: whether to take the variances at their best common factor, if the model allows it.
    """
    originals = {each: each.parameter.detach().clone() for each in first}
    Space(first, problems=1).move_to(first)
    result = score_of(model)
    batch = result.log_likelihood.shape
    values = log_posterior(model, result, batch)

    gradients = _gradients_of_every_other_series(values, list(first))
    for each in first.keys() - gradients.keys():
        each.parameter.data.copy_(originals[each])
    first = {each: first[each] for each in gradients}
    space = Space(first, batch.numel() if _are_separate(batch, gradients) else 1)

    concentrated = np.zeros(space.problems, bool)
    if concentrate and result.density is not None and values is result.log_likelihood:
        concentrated = _follow_factor(model, space, first, result.density)
    rank = torch.as_tensor(result.rank, device="cpu").detach().double().expand(batch)
    return Survey(Loss(model, space, batch, space.array(first), concentrated), rank)


def _gradients_of_every_other_series(values: Tensor, learned: list[Learned]) -> dict[Learned, Tensor]:
    """Of the sum over series 0, 2, 4, …, for each parameter on which any series depends."""
    if not values.requires_grad or not learned:
        return {}
    total = values.flatten()[::2].sum()
    gradients = torch.autograd.grad(total, [each.parameter for each in learned], allow_unused=True)
    return {each: gradient for each, gradient in zip(learned, gradients, strict=True) if gradient is not None}


def _are_separate(batch: torch.Size, gradients: dict[Learned, Tensor]) -> bool:
    """Whether each series has parameters of its own. Then those of series 1, 3, 5, … have got no gradient."""
    return all(
        gradient.shape[: len(batch)] == batch and not gradient.reshape(batch.numel(), -1)[1::2].nan_to_num().any()
        for gradient in gradients.values()
    )


@torch.no_grad()
def _follow_factor(model: Any, space: Space, first: Point, density: Density) -> np.ndarray:
    """For each problem, whether its covariance is proportional to its learned variances."""
    space.move_to(first, np.full(space.problems, PROBE))
    try:
        probed = score_of(model).density
    except STEP_TOO_FAR:
        probed = None
    space.move_to(first)
    if probed is None:
        return np.zeros(space.problems, bool)
    return space.flatten([follows_factor(density, probed)]).min(1) > 0
