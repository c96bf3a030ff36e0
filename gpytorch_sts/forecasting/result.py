"""What ``forecast`` returns."""

import functools
import html
import re
from typing import Any

import numpy as np
import pandas as pd

from .checks import DatedDiagnostics, dated_diagnostics
from .mixture import Estimate, Mixture
from .problem import Problem


class Forecast:
    """A forecast and its explanation. Components, states and coefficients are on the scale of ``transform``.

    Attributes:
        mean, lower, upper: Series over the horizon, in the units of ``y``. Under a transform, ``mean`` is the
            transformed mean taken back, which is the median.
        level: of the intervals, in percent.
        history: ``y`` in time order, from its first observation on.
        transform: the name of the transform of ``y`` that was modelled.
    """

    def __init__(self, problem: Problem, mixture: Mixture, level: float) -> None:
        self._problem, self._mixture = problem, mixture
        self.level, self.history, self.transform = level, problem.history, mixture.transform.name
        columns = self._columns(mixture.forecast(len(problem.future)))
        self.mean, self.lower, self.upper = (
            pd.Series(mixture.transform.inverse(values), problem.future, name=name) for name, values in columns.items()
        )

    def _columns(self, estimate: Estimate) -> dict[str, np.ndarray]:
        return dict(
            zip(("mean", "lower", "upper"), (estimate.mean, *self._mixture.interval(estimate, self.level)), strict=True)
        )

    def _table(self, estimates: dict[str, Estimate]) -> pd.DataFrame:
        columns = {(name, kind): v for name, own in estimates.items() for kind, v in self._columns(own).items()}
        return pd.DataFrame(columns, self._problem.labels)

    def to_frame(self) -> pd.DataFrame:
        """The columns ``mean``, ``lower`` and ``upper``."""
        return pd.DataFrame({own.name: own.to_numpy() for own in (self.mean, self.lower, self.upper)}, self.mean.index)

    @functools.cached_property
    def _parts(self) -> pd.DataFrame:
        table = self._table(self._mixture.components())
        for k, name in enumerate(self._problem.regressors, 1):
            if name in table:
                table.loc[np.isnan(self._problem.x[:, k]), name] = np.nan
        return table

    @property
    def components(self) -> pd.DataFrame:
        """One column for each component, over the history and the horizon. They add up to the transformed ``mean``."""
        return self._parts.xs("mean", axis=1, level=1)

    def decompose(self) -> pd.DataFrame:
        """The components with intervals: ``decompose()["trend"]`` has the columns ``mean``, ``lower`` and ``upper``."""
        return self._parts.copy()

    def states(self, filtered: bool = False) -> pd.DataFrame:
        """Likewise the states, such as ``"trend.slope"``: given all data or, if ``filtered``, those up to each time."""
        return self._table(self._mixture.states(slice(None), filtered))

    def coefficients(self) -> pd.DataFrame:
        """The ``estimate`` and ``standard_error`` of each regression coefficient, at the end of the history."""
        states = self._mixture.states(slice(len(self.history) - 1, len(self.history)), filtered=False)
        found = {name: np.ravel(own) for name, own in states.items() if re.search(r"\.coefficient_\d+'*$", name)}
        names = [["time", *self._problem.regressors][column] for column in self._mixture.regression_columns()]
        names = names if len(set(names)) == len(names) == len(found) else list(found)
        return pd.DataFrame(list(found.values()), names, ["estimate", "standard_error"])

    def diagnostics(self, lags: int | None = None) -> DatedDiagnostics:
        """Residuals, tests, and scores for outliers and level breaks. ``lags`` is for the Ljung-Box test."""
        return dated_diagnostics(self._mixture, self.history.index, lags)

    def plot(self, ax: Any = None) -> Any:
        """Draw the history and the forecast on matplotlib axes, new ones by default, and return them."""
        from . import plots

        return plots.forecast(self.history, self.to_frame(), self.level, ax)

    def plot_components(self, axes: Any = None) -> Any:
        """Draw each component, and the trend's slope after the trend, and return the array of axes."""
        from . import plots

        states, panels = self.states(), {}
        for name in self.components:
            panels[name] = self._parts[name]
            if f"{name}.slope" in states:
                panels[f"{name}.slope"] = states[f"{name}.slope"]
        return plots.components(panels, self.history.index[-1:], self.transform, axes)

    def plot_diagnostics(self, axes: Any = None) -> Any:
        """Draw residuals, their correlations and quantiles, and the scores on four axes, and return their array."""
        from . import plots

        return plots.diagnostics(self.diagnostics(), axes)

    def summary(self) -> str:
        """What was chosen, as text."""
        name = "" if self.history.name is None else f" of {self.history.name}"
        return (
            f"Forecast{name} from {self.history.count():,} observations, with {self.level:g}% intervals\n"
            f"step: {self._problem.step}\ntransform: {self.transform}\nmodel: {self._mixture.description}"
        )

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.to_frame()!r}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>{self.to_frame().to_html(max_rows=20)}"
