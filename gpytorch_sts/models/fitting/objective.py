"""A model's negative log posterior as a function of one array of coordinates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ...operators.distributions import observe
from ...processes.observed import ObservedProcess
from ..structural import StructuralGP
from .coordinates import Coordinate


class Score(NamedTuple):
    """Each is ``(*batch,)``."""

    log_likelihood: Tensor
    log_posterior: Tensor
    rank: Tensor


@contextmanager
def training(model: Any, double: bool) -> Iterator[None]:
    """The model in training mode, and in float64 if asked. Mode, dtype and gradients are restored afterwards."""
    modes, parameters = {module: module.training for module in model.modules()}, list(model.parameters())
    narrow = [p for p in parameters if double and p.dtype == torch.float32]
    data = model.train_inputs, model.train_targets
    grads, model_was_narrow = [p.grad for p in parameters], bool(narrow)
    for parameter in parameters:
        parameter.grad = None
    try:
        model.train()
        if model_was_narrow:
            model.double()
        with torch.enable_grad():
            yield
    finally:
        if model_was_narrow:
            wide = [(p, p.data) for p in parameters if not any(p is other for other in narrow)]
            model.float()
            for parameter, value in wide:
                parameter.data = value
            model.train_inputs, model.train_targets = data
        for parameter, grad in zip(parameters, grads, strict=True):
            parameter.grad = grad
        for module, mode in modes.items():
            module.training = mode


def marginal_of(model: Any) -> Any:
    """The distribution of the model's targets."""
    return model.likelihood(model(*model.train_inputs), *model.train_inputs)


def probe(model: Any) -> ObservedProcess | None:
    """What lies behind the model, if it is in state-space form."""
    if isinstance(model, StructuralGP):
        return model.observed_process()
    return observe(marginal_of(model), model.train_targets)


def _log_priors(model: Any) -> Iterator[Tensor]:
    """Of what is learned, and so of nothing under ``no_grad``."""
    for name, module, prior, closure, _ in model.named_priors():
        value = closure(module)
        if not (value.requires_grad and torch.is_grad_enabled()):
            continue
        try:
            yield prior.log_prob(value)
        except ValueError as error:
            raise ValueError(
                f"A value is outside the support of {name}. Give it a constraint with the same bounds."
            ) from error


def score(model: Any, series: tuple[Tensor, ...] | None = None) -> Score:
    """Of all series, or of those with these batch indices. A series that cannot be evaluated gets NaN."""
    observed = probe(model)
    if observed is None:
        log_likelihood = marginal_of(model).log_prob(model.train_targets)
        batch, rank = log_likelihood.shape, torch.zeros((), device=log_likelihood.device)
        log_likelihood = log_likelihood if series is None else log_likelihood[series]
    else:
        batch = observed.batch_shape
        result = (observed if series is None else observed.select(*series)).density()
        log_likelihood, rank = result.log_likelihood, result.rank
    terms = list(_log_priors(model))
    terms += [term.loss(*model.train_inputs) for term in model.added_loss_terms()]
    log_posterior = log_likelihood
    for term in terms:  # a prior that all series share counts once
        own = term.reshape(*batch, -1).sum(-1) if term.shape[: len(batch)] == batch else term.sum() / batch.numel()
        log_posterior = log_posterior + (own if series is None else own.expand(batch)[series])
    return Score(log_likelihood, log_posterior, rank)


