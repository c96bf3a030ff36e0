"""A model's negative log posterior, as a function of one array of coordinates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .interface import Series
from .interface import score_of as score
from .space import Space
from .starts import Point

_STEP_TOO_FAR = (ValueError, NanError, NotPSDError, torch.linalg.LinAlgError)
"""What a model raises at parameters that it cannot be evaluated at."""


class Survey(NamedTuple):
    """What one evaluation shows of a model."""

    space: Space
    """Of the parameters that the loss depends on."""
    batch: torch.Size
    rank: Tensor
    """``(*batch,)``, on the CPU: the number of flat initial states that the data determine."""


def survey(model: Any, first: Point) -> Survey:
    """Evaluate the model at the first start. A parameter that turns out to have no effect gets its value back."""
    originals = {each: each.parameter.detach().clone() for each in first}
    Space(first, problems=1).move_to(first)
    result = score(model)
    batch = result.log_likelihood.shape
    values = _log_posterior(model, result, batch, None)
    parameters = [each.parameter for each in first]
    gradients = dict(zip(first, _gradients(values, parameters, torch.ones_like(values)), strict=True))
    used = {each: gradient for each, gradient in gradients.items() if gradient is not None}
    for each in first.keys() - used.keys():
        each.parameter.data.copy_(originals[each])
    independent = _are_independent(values, [each.parameter for each in used], list(used.values()))
    space = Space({each: first[each] for each in used}, batch.numel() if independent else 1)
    return Survey(space, batch, torch.as_tensor(result.rank, device="cpu").detach().double().expand(batch))


class Loss:
    """The loss of each problem, which remembers the best point that it was evaluated at.

    Each series of a batch is a problem of its own if no learned parameter is shared. Otherwise there is one problem.
    """

    def __init__(self, model: Any, survey: Survey, start: np.ndarray) -> None:
        self.model = model
        self.space = survey.space
        self.batch = survey.batch
        self.best = start.copy()
        self.lowest = np.full(self.space.problems, np.inf)

    def __call__(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses ``(problems,)`` and their gradients ``(problems, P)``.

        The loss is infinite, with a gradient of zero, for a problem that is not ``active`` or cannot be evaluated.
        """
        loss = np.full(self.space.problems, np.inf)
        try:
            loss[active], gradient = self._evaluate(z, active)
        except _STEP_TOO_FAR:
            return loss, np.zeros_like(z)
        gradient[~self.space.free] = 0
        failed = ~(np.isfinite(loss) & np.isfinite(gradient).all(1))
        loss[failed] = np.inf
        gradient[failed] = 0
        better = loss < self.lowest
        self.best[better] = z[better]
        self.lowest[better] = loss[better]
        return loss, gradient

    def move_to_best(self) -> None:
        """Leave the best parameters so far in the model."""
        self.space.move_to(self.space.point(self.best))

    def _evaluate(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = {each: tensor.requires_grad_() for each, tensor in self.space.point(z).items()}
        raws = self.space.move_to(point)
        series = None if active.all() else self._series(active)
        losses = -_log_posterior(self.model, score(self.model, series), self.batch, series).double()
        in_raws = torch.autograd.grad(losses.sum(), [each.parameter for each in point], materialize_grads=True)
        in_z = torch.autograd.grad(raws, list(point.values()), [gradient.double() for gradient in in_raws])
        losses = losses.flatten() if self.space.problems > 1 else losses.sum()
        return losses.numpy(force=True), self.space.flatten(in_z)

    def _series(self, active: np.ndarray) -> Series:
        device = self.space.learned[0].parameter.device
        return tuple(torch.from_numpy(index).to(device) for index in np.nonzero(active.reshape(self.batch)))


def _log_posterior(model: Any, result: Any, batch: torch.Size, series: Series | None) -> Tensor:
    total = result.log_likelihood if result.adjustment is None else result.log_likelihood + result.adjustment
    for term in _further_terms(model):
        if term.shape[: len(batch)] == batch:
            of_each = term.reshape(*batch, -1).sum(-1)
        else:  # a prior that all series share counts once
            of_each = (term.sum() / batch.numel()).expand(batch)
        total = total + (of_each if series is None else of_each[series])
    return total


def _further_terms(model: Any) -> Iterator[Tensor]:
    """The log priors of what is learned, and GPyTorch's added loss terms."""
    for name, module, prior, closure, _ in model.named_priors():
        value = closure(module)
        if not value.requires_grad:
            continue
        try:
            yield prior.log_prob(value)
        except ValueError as error:
            raise ValueError(
                f"A value is outside the support of {name}. Give it a constraint with the same bounds."
            ) from error
    for term in model.added_loss_terms():
        yield term.loss(*model.train_inputs)


def _gradients(values: Tensor, parameters: list[Tensor], weights: Tensor) -> Any:
    """Of the weighted sum of the values; None for a parameter that they do not depend on."""
    if not values.requires_grad or not parameters:
        return [None] * len(parameters)
    return torch.autograd.grad(values, parameters, weights, retain_graph=True, allow_unused=True)


def _are_independent(values: Tensor, parameters: list[Tensor], gradients: list[Tensor]) -> bool:
    """Whether each series has parameters of its own. Then weighting the series weights their gradients alike."""
    batch = values.shape
    if batch.numel() == 1 or any(parameter.shape[: len(batch)] != batch for parameter in parameters):
        return False
    exponents = torch.arange(batch.numel(), device=values.device) % 7
    weights = (2**exponents).to(values.dtype)  # powers of two, which round nothing
    for plain, weighted in zip(gradients, _gradients(values, parameters, weights.view(batch)), strict=True):
        expected = weights[:, None] * plain.reshape(len(weights), -1)
        if not torch.allclose(expected, weighted.reshape(len(weights), -1).to(expected), atol=0, equal_nan=True):
            return False
    return True
