"""How the user's inputs and observations become the rows of one series, and how results go back."""

from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean
from torch import Tensor

from ...foundation.tensors import broadcast
from ...operators.distributions import ExactMultitaskNormal, ExactNormal
from ...processes.observed import ObservedProcess
from ..diagnostics import Diagnostics, diagnostics_of
from ..inputs import Expected, as_training_data
from ..multitask.diagnostics import by_output
from ..multitask.inputs import as_mean, as_panel, mean_at_rows, mean_for_outputs

_NAMES = ("train_x", "train_y")


class OneOutput:
    """Each input is a row."""

    num_tasks = 1

    def training_data(self, x: Any, y: Any, expected: Expected) -> tuple[Tensor, Tensor]:
        return as_training_data(x, y, _NAMES, expected)

    def mean_module(self, mean: Any, x: Tensor, y: Tensor) -> Mean:
        return as_mean(mean, y)

    def mean(self, module: Mean, x: Tensor) -> Tensor:
        return module(x)

    def normal(self, mean: Tensor, covariance: Any) -> MultivariateNormal:
        return ExactNormal(mean, covariance)

    def as_rows(self, values: Tensor, name: str, like: Tensor) -> Tensor:
        """A value for each observation, or one for all, so that it broadcasts against the rows ``like``."""
        if values.shape == (*like.shape, 1):  # a column
            values = values[..., 0]
        _require_fit(values.shape, like.shape, 1, name)
        return values

    def from_rows(self, values: Tensor) -> Tensor:
        return values

    def once_an_input(self, x: Tensor) -> Tensor:
        return x

    def diagnostics(
        self, observed: ObservedProcess, residuals: Tensor, outliers: Tensor, lags: int | None
    ) -> Diagnostics:
        return diagnostics_of(observed, residuals, outliers, lags)


class SeveralOutputs(NamedTuple):
    """Each input is a row for every output in turn."""

    num_tasks: int

    def training_data(self, x: Any, y: Any, expected: Expected) -> tuple[Tensor, Tensor]:
        x, y = as_panel(x, y, _NAMES, expected, self.num_tasks)
        return x, y.flatten(-2)

    def mean_module(self, mean: Any, x: Tensor, y: Tensor) -> Mean:
        return mean_for_outputs(as_mean(mean, y), x, self.num_tasks)

    def mean(self, module: Mean, x: Tensor) -> Tensor:
        return mean_at_rows(module, x, self.num_tasks)

    def normal(self, mean: Tensor, covariance: Any) -> MultivariateNormal:
        return ExactMultitaskNormal(self.from_rows(mean), covariance)

    def as_rows(self, values: Tensor, name: str, like: Tensor) -> Tensor:
        shape = self.from_rows(like).shape
        _require_fit(values.shape, shape, 2, name)
        return values.expand(*values.shape[:-2], *shape[-2:]).flatten(-2)

    def from_rows(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, (-1, self.num_tasks))

    def once_an_input(self, x: Tensor) -> Tensor:
        return x[..., :: self.num_tasks, :]

    def diagnostics(
        self, observed: ObservedProcess, residuals: Tensor, outliers: Tensor, lags: int | None
    ) -> Diagnostics:
        return by_output(observed, residuals, outliers, self.num_tasks, lags)


Layout = OneOutput | SeveralOutputs


def _require_fit(shape: torch.Size, wanted: torch.Size, event_dims: int, name: str) -> None:
    """Only the batch may grow."""
    try:
        fits = broadcast(shape, wanted)[-event_dims:] == wanted[-event_dims:]
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} has the shape {tuple(shape)}, and the points have {tuple(wanted)}. Give one value for each point, "
            "or one for all."
        )
