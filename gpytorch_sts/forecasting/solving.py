"""From problems to forecasts."""

from collections.abc import Callable
from typing import TypeVar

from .automatic import Job, average
from .context import on_the_cpu
from .given import fitted
from .options import Options
from .problem import Problem
from .result import Forecast

Result = TypeVar("Result")


def _attempt(function: Callable[..., Result], *arguments: object) -> Result | Exception:
    try:
        return function(*arguments)
    except Exception as reason:  # whatever it is, the other series go on
        return reason


def _given(problem: Problem, options: Options) -> Forecast:
    return Forecast(fitted(problem, options))


def _automatic(jobs: list[Job]) -> list[Forecast | Exception]:
    """If a batch fails, its halves are tried, until the series at fault is alone."""
    models = _attempt(average, jobs)
    if not isinstance(models, Exception):
        return [_attempt(Forecast, model) for model in models]
    if len(jobs) == 1:
        return [models]
    half = len(jobs) // 2
    return _automatic(jobs[:half]) + _automatic(jobs[half:])


@on_the_cpu()
def solve(problems: list[Problem], options: Options) -> list[Forecast | Exception]:
    """The forecast of each problem, or the reason why it has none."""
    if options.kernel is not None:
        return [_attempt(_given, problem, options) for problem in problems]
    jobs = [_attempt(Job.of, problem, options) for problem in problems]
    forecasts = iter(_automatic([job for job in jobs if isinstance(job, Job)]))
    return [next(forecasts) if isinstance(job, Job) else job for job in jobs]
