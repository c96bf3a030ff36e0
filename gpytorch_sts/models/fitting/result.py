"""What ``fit`` returns."""

import copy
import dataclasses
import html
import itertools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ...foundation.saving import Saved
from .modes import private_copy
from .survey import Survey
from .uncertainty import reported, standard_errors

_MOST_SHOWN = 9
"""Numbers in one line of the summary, and lines of one matrix. More would not fit a screen."""


@dataclass(frozen=True, repr=False)
class FitResult(Saved):
    r"""The estimates that `fit` made, and how well they fit. Print it for a summary.

    $$\text{AIC} = 2k - 2 \log p(y), \qquad \text{BIC} = k \log N - 2 \log p(y)$$

    Here $k$ counts the learned parameters and the diffuse states that the data determine, as statsmodels does, and $N$
    the observations that are not missing. A parameter that the series of a batch share is divided among them.

    The result keeps its own copy of the model as it was fitted. Later changes to the model or the data do not reach it.

    Attributes:
        log_likelihood: The total $\log p(y)$, without priors. It is a float, or for a batch a tensor `(*batch,)`, and
            so are `aic` and `bic`.
        converged: Whether the optimiser came to rest at these estimates: a bool, or a tensor `(*batch,)`.
        aic: Akaike's information criterion.
        bic: The Bayesian information criterion.
        parameters: The learned values, by their names in the model, each with the shape that it has there.

    Example:
        ```python
        import gpytorch_sts as sts

        model = sts.StructuralGP(*sts.datasets.nile(), sts.LocalLevelKernel(), diffuse=True)
        result = sts.fit(model)
        name = "covar_module.level_variance"
        print(result.converged, result.aic, result.parameters[name], result.standard_errors()[name])
        ```
    """

    log_likelihood: Any
    converged: Any
    aic: Any
    bic: Any
    parameters: dict[str, Tensor]
    _model: Any = field(compare=False)
    """The copy, which is never changed; or the reason why there is none."""
    _problems: int = field(default=1, compare=False)
    """The number of series that were fitted each on its own."""

    def standard_errors(self) -> dict[str, Tensor]:
        r"""Asymptotic standard errors, from the curvature of the log posterior at the estimates.

        $$\operatorname{Cov}(\hat\theta) \approx \big( -\nabla^2 \log p(\hat\theta \mid y) \big)^{-1}$$

        They cost two gradients for each parameter.

        Returns:
            Tensors with the names and shapes of `parameters`. They are NaN for a variance estimated as zero, where the
            theory does not apply, and where the data do not determine a parameter.
        """
        if isinstance(self._model, str):
            raise ValueError(
                f"Standard errors need a copy of the model, and copy.deepcopy failed with {self._model}. Keep what "
                "cannot be copied outside the model, and fit again."
            )
        errors = standard_errors(private_copy(self._model))
        return {name: error.to(self.parameters.get(name, error)) for name, error in errors.items()}

    def summary(self, standard_errors: bool = False) -> str:
        """The estimates and the fit as a table, with a line for each row of a matrix. A batch is summarised by medians.

        Args:
            standard_errors: Whether to work them out and show them.

        Returns:
            The table, as text.
        """
        rows = self._rows_of_fit()
        errors = self.standard_errors() if standard_errors else {}
        for name, value in self.parameters.items():
            lines = self._lines(value)
            if name in errors:
                lines = [f"{line}  ± {error}" for line, error in zip(lines, self._lines(errors[name]), strict=True)]
            rows += itertools.zip_longest([name], lines, fillvalue="")
        width = max(len(name) for name, _ in rows) + 2
        return "\n".join(f"{name:<{width}}{text}" for name, text in rows)

    def _rows_of_fit(self) -> list[tuple[str, str]]:
        measures = {"log-likelihood": self.log_likelihood, "AIC": self.aic, "BIC": self.bic}
        if isinstance(self.converged, Tensor):
            rows = [("", "median"), ("converged", f"{int(self.converged.sum())} of {self.converged.numel()}")]
            measures = {name: value.nanmedian() for name, value in measures.items()}
        else:
            rows = [("converged", "yes" if self.converged else "no")]
        return rows + [(name, f"{value:.3f}") for name, value in measures.items()]

    def _lines(self, value: Tensor) -> list[str]:
        """A line for each row of a matrix, with the columns aligned. A column of values is shown as one row."""
        numbers = value.cpu().reshape(self._problems, -1).nanmedian(0).values
        is_matrix = value.dim() > 1 and 1 < value.shape[-1] < len(numbers)
        matrix = numbers.reshape(-1, value.shape[-1]) if is_matrix else numbers[None]
        if max(matrix.shape) > _MOST_SHOWN:
            return [f"{len(numbers)} values"]
        rows = [[f"{number:.6g}" for number in row] for row in matrix.tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [", ".join(map(str.rjust, row, widths)) for row in rows]

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "FitResult":
        """The model is shared. Otherwise a model that keeps a list of its results would double with each fit."""
        names = ("log_likelihood", "converged", "aic", "bic", "parameters")
        return dataclasses.replace(self, **{name: copy.deepcopy(getattr(self, name), memo) for name in names})


def result_of(
    model: Any, surveyed: Survey, log_likelihood: Tensor, converged: Tensor, observations: Tensor
) -> FitResult:
    """Of a model that holds its estimates. The tensors are ``(*batch,)``, on the CPU."""
    space = surveyed.space
    free = torch.from_numpy(space.free.sum(1)).double()
    if space.problems > 1:
        estimated = surveyed.rank + free.view(surveyed.batch)
    else:
        estimated = surveyed.rank + free[0] / surveyed.batch.numel()
    aic = 2 * estimated - 2 * log_likelihood
    bic = observations.clamp_min(1).log() * estimated - 2 * log_likelihood
    return FitResult(
        log_likelihood=_shown(log_likelihood),
        converged=_shown(converged),
        aic=_shown(aic),
        bic=_shown(bic),
        parameters=reported(space),
        _model=_copy_or_reason(model),
        _problems=space.problems,
    )


def _shown(value: Tensor) -> Any:
    return value.clone() if value.dim() else value.item()


def _copy_or_reason(model: Any) -> Any:
    try:
        return private_copy(model)
    except (TypeError, RuntimeError, copy.Error) as error:  # it holds a lock or an open file, say
        return repr(error)
