"""A model's negative log posterior, as a function of one array of coordinates."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ...processes.density import Density
from .concentration import best_factor, penalty, rescaled
from .interface import Score, Series, score_of
from .space import Space

STEP_TOO_FAR = (ValueError, NanError, NotPSDError, torch.linalg.LinAlgError)
"""What a model raises at parameters that it cannot be evaluated at."""


def score(model: Any, series: Series | None, factor_of: Callable[[Density], Tensor] | None) -> Score:
    """Of all series or of some; and with the covariance multiplied by a factor, if there is a way to choose one."""
    result = score_of(model, series)
    if factor_of is None or result.density is None:
        return result
    factor = factor_of(result.density)
    log_likelihood = rescaled(result.density, factor.detach()).log_likelihood
    return Score(log_likelihood, result.rank, -penalty(factor) * factor.numel() / log_likelihood.numel())


class Loss:
    """The loss of each problem, which remembers the best point that it was evaluated at.

    Args:
        concentrated: ``(problems,)``: for which problems the variances are taken at their best common factor.
    """

    def __init__(self, model: Any, space: Space, batch: torch.Size, start: np.ndarray, concentrated: Any) -> None:
        self.model = model
        self.space = space
        self.batch = batch
        self.concentrated = np.broadcast_to(concentrated, space.problems)
        self.lowest = np.full(space.problems, np.inf)
        self.best = start.copy()
        self._factors = np.ones(space.problems)  # of the latest evaluation
        self._best_factors = np.ones(space.problems)

    def __call__(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses ``(problems,)`` and their gradients ``(problems, P)``.

        The loss is infinite, with a gradient of zero, for a problem that is not ``active`` or cannot be evaluated.
        """
        loss = np.full(self.space.problems, np.inf)
        try:
            loss[active], gradient = self._evaluate(z, active)
        except STEP_TOO_FAR:
            return loss, np.zeros_like(z)
        gradient[~self.space.free] = 0
        failed = ~(np.isfinite(loss) & np.isfinite(gradient).all(1))
        loss[failed] = np.inf
        gradient[failed] = 0

        better = loss < self.lowest
        self.lowest[better] = loss[better]
        self.best[better] = z[better]
        self._best_factors[better] = self._factors[better]
        return loss, gradient

    def move_to_best(self) -> None:
        """Leave the best parameters so far in the model."""
        self.space.move_to(self.space.point(self.best), self._best_factors)

    def _evaluate(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses of the active problems, and the gradients of all."""
        point = {each: tensor.requires_grad_() for each, tensor in self.space.point(z).items()}
        raws = self.space.move_to(point)
        series = None if active.all() else self._series(active)
        factor_of = functools.partial(self._choose_factors, active) if self.concentrated.any() else None
        losses = -log_posterior(self.model, score(self.model, series, factor_of), self.batch, series).double()
        total = losses.sum()

        in_raws = torch.autograd.grad(total, [each.parameter for each in point], materialize_grads=True)
        # The chain rule, as the gradient of a scalar. Passing autograd the vectors themselves would import sympy.
        in_z = torch.autograd.grad(_in_line(raws) @ _in_line(in_raws).double(), list(point.values()))
        of_problems = losses.flatten() if self.space.problems > 1 else total
        return of_problems.numpy(force=True), self.space.flatten(in_z)

    def _choose_factors(self, active: np.ndarray, density: Density) -> Tensor:
        factors = best_factor(density, shared=self.space.problems == 1)
        if not self.concentrated.all():
            concentrated = torch.from_numpy(self.concentrated[active]).to(factors.device)
            factors = torch.where(concentrated.view(factors.shape), factors, 1.0)
        self._factors[active] = factors.numpy(force=True).flatten()
        return factors

    def _series(self, active: np.ndarray) -> Series:
        device = self.space.learned[0].parameter.device
        return tuple(torch.from_numpy(index).to(device) for index in np.nonzero(active.reshape(self.batch)))


def _in_line(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def log_posterior(model: Any, result: Score, batch: torch.Size, series: Series | None = None) -> Tensor:
    """All that is maximised, for each series. With nothing to add, it is the very tensor of the log-likelihood."""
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
