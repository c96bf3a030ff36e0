"""Residual checks of a fitted model (Durbin and Koopman, 2012, sections 2.12 and 7.5)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..processes.observed import ObservedProcess

NOTABLE = 3.0
"""The size from which a summary lists a score. A standard normal one is that large once in 370 times."""
_MOST_LISTED = 5
_SIGNIFICANCE = 0.05
_FEWEST_RESIDUALS = 5
"""With fewer, the tests' large-sample distributions mean nothing."""
_MOST_LAGS = 10
_RESIDUALS_A_LAG = 5
"""Hyndman and Athanasopoulos advise 10 lags for the Ljung-Box test, but at most a fifth of the residuals."""


class Test(NamedTuple):
    """A statistical test, with one value for each series. Both are NaN where there are too few residuals."""

    statistic: Any
    p_value: Any


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What `diagnostics()` returns. If the model is right, each residual and score is standard normal.

    Series are `(*batch, N)`, in the order of the training data, and NaN where they are not defined.
    """

    times: Tensor
    """The time of each row."""
    residuals: Tensor
    """Standardised one-step errors. There are none for the observations that a diffuse start uses up."""
    outlier_scores: Tensor
    """Standardised observation disturbances, which are large where one value disagrees with all the others."""
    break_scores: Tensor
    """Standardised level disturbances, which are large at the first time after the level jumps."""
    ljung_box: Test
    """The test for autocorrelation of the residuals."""
    normality: Test
    """Jarque and Bera's test."""
    heteroskedasticity: Test
    """The two-sided test of the ratio of the residuals' squares in the last third to those in the first."""

    def summary(self) -> str:
        """The tests, and the times of the largest scores, as text."""
        return "\n".join(self.lines(lambda row: f"{float(self.times[row]):g}"))

    def __repr__(self) -> str:
        return self.summary()

    def lines(self, label: Callable[[int], str]) -> list[str]:
        tests = {
            "Ljung-Box": self.ljung_box,
            "normality": self.normality,
            "heteroskedasticity": self.heteroskedasticity,
        }
        if self.residuals.dim() > 1:
            series = self.residuals.shape[:-1].numel()
            texts = {name: _share_rejected(test, series) for name, test in tests.items()}
        else:
            texts = {name: f"{float(t.statistic):<10.4g}p = {float(t.p_value):.3f}" for name, t in tests.items()}
            texts["outliers"] = _largest(self.outlier_scores, label)
            texts["level breaks"] = _largest(self.break_scores, label)
        return [f"{name:<20}{text}" for name, text in texts.items()]


def _share_rejected(test: Test, series: int) -> str:
    return f"p < {_SIGNIFICANCE} in {int((test.p_value < _SIGNIFICANCE).sum())} of {series} series"


def _largest(scores: Tensor, label: Callable[[int], str]) -> str:
    sizes, rows = scores.abs().nan_to_num().topk(min(_MOST_LISTED, len(scores)))
    texts = [f"{label(row)} ({float(scores[row]):+.1f})" for row in rows[sizes > 0].tolist()]
    notable = int((sizes >= NOTABLE).sum())
    if notable:
        return ", ".join(texts[:notable])
    return f"none; the nearest is {texts[0]}" if texts else "none"


@torch.no_grad()
def diagnose(observed: ObservedProcess, lags: int | None, used: Tensor | None = None) -> Diagnostics:
    """``used`` marks the observations that a wide prior uses up, as a flat one would."""
    residuals = observed.standardized_errors()
    if used is not None:
        residuals = residuals.masked_fill(used, torch.nan)
    left_out = observed.leave_one_out()
    outlier_scores = left_out.error * left_out.variance.rsqrt()
    dtype = observed.observations.y.dtype
    return diagnostics_of(observed, residuals.to(dtype), outlier_scores.to(dtype), lags)


def diagnostics_of(
    observed: ObservedProcess, residuals: Tensor, outlier_scores: Tensor, lags: int | None
) -> Diagnostics:
    """From the residuals and scores of each row, ``(*batch, N)``."""
    break_scores = observed.break_scores().expand_as(residuals)
    return Diagnostics(
        observed.times.expand_as(residuals).clone(),
        residuals,
        outlier_scores,
        break_scores.to(residuals.dtype),
        *residual_tests(observed.timeline.sort(residuals.double()), lags),
    )


def residual_tests(residuals: Tensor, lags: int | None) -> tuple[Test, Test, Test]:
    """The three tests of ``Diagnostics``, for residuals ``(*batch, N)`` in the order of time, which may be NaN."""
    numbers = np.apply_along_axis(_tests_of_one_series, -1, residuals.numpy(force=True), lags)
    ljung_box, normality, heteroskedasticity = torch.from_numpy(numbers).to(residuals.device).unbind(-2)
    return Test(*ljung_box.unbind(-1)), Test(*normality.unbind(-1)), Test(*heteroskedasticity.unbind(-1))


def _tests_of_one_series(residuals: np.ndarray, lags: int | None) -> np.ndarray:
    """A row with the statistic and the p-value for each test."""
    import scipy.stats  # it is slow to import

    residuals = residuals[~np.isnan(residuals)]
    count = len(residuals)
    if count < _FEWEST_RESIDUALS or np.ptp(residuals) == 0:
        return np.full((3, 2), np.nan)

    # Q = N (N + 2) Σₖ rₖ² / (N − k)
    lags = min(_MOST_LAGS, count // _RESIDUALS_A_LAG) if lags is None else min(lags, count - 1)
    pairs = count - np.arange(1, lags + 1)
    box = count * (count + 2) * (autocorrelations(residuals, lags) ** 2 / pairs).sum()

    third = round(count / 3)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.square(residuals[-third:]).sum() / np.square(residuals[:third]).sum()
    two_sided = 2 * min(scipy.stats.f.cdf(ratio, third, third), scipy.stats.f.sf(ratio, third, third))
    return np.array(
        [(box, scipy.stats.chi2.sf(box, lags)), tuple(scipy.stats.jarque_bera(residuals)), (ratio, two_sided)]
    )


def autocorrelations(residuals: np.ndarray, lags: int) -> np.ndarray:
    """At lags ``1 … lags``, for residuals without NaN."""
    centred = residuals - residuals.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred)
