"""Results of ``fit`` in format 1, which held the optimiser's objective and through it the live model."""

import copy
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.bounds import raw_of_excess

_KNEE = 0.3


class Record:
    """Stands in for the ``Objective`` and for each of its ``Coordinate``s."""


def fit_result(result: Any, state: dict[str, Any]) -> None:
    """The model may have been trained further since, so the copy gets the estimates back from the objective."""
    objective = state.pop("_objective")
    fitted = _FittedModel(result, objective)
    is_loaded = bool(vars(objective.model))  # not yet, if the model is being loaded and holds this result
    state["_model"] = copy.deepcopy(fitted) if is_loaded else fitted
    state["_problems"] = objective.problems


class _FittedModel:
    """Whoever copies or pickles this gets the model with the estimates in it."""

    def __init__(self, result: Any, objective: Any) -> None:
        self.result = result
        self.objective = objective

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        objective = self.objective
        modules = [coordinate.module for coordinate in objective.coordinates]
        model, modules = copy.deepcopy((objective.model, modules), {id(self.result): None})
        model.requires_grad_(False)
        start = 0
        for coordinate, module in zip(objective.coordinates, modules, strict=True):
            end = start + coordinate.usual.numel() // objective.problems
            raw = _raw(coordinate, objective.best[:, start:end])
            frozen = objective._frozen.get(coordinate, torch.zeros_like(raw))
            parameter = getattr(module, coordinate.attribute).requires_grad_()
            parameter.data.copy_(torch.where(frozen.isinf(), frozen, raw))
            start = end
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.getitem, ([copy.deepcopy(self)], 0)


def _raw(coordinate: Any, best: np.ndarray) -> Tensor:
    z = torch.from_numpy(best.copy()).view(coordinate.usual.shape).to(coordinate.usual.device)
    if coordinate.kind == "raw":
        return coordinate.usual + coordinate.unit * z
    share = (_KNEE * z.sinh()).square() if coordinate.kind == "variance" else torch.exp(coordinate.unit * z)
    constraint = getattr(coordinate.module, f"{coordinate.attribute}_constraint")
    return raw_of_excess(constraint, coordinate.usual * (share + coordinate.floor))
