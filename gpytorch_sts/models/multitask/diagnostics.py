"""Residual checks of each output."""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from ...processes.layout import StateInfo, state_layout
from ...processes.observed import ObservedProcess
from ...processes.residuals import LeftOut
from ..diagnostics import Diagnostics, Test, residual_tests


class MultitaskDiagnostics(Diagnostics):
    """Residuals and scores are `(*batch, N, T)`, and each test has a value for each output, `(*batch, T)`."""

    def of_output(self, output: int) -> Diagnostics:
        """The checks of one output."""

        def picked(value: Tensor | Test) -> Tensor | Test:
            return Test(*map(picked, value)) if isinstance(value, Test) else value[..., output]

        _, *fields = dataclasses.fields(self)
        return Diagnostics(self.times, *(picked(getattr(self, field.name)) for field in fields))  # type: ignore[arg-type]

    def lines(self, label: Callable[[int], str]) -> list[str]:
        lines = []
        for output in range(self.residuals.shape[-1]):
            lines.append(f"output {output}")
            lines += [f"  {line}" for line in self.of_output(output).lines(label)]
        return lines


@torch.no_grad()
def diagnose_outputs(observed: ObservedProcess, left_out: LeftOut, outputs: int, lags: int | None) -> Diagnostics:
    """A residual is the error of an output given all earlier times, and the outputs before it at its own time."""
    outlier_scores = left_out.error * left_out.variance.rsqrt()
    dtype = observed.observations.y.dtype
    return by_output(observed, observed.standardized_errors().to(dtype), outlier_scores.to(dtype), outputs, lags)


def by_output(
    observed: ObservedProcess, residuals: Tensor, outlier_scores: Tensor, outputs: int, lags: int | None
) -> Diagnostics:
    """From the residuals and scores of the process's rows, ``(*batch, N × T)``."""
    x = observed.observations.x[..., ::outputs, :]
    timeline = observed.process.timeline(x)
    residuals = residuals.unflatten(-1, (-1, outputs))
    outlier_scores = outlier_scores.unflatten(-1, (-1, outputs))
    break_scores = _break_scores(observed, x, outputs).expand_as(residuals)
    return MultitaskDiagnostics(
        observed.process.times(x).expand(residuals.shape[:-1]).clone(),
        residuals,
        outlier_scores,
        break_scores.to(residuals.dtype),
        *residual_tests(timeline.sort(residuals.double(), -2).movedim(-1, -2), lags),
    )


def _break_scores(observed: ObservedProcess, x: Tensor, outputs: int) -> Tensor:
    """``(*batch, N, T)``: of each output's own level or else of a level that it shares, and NaN if it has neither."""
    layout = state_layout(observed.process, x)
    levels = [index for index, state in enumerate(layout) if state.is_level]
    levels.sort(key=lambda index: layout[index].output is None)
    result = x.new_full((x.shape[-2], outputs), torch.nan, dtype=torch.float64)
    if not levels:
        return result
    scores = observed.jump_scores(x, levels)
    for position, index in reversed(list(enumerate(levels))):  # the level to prefer comes last
        signs = _loadings_of(layout[index], outputs).sign()[..., None, :]
        result = torch.where(signs != 0, signs * scores[..., position, None], result)
    return result


def _loadings_of(state: StateInfo, outputs: int) -> Tensor:
    """``(*batch, T)``: how much each output sees of a state."""
    mixing = state.term.mixing
    assert mixing is not None
    return mixing.loadings[..., :outputs, mixing.owners.index(state.output)]
