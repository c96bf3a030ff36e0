"""A `Forecast` of format 1. It held a `Mixture` around a `StructuralGP`, whose batch was the family's members."""

from typing import Any, NamedTuple

import numpy as np

from ...forecasting.automatic_model import AutomaticModel
from ...forecasting.context import on_the_cpu
from ...forecasting.family import Family, Parameters
from ...forecasting.given import GivenModel
from ...forecasting.members import Mixture, ahead_of
from ...forecasting.options import Options
from ...forecasting.problem import Problem
from ...forecasting.search import Average
from ...forecasting.seasons import Season
from ...forecasting.transforms import Transform
from ...forecasting.zeros import Kind
from ...kernels.parameters import Parameter, Variance
from ...kernels.seasonal import SeasonalKernel
from ...kernels.trend import DampedTrendKernel
from ...processes.term import Term


class DriftingTrend(DampedTrendKernel):
    """Only its parameters are read."""

    drift_variance = Variance()


class TaperedSeason(SeasonalKernel):
    """Only its parameters are read."""

    roll_off = Parameter()


class OldMixture(NamedTuple):
    model: Any
    weights: np.ndarray
    x: np.ndarray
    transform: Transform
    description: str
    spreads: np.ndarray
    offset: float
    unit: float
    freedom: float
    widening: float


def _values(role: str, term: Term) -> Parameters:
    parameters = term.factors[0].parameters
    return {f"{role}.{name}": value.numpy(force=True).astype(float)[:, 0] for name, value in parameters.items()}


def _automatic(old: OldMixture, problem: Problem, level: float) -> AutomaticModel:
    """The terms were the trend, the seasons, the autoregression and the regressors. There were no bounds."""
    columns = tuple(range(old.x.shape[1]))
    trend, *others = old.model.covar_module.process(columns).terms
    parameters = _values("trend", trend)
    seasons: list[Season] = []
    while isinstance(others[0].single, TaperedSeason):
        season = others[0].single
        parameters |= _values(f"season {len(seasons)}", others[0])
        seasons.append(Season(others.pop(0).part, season.period, tuple(range(1, season.harmonics + 1))))
    parameters |= _values("autoregression", others[0])
    parameters["regression.variance"] = parameters["trend.initial_level_variance"]
    parameters["noise.variance"] = old.model.likelihood.noise.numpy(force=True).astype(float)[:, 0]

    fields = (old.weights, old.transform, old.offset, old.unit, old.freedom, old.widening)
    mixture = Mixture(Average(Family(tuple(seasons)), parameters, *fields), problem, problem.history.to_numpy())
    lengths = [season.period * problem.length / problem.season_unit for season in seasons]
    options = Options(season_length=lengths or [1.0], levels=(level,))
    kind = Kind((-np.inf, np.inf), np.zeros(len(problem.x), bool), "normal", False)
    return AutomaticModel(options, kind, mixture, ahead_of([mixture])[0])


@on_the_cpu()
def forecast(_: Any, state: dict[str, Any]) -> None:
    old = state["_mixture"]
    problem = state["_problem"]
    model: AutomaticModel | GivenModel
    if old.model.covar_module.batch_shape:
        model = _automatic(old, problem, state["level"])
    else:
        options = Options(levels=(state["level"],), transform=old.transform.name)
        model = GivenModel(problem, options, old.model, old.description.partition("\n")[2])
    columns = {name: state[name].to_numpy(copy=True) for name in ("mean", "lower", "upper")}
    state.clear()
    state.update(problem=problem._asdict(), model=model.plain(), columns=columns)
