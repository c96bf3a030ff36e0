"""From problems to forecasts."""

from .automatic import average
from .given import fitted
from .options import Options
from .problem import Problem
from .result import Forecast
from .transforms import NONE, TRANSFORMS


def solve(problems: list[Problem], options: Options) -> list[Forecast | Exception]:
    """The forecast of each problem, or the reason why it has none."""
    results: list[Forecast | Exception] = []
    for problem in problems:
        try:
            results.append(_solve_one(problem, options))
        except Exception as reason:  # whatever it is, the other series go on
            results.append(reason)
    return results


def _solve_one(problem: Problem, options: Options) -> Forecast:
    if problem.holidays or options.bounds or options.distribution != "auto" or len(options.levels) > 1:
        raise NotImplementedError("The model does not take holidays, bounds, a distribution or several levels yet.")
    transform = TRANSFORMS.get(options.transform)
    if transform not in (None, NONE) and problem.history.min() <= 0:
        raise ValueError(
            f"transform={options.transform!r} needs y above zero, but it has {problem.history.min():g}. Use 'none'."
        )
    if options.kernel is None:
        return Forecast(problem, average(problem, options.season_length, transform), options.levels[0])
    return Forecast(problem, fitted(problem, options.kernel, transform or NONE), options.levels[0])
