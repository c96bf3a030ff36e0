"""Residual checks of a fitted model (Durbin and Koopman, 2012, sections 2.12 and 7.5)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from ..processes.chain import Data
from ..processes.conditional import Conditional
from ..processes.likelihood import leave_one_out, standardized_errors
from ..processes.process import Parameters, Process
from ..processes.timeline import timeline_of
from .states import state_names

NOTABLE = 3.0
"""The size from which a summary lists an auxiliary residual."""


class Test(NamedTuple):
    """One value for each series; NaN where there are too few residuals."""

    statistic: Any
    p_value: Any


@dataclass(frozen=True)
class Diagnostics:
    """Series are ``(*batch, N)`` in the order of the training data, and NaN where they are not defined.

    If the model is right, each residual and score is standard normal.
    """

    times: Tensor
    residuals: Tensor
    """Standardised one-step errors. There are none for the observations that a diffuse start uses up."""
    outlier_scores: Tensor
    """Standardised observation disturbances: large where one value disagrees with all the others."""
    break_scores: Tensor
    """Standardised level disturbances: large at the first time after the level jumps."""
    ljung_box: Test
    """Against autocorrelation of the residuals."""
    normality: Test
    """Jarque and Bera's test."""
    heteroskedasticity: Test
    """The ratio of the residuals' squares in the last third to those in the first; two-sided."""

    def summary(self) -> str:
        """The tests, and the largest scores, as text."""
        return "\n".join(self._lines([f"{time:g}" for time in self.times.flatten().tolist()]))

    def _lines(self, labels: list[str]) -> list[str]:
        tests = {
            "Ljung-Box": self.ljung_box,
            "normality": self.normality,
            "heteroskedasticity": self.heteroskedasticity,
        }
        if self.residuals.dim() > 1:
            count = self.residuals.shape[:-1].numel()
            return [
                f"{name:<20}p < 0.05 in {int((t.p_value < 0.05).sum())} of {count} series" for name, t in tests.items()
            ]
        lines = [
            f"{name:<20}{float(test.statistic):<10.4g}p = {float(test.p_value):.3f}" for name, test in tests.items()
        ]
        for name, scores in (("outliers", self.outlier_scores), ("level breaks", self.break_scores)):
            size, where = scores.abs().nan_to_num().topk(min(5, len(scores)))
            largest = [f"{labels[i]} ({float(scores[i]):+.1f})" for i in where[size > 0].tolist()]
            notable = ", ".join(largest[: int((size >= NOTABLE).sum())])
            lines.append(f"{name:<20}{notable or 'none' + ''.join(f'; the nearest is {v}' for v in largest[:1])}")
        return lines

    def __str__(self) -> str:
        return self.summary()


def autocorrelations(residuals: np.ndarray, lags: int) -> np.ndarray:
    """At lags ``1 … lags``, for residuals without NaN."""
    centred = residuals - residuals.mean()
    return np.array([centred[k:] @ centred[:-k] for k in range(1, lags + 1)]) / (centred @ centred)


def _tests(residuals: np.ndarray, lags: int | None) -> np.ndarray:
    """The statistic and p-value of each of the three tests, for one series in time order."""
    residuals = residuals[~np.isnan(residuals)]
    count, third = len(residuals), round(len(residuals) / 3)
    if count < 5 or np.ptp(residuals) == 0:
        return np.full(6, np.nan)
    lags = min(10, count // 5) if lags is None else min(lags, count - 1)
    box = count * (count + 2) * (autocorrelations(residuals, lags) ** 2 / (count - np.arange(1, lags + 1))).sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.square(residuals[-third:]).sum() / np.square(residuals[:third]).sum()
    spread = 2 * min(scipy.stats.f.cdf(ratio, third, third), scipy.stats.f.sf(ratio, third, third))
    return np.array([box, scipy.stats.chi2.sf(box, lags), *scipy.stats.jarque_bera(residuals), ratio, spread])


def _break_scores(process: Process, parameters: Parameters, data: Data) -> Tensor:
    line = timeline_of(process.times(data.x))
    conditional = Conditional(process, parameters, line.sort(data.x, -2), data)
    level = next((i for i, name in enumerate(state_names(conditional)) if name.endswith(".level")), None)
    if level is None:
        return torch.full_like(data.targets, torch.nan, dtype=torch.float64)
    score, variance, unknown = (field[..., level] for field in conditional.moments(states=True, kind="scores"))
    after = (score * variance.rsqrt()).masked_fill(unknown | (variance <= 0), torch.nan)
    return line.unsort(torch.nn.functional.pad(after, (1, -1), value=torch.nan))


@torch.no_grad()
def diagnose(
    process: Process, parameters: Parameters, data: Data, lags: int | None, used: Tensor | None = None
) -> Diagnostics:
    """``used`` marks the observations that a wide prior uses up, as a flat one would."""
    residuals, (error, variance) = (
        standardized_errors(process, parameters, data),
        leave_one_out(process, parameters, data),
    )
    residuals, times = residuals if used is None else residuals.masked_fill(used, torch.nan), process.times(data.x)
    in_order = timeline_of(times).sort(residuals).cpu().numpy()
    tests = torch.from_numpy(np.apply_along_axis(_tests, -1, in_order, lags)).to(residuals.device).unbind(-1)
    series = residuals, error * variance.rsqrt(), _break_scores(process, parameters, data).expand_as(residuals)
    residuals, outliers, breaks = (values.to(data.targets.dtype) for values in series)
    return Diagnostics(
        times.expand_as(residuals), residuals, outliers, breaks, *(Test(*tests[k : k + 2]) for k in (0, 2, 4))
    )
