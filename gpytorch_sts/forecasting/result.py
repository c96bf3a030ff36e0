"""What `forecast` returns."""

import functools
import html
from typing import Any

import numpy as np
import pandas as pd

from ..foundation.arguments import as_float64, whole_number
from ..foundation.saving import Saved
from . import automatic, given
from .automatic_model import AutomaticModel
from .checks import DatedDiagnostics, dated
from .context import on_the_cpu
from .estimates import Estimate
from .explanation import coefficients_of, components_of, states_of, table_of, with_slopes
from .given import GivenModel
from .problem import Problem
from .warning import warn

_MOST_DRAWS = 10**8
"""Paths × steps. They take 800 MB, and a few times that while they are made."""


class Forecast(Saved):
    r"""A forecast and its explanation, as `forecast` returns it.

    The model is a sum of components on the scale of a transform $g$:

    $$g(y_t) = \text{trend}_t + \text{seasons}_t + \text{regressors}_t + \dots + \text{noise}_t$$

    For counts, the sum without the noise is the log of the mean. The forecast, its quantiles, its samples and the
    fitted values are in the units of $y$. Components, states and coefficients are on the scale of $g$.

    A forecast never changes: each attribute and method gives a new copy. It can be pickled.

    Example:
        ```python
        import pandas as pd
        import gpytorch_sts as sts

        flow = pd.Series(sts.datasets.nile()[1].numpy(), pd.period_range("1871", periods=100, freq="Y"))
        result = sts.forecast(flow[:"1965"], 5, level=[95, 80])
        print(result.to_frame())
        print(result.samples(1000).sum().quantile([0.025, 0.975]))  # the interval of the five years' total
        print(result.update(flow["1966":]).mean)
        ```
    """

    def __init__(self, model: AutomaticModel | GivenModel) -> None:
        self._model = model
        self._columns = _columns_of(model)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {
            "_format": state["_format"],
            "problem": self._problem._asdict(),
            "model": self._model.plain(),
            "columns": self._columns,
            "attributes": {name: value for name, value in state.items() if not name.startswith("_")},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved = dict(vars(self))
        vars(self).clear()
        model_class = GivenModel if "fitted" in saved["model"] else AutomaticModel
        self._model = model_class.from_plain(saved["model"], Problem(**saved["problem"]))
        self._columns = saved["columns"]
        vars(self).update(saved.get("attributes", {}))

    @property
    def _problem(self) -> Problem:
        return self._model.problem

    def _over_horizon(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._problem.future.copy(deep=True), name=name)

    # What was forecast. The attributes that are cached are the user's own copies, which may be edited or replaced.

    @functools.cached_property
    def history(self) -> pd.Series:
        """`y` in time order, from its first observation on."""
        history = self._problem.history
        return history.copy().set_axis(history.index.copy(deep=True))

    @functools.cached_property
    def level(self) -> float:
        """The level of `lower` and `upper`, in percent."""
        return self._model.options.levels[0]

    @functools.cached_property
    def transform(self) -> str:
        """The name of the transform: `"none"`, `"power 2/3"`, `"cube root"`, `"log"` or, between bounds, `"logit"`."""
        return self._model.predictive.transform.name

    @property
    def warnings(self) -> tuple[str, ...]:
        """What `forecast` warned of about this series, such as a last value that is far off."""
        problem = self._problem
        new_events = [name for name, is_new in zip(problem.regressors, problem.new_events, strict=True) if is_new]
        return self._model.warnings + tuple(
            f"The regressor {name!r} is zero all through the history, so its effect is unknown. The forecast takes it "
            "as zero, with wider intervals where it applies."
            for name in new_events
        )

    # The forecast

    @functools.cached_property
    def mean(self) -> pd.Series:
        """The forecast. Under a transform it is the median, and `expected` is the mean. For counts it is the mean."""
        return self._over_horizon(self._columns["mean"], "mean")

    @functools.cached_property
    def lower(self) -> pd.Series:
        """The lower end of the central interval at `level`."""
        return self._over_horizon(self._columns["lower"], "lower")

    @functools.cached_property
    def upper(self) -> pd.Series:
        """The upper end of that interval."""
        return self._over_horizon(self._columns["upper"], "upper")

    @property
    def expected(self) -> pd.Series:
        r"""The mean $\mathrm{E}[y_t]$ of each future value. Unlike medians, these add up to the mean of a total."""
        return self._over_horizon(self._model.predictive.expected(), "expected")

    def to_frame(self) -> pd.DataFrame:
        """The forecast as a table.

        Returns:
            A row for each future time, with the columns `mean`, `lower` and `upper`. With several levels, each of them
            also has a pair such as `lower_80` and `upper_80`.
        """
        columns = self._columns | {name: np.asarray(getattr(self, name)) for name in ("mean", "lower", "upper")}
        return pd.DataFrame(columns, self.mean.index.copy(deep=True), copy=True)

    def quantiles(self, probabilities: Any) -> pd.DataFrame:
        r"""The least value $q$ with $P(y_t \le q) \ge p$, at each future time. For counts it is a whole number.

        Args:
            probabilities: One probability $p$ or a list of them, each between 0 and 1.

        Returns:
            A row for each future time, and a column for each probability.
        """
        asked = as_float64(probabilities, "probabilities").flatten().tolist()
        if not asked or not all(0 < probability < 1 for probability in asked):
            raise ValueError(f"probabilities must be above 0 and below 1, such as [0.1, 0.9], not {probabilities!r}.")
        predictive = self._model.predictive
        values = np.column_stack([predictive.quantile(probability) for probability in asked])
        return pd.DataFrame(values, self._problem.future.copy(deep=True), asked)

    @on_the_cpu()
    def samples(self, count: int, seed: int = 0) -> pd.DataFrame:
        """Joint paths over the horizon, noise included. Use them for a total, a maximum, or the time of an event.

        Args:
            count: The number of paths.
            seed: The same seed gives the same paths. The random state of NumPy and torch is left alone.

        Returns:
            A row for each future time, and a column for each path. Each row follows that time's `quantiles`.
        """
        count = whole_number(count, "count", 1)
        future = self._problem.future
        if count * len(future) > _MOST_DRAWS:
            raise ValueError(
                f"{count:,} paths of {len(future):,} steps are over the limit of {_MOST_DRAWS:,} values. Draw fewer "
                "at a time, with different seeds."
            )
        rng = np.random.default_rng(whole_number(seed, "seed", 0))
        return pd.DataFrame(self._model.samples(count, rng).T, future.copy(deep=True), copy=False)

    def update(
        self, y: Any, horizon: Any = None, *, regressors: Any = None, future_regressors: Any = None
    ) -> "Forecast":
        """A new forecast after more observations, with the transform and the parameters of this one.

        That is many times faster than `forecast`. A new search is made only if the model cannot take the new values, as
        with a negative one under the log. Call `forecast` again once the series has grown by a good part.

        Args:
            y: The new observations, or the whole longer series. A row replaces an earlier one of the same time. Values
                without times are those of the next steps.
            horizon: As for `forecast`. By default, as many steps as this forecast has.
            regressors: Their values at the new observations. By default, those that were given for the horizon.
            future_regressors: Their values over the new horizon.

        Returns:
            The new forecast. This one stays as it is.
        """
        problem = self._problem.extended(y, horizon, regressors, future_regressors)
        with on_the_cpu():
            if isinstance(self._model, GivenModel):
                result = Forecast(given.updated(self._model, problem))
            else:
                result = Forecast(automatic.updated(self._model, problem))
        for message in result.warnings:
            warn(message)
        return result

    # The explanation

    @on_the_cpu()
    def fitted(self) -> pd.Series:
        """The history as the model sees it: the sum of the components given all the data, without the noise.

        Returns:
            A value in the units of `y` for each row of `history`, also where `y` is missing or an outlier.
        """
        return pd.Series(self._model.fitted(), self._problem.history.index.copy(deep=True), name="fitted")

    @functools.cached_property
    @on_the_cpu()
    def _components(self) -> dict[str, Estimate]:
        return components_of(self._model)

    @property
    def components(self) -> pd.DataFrame:
        """A column for each component, over the history and the horizon.

        Over the horizon they add up to the transform of `mean`, except where a bound, a closed time or the limit on
        growth applies. For counts they add up to the log of the median rate.
        """
        means = {name: estimate.mean for name, estimate in self._components.items()}
        return pd.DataFrame(means, self._problem.labels, copy=True)

    def decompose(self) -> pd.DataFrame:
        """The components with their intervals.

        Returns:
            A row for each time of the history and the horizon. `decompose()["trend"]` has the columns `mean`, `lower`
            and `upper`, and so does every other component.
        """
        return table_of(self._model, self._components, self.level)

    @on_the_cpu()
    def states(self, filtered: bool = False) -> pd.DataFrame:
        """The hidden states, such as `"trend.level"` and `"trend.slope"`, with their intervals.

        Args:
            filtered: Whether each state is given only the data up to its time, rather than all the data.

        Returns:
            A table like that of `decompose`.
        """
        return table_of(self._model, states_of(self._model, filtered=filtered), self.level)

    @on_the_cpu()
    def coefficients(self) -> pd.DataFrame:
        """The regression coefficients at the end of the history: the change of the transformed `y` for each unit.

        Returns:
            A row for each regressor, with the columns `estimate` and `standard_error`.
        """
        return coefficients_of(self._model)

    @on_the_cpu()
    def diagnostics(self, lags: int | None = None) -> DatedDiagnostics:
        """Checks of the model against the history. For an average of models, they are those of the heaviest.

        Args:
            lags: The number of autocorrelations in the Ljung-Box test. By default it is at most 10.

        Returns:
            The Series `residuals`, `outlier_scores` and `break_scores`, which are standard normal if the model is
            right, and the tests `ljung_box`, `normality` and `heteroskedasticity`. Print it for a summary.
        """
        lags = None if lags is None else whole_number(lags, "lags", 1)
        return dated(self._model.diagnostics(lags), self._problem.history.index)

    # Plots and text

    def plot(self, ax: Any = None, *, history: int | str | None = None) -> Any:
        """Draw the recent history and the forecast with its intervals.

        Args:
            ax: The matplotlib axes to draw on. By default, new ones.
            history: How many of the latest rows to show, or `"all"`. By default, a few times the horizon.

        Returns:
            The axes.
        """
        from . import plots

        return plots.forecast(self.history, self.to_frame(), self._model.options.levels, ax, history)

    @on_the_cpu()
    def plot_components(self, axes: Any = None) -> Any:
        """Draw each component with its interval, and a trend's slope after the trend.

        Args:
            axes: Matplotlib axes, one for each panel. By default, new ones.

        Returns:
            The array of axes.
        """
        from . import plots

        estimates = with_slopes(self._model, self._components)
        table = table_of(self._model, estimates, self.level)
        panels = {name: table[name] for name in estimates}
        return plots.components(panels, self._problem.history.index[-1:], self.transform, axes, self._model.periods)

    def plot_diagnostics(self, axes: Any = None) -> Any:
        """Draw the residuals, their correlations and quantiles, and the scores for outliers and breaks.

        Args:
            axes: Four matplotlib axes. By default, new ones.

        Returns:
            The array of axes.
        """
        from . import plots

        return plots.diagnostics(self.diagnostics(), axes)

    def summary(self) -> str:
        """What was chosen: the step, the transform, the model, and any values that were set aside.

        Returns:
            A few lines of text.
        """
        history = self._problem.history
        name = "" if history.name is None else f" of {history.name}"
        lines = [
            f"Forecast{name} from {history.count():,} observations, with {self.level:g}% intervals",
            f"step: {self._problem.step}",
            f"transform: {self._model.predictive.transform.describe()}",
            f"model: {self._model.describe()}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self.to_frame()!r}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>{self.to_frame().to_html(max_rows=20)}"


def _columns_of(model: AutomaticModel | GivenModel) -> dict[str, np.ndarray]:
    """An interval always holds the forecast. That widens it only where nearly all values are zero."""
    predictive = model.predictive
    point = predictive.point()
    ends = []
    for level in model.options.levels:
        lower, upper = predictive.interval(level)
        ends += [np.minimum(lower, point), np.maximum(upper, point)]
    return dict(zip(model.options.columns, [point, *ends[:2], *ends], strict=False))


def forecast_columns(result: Forecast) -> dict[str, np.ndarray]:
    """The columns of `to_frame`, without the cost of a frame. They are not copies."""
    return result._columns
