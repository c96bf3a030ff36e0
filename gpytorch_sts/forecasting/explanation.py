"""The tables that explain a forecast: its components, its states and its coefficients."""

import numpy as np
import pandas as pd

from ..kernels.regression import RegressionKernel
from ..processes.layout import StateInfo
from .automatic_model import AutomaticModel
from .components import Effects
from .estimates import Estimate, tails_of
from .given import GivenModel

Model = AutomaticModel | GivenModel


def table_of(model: Model, estimates: dict[str, Estimate], level: float) -> pd.DataFrame:
    """The columns `mean`, `lower` and `upper` of each estimate, over the history and the horizon."""
    freedom = model.predictive.freedom
    lower, upper = tails_of(level)
    columns = {}
    for name, estimate in estimates.items():
        columns[name, "mean"] = estimate.mean
        columns[name, "lower"] = estimate.quantile(lower, freedom)
        columns[name, "upper"] = estimate.quantile(upper, freedom)
    return pd.DataFrame(columns, model.problem.labels, copy=True)


def _column_of(model: Model, state: StateInfo) -> int | None:
    """The column of the problem that a state is the coefficient of, if it is one."""
    component = state.term.single
    if state.regressor is None or not isinstance(component, Effects | RegressionKernel):
        return None
    column = state.term.factors[0].columns[component.timed + state.regressor]
    return column if column <= len(model.problem.regressors) else None


def components_of(model: Model) -> dict[str, Estimate]:
    """A regressor's component is missing where the regressor is."""
    components = model.components()
    for state in model.layout():
        column = _column_of(model, state)
        if column is not None and state.term.factors[0].columns == (column,):
            is_missing = np.isnan(model.problem.x[:, column])
            components[state.term.part] = components[state.term.part].shifted(np.where(is_missing, np.nan, 0.0))
    return components


def states_of(model: Model, only: list[int] | None = None, filtered: bool = False) -> dict[str, Estimate]:
    """By their names: all states, or those at some places of the layout."""
    layout = model.layout()
    only = list(range(len(layout))) if only is None else only
    states = model.states(slice(None), "filtered" if filtered else "smoothed", only)
    return {layout[number].name: states.at(np.s_[:, place]) for place, number in enumerate(only)}


def with_slopes(model: Model, components: dict[str, Estimate]) -> dict[str, Estimate]:
    """The components, each followed by its first slope if it has one."""
    slopes: dict[str, int] = {}
    for number, state in enumerate(model.layout()):
        if state.is_rate:
            slopes.setdefault(state.term.part, number)
    estimates = {}
    for name, component in components.items():
        estimates[name] = component
        if name in slopes:
            estimates |= states_of(model, [slopes[name]])
    return estimates


def coefficients_of(model: Model) -> pd.DataFrame:
    """A row of `estimate` and `standard_error` for each regressor, at the end of the history."""
    layout = model.layout()
    columns = {
        number: column for number, state in enumerate(layout) if (column := _column_of(model, state)) is not None
    }
    names = [["time", *model.problem.regressors][column] for column in columns.values()]
    if len(set(names)) < len(names):
        names = [layout[number].name for number in columns]
    table = pd.DataFrame(index=names, columns=["estimate", "standard_error"], dtype=float)
    if columns:
        last = len(model.problem.history) - 1
        states = model.states(slice(last, last + 1), "smoothed", list(columns))
        table["estimate"] = states.mean[0]
        table["standard_error"] = states.deviation[0]
    return table