class Objective:
    """The loss of each independent problem, as a function of coordinates ``(problems, P)``.

    Each series of a batch is a problem of its own if no learned parameter is shared; otherwise there is one problem.
    """

    def __init__(self, model: Any, coordinates: list[Coordinate], start: list[Tensor]) -> None:
        """Sets the model to ``start``, and keeps the coordinates that the loss depends on."""
        self.model, self.coordinates, self.problems = model, coordinates, 1
        # A variance of exactly zero for some series of a batch stays so.
        self._frozen = {c: c.parameter.detach().clone() for c in coordinates if c.parameter.isinf().any()}
        self._assign(start)
        _, values, self.rank = score(model)
        self.batch = values.shape
        plain = self._gradients(values, torch.ones_like(values), keep=True)
        used = [(c, grad) for c, grad in zip(coordinates, plain, strict=True) if grad is not None]
        self.coordinates = [c for c, _ in used]
        if self.batch.numel() > 1 and all(grad.shape[: len(self.batch)] == self.batch for _, grad in used):
            # A parameter belongs to one series if weighting the series weights its gradient alike.
            weights = 2.0 ** (torch.arange(self.batch.numel(), device=values.device) % 7).to(values).view(self.batch)
            weighted = self._gradients(values, weights, keep=False)
            rows = [
                [g.reshape(self.batch.numel(), -1) for g in pair]
                for pair in zip((g for _, g in used), weighted, strict=True)
            ]
            if all(torch.allclose(a * weights.view(-1, 1), b, rtol=1e-6, atol=0, equal_nan=True) for a, b in rows):
                self.problems = self.batch.numel()
        self.best = self.flatten([z for c, z in zip(coordinates, start, strict=True) if c in self.coordinates])
        self.lowest = np.full(self.problems, np.inf)

    def _gradients(self, values: Tensor, weights: Tensor, keep: bool) -> Any:
        if not values.requires_grad or not self.coordinates:
            return [None] * len(self.coordinates)
        parameters = [c.parameter for c in self.coordinates]
        return torch.autograd.grad(values, parameters, weights, retain_graph=keep, allow_unused=True)

    @property
    def free(self) -> np.ndarray:
        """Which coordinates are learned, ``(problems, P)``."""
        return (
            self.flatten(
                [c.parameter.isfinite() if c in self._frozen else torch.ones_like(c.usual) for c in self.coordinates]
            )
            > 0
        )

    def flatten(self, tensors: list[Tensor]) -> np.ndarray:
        arrays = [tensor.numpy(force=True).reshape(self.problems, -1) for tensor in tensors]
        return np.concatenate([np.empty((self.problems, 0)), *arrays], 1)

    def unflatten(self, z: np.ndarray) -> list[Tensor]:
        ends = np.cumsum([c.usual.numel() // self.problems for c in self.coordinates], dtype=int)
        parts = zip(self.coordinates, np.split(z, ends, 1), strict=False)
        return [torch.from_numpy(part.reshape(c.usual.shape).copy()).to(c.usual.device) for c, part in parts]

    def _assign(self, point: list[Tensor]) -> list[Tensor]:
        raws = [c.raw(z) for c, z in zip(self.coordinates, point, strict=True)]
        for c, raw in zip(self.coordinates, raws, strict=True):
            frozen = self._frozen.get(c)
            c.parameter.data.copy_(
                raw.detach() if frozen is None else torch.where(frozen.isinf(), frozen, raw.detach())
            )
        return raws

    def assign(self, z: np.ndarray) -> None:
        self._assign(self.unflatten(z))

    def __call__(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its gradient for the ``active`` problems; the loss is infinite where it cannot be evaluated."""
        point = [tensor.requires_grad_() for tensor in self.unflatten(z)]
        raws, loss, series = self._assign(point), np.full(self.problems, np.inf), None
        if not active.all():
            series = tuple(
                torch.from_numpy(index).to(raws[0].device) for index in np.nonzero(active.reshape(self.batch))
            )
        try:
            values = score(self.model, series).log_posterior
            grads = self._gradients(values, -torch.ones_like(values), keep=False)
        except (ValueError, NanError, NotPSDError, torch.linalg.LinAlgError):  # a step too far
            return loss, np.zeros_like(z)
        gradient = self.flatten(list(torch.autograd.grad(raws, point, [grad.double() for grad in grads])))
        found = -values.numpy(force=True).astype(float)
        loss[active] = found.reshape(-1) if self.problems > 1 else found.sum()
        loss[~(np.isfinite(loss) & np.isfinite(gradient).all(1))] = np.inf
        better = loss < self.lowest
        self.best, self.lowest = np.where(better[:, None], z, self.best), np.where(better, loss, self.lowest)
        return loss, np.where(np.isfinite(loss)[:, None], gradient, 0.0)
