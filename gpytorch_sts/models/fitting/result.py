"""What ``fit`` returns."""

import html
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .objective import Objective, training

_STEP = 1e-4


@dataclass(frozen=True, repr=False)
class FitResult:
    """The first four are Python scalars for one series, and tensors ``(*batch,)`` for a batch."""

    log_likelihood: Any
    """The total, without priors."""
    converged: Any
    aic: Any
    """Counts the learned parameters and the diffuse states that the data determine, as statsmodels does."""
    bic: Any
    parameters: dict[str, Tensor]
    """The learned values, by their names in the model."""
    _objective: Objective = field(compare=False)

    def standard_errors(self) -> dict[str, Tensor]:
        """Asymptotic standard errors of ``parameters``, from the curvature of the log posterior at the estimates.

        They are NaN for a variance estimated as zero, where the theory does not apply, and where the data do not
        determine a parameter. The cost is two gradients for each parameter.
        """
        objective = self._objective
        present = [(c.parameter, c.parameter.detach().clone()) for c in objective.coordinates]
        try:
            with training(objective.model, double=True):
                errors = _standard_errors(objective)
        finally:
            for parameter, value in present:
                parameter.data.copy_(value)
        pairs = zip(self.parameters.items(), objective.unflatten(errors), strict=True)
        return {name: error.reshape(value.shape).to(value) for (name, value), error in pairs}

    def summary(self, standard_errors: bool = False) -> str:
        """The estimates and the fit as a table. A batch is summarised by medians."""
        errors, batched = self.standard_errors() if standard_errors else {}, isinstance(self.converged, Tensor)
        rows = (
            [("", "median"), ("converged", f"{int(self.converged.sum())} of {self.converged.numel()}")]
            if batched
            else []
        )
        rows = rows or [("converged", "yes" if self.converged else "no")]
        for name, value in (("log-likelihood", self.log_likelihood), ("AIC", self.aic), ("BIC", self.bic)):
            rows.append((name, f"{value.median() if batched else value:.3f}"))
        for name, value in self.parameters.items():
            rows.append((name, self._text(value) + (f"  ± {self._text(errors[name])}" if errors else "")))
        width = max(len(name) for name, _ in rows) + 2
        return "\n".join(f"{name:<{width}}{text}" for name, text in rows)

    def _text(self, value: Tensor) -> str:
        numbers = value.reshape(self._objective.problems, -1).nanmedian(0).values.tolist()
        return ", ".join(f"{number:.6g}" for number in numbers) if len(numbers) <= 8 else f"{len(numbers)} values"

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


def _standard_errors(objective: Objective) -> np.ndarray:
    """Central differences of the gradient and of the values, then the delta method."""
    best, lowest = objective.best, objective.lowest
    (problems, size), everyone = best.shape, np.ones(len(best), bool)
    hessian, jacobian = np.zeros((2, problems, size, size))
    for k, step in enumerate(_STEP * np.eye(size)):
        for sign in (1, -1):
            hessian[:, k] += sign * objective(best + sign * step, everyone)[1] / (2 * _STEP)
            jacobian[:, k] += sign * objective.flatten([c.natural() for c in objective.coordinates]) / (2 * _STEP)
    objective.best, objective.lowest = best, lowest
    is_variance = objective.flatten([torch.full_like(c.usual, c.kind == "variance") for c in objective.coordinates]) > 0
    curvature = np.diagonal(hessian, axis1=1, axis2=2)
    inside = objective.free & ~(is_variance & (best**2 * np.abs(curvature) < 1e-4))
    both = inside[:, :, None] & inside[:, None, :]
    values, vectors = np.linalg.eigh(np.where(both, (hessian + hessian.swapaxes(1, 2)) / 2, np.eye(size)))
    along = vectors.swapaxes(1, 2) @ (jacobian * inside[:, :, None])
    flat = (values < 1e-7)[:, :, None]
    variance = (along**2 / np.where(flat, np.inf, values[:, :, None])).sum(1)
    open_ended = (along**2 * flat).sum(1) > 1e-6 * (along**2).sum(1)
    return np.where(inside & ~open_ended, np.sqrt(variance), np.nan)
