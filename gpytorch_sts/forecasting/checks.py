"""A forecast's diagnostics, on its dates."""

from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from ..models.diagnostics import Diagnostics, Test


@dataclass(frozen=True, repr=False)
class DatedDiagnostics:
    """`StructuralGP.diagnostics()` with pandas Series. Each test has a `statistic` and a `p_value`."""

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


def dated(diagnostics: Diagnostics, index: pd.Index) -> DatedDiagnostics:
    def series(values: Tensor) -> pd.Series:
        return pd.Series(values.numpy(force=True), index.copy())

    def numbers(test: Test) -> Test:
        return Test(float(test.statistic), float(test.p_value))

    def label(row: int) -> str:
        return str(index[[row]].astype(str)[0])

    return DatedDiagnostics(
        series(diagnostics.residuals),
        series(diagnostics.outlier_scores),
        series(diagnostics.break_scores),
        numbers(diagnostics.ljung_box),
        numbers(diagnostics.normality),
        numbers(diagnostics.heteroskedasticity),
        "\n".join(diagnostics.lines(label)),
    )
