"""A forecast's diagnostics, on its dates."""

from dataclasses import dataclass

import pandas as pd
import torch

from ..foundation.arguments import whole_number
from ..models.diagnostics import Test, diagnose
from .mixture import Mixture


@dataclass(frozen=True, repr=False)
class DatedDiagnostics:
    """``StructuralGP.diagnostics()`` with pandas Series. Each test has a ``statistic`` and a ``p_value``."""

    residuals: pd.Series
    outlier_scores: pd.Series
    break_scores: pd.Series
    ljung_box: Test
    normality: Test
    heteroskedasticity: Test
    _summary: str

    def summary(self) -> str:
        """The tests, and the dates of the largest scores, as text."""
        return self._summary

    def __repr__(self) -> str:
        return self._summary


@torch.no_grad()
def dated_diagnostics(mixture: Mixture, index: pd.Index, lags: int | None) -> DatedDiagnostics:
    """Of the likeliest member."""
    observed = mixture.model.observed_process()
    assert observed is not None
    used = None
    if observed.batch_shape:  # the level and each coefficient have a wide prior, which uses up an observation
        observed = observed.select(0)
        used = observed.observations.observed.cumsum(0) <= observed.observations.x.shape[-1]
    lags = None if lags is None else whole_number(lags, "lags", 1)
    found = diagnose(observed, lags, used)
    residuals, outliers, breaks = (
        pd.Series(v.numpy(), index) for v in (found.residuals, found.outlier_scores, found.break_scores)
    )
    box, normal, even = (
        Test(*map(float, test)) for test in (found.ljung_box, found.normality, found.heteroskedasticity)
    )
    return DatedDiagnostics(
        residuals,
        outliers,
        breaks,
        box,
        normal,
        even,
        "\n".join(found.lines(lambda row: str(index[[row]].astype(str)[0]))),
    )
