"""What `forecast` does with the user's kernel: it fits it by maximum likelihood, from a diffuse start."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import torch
from gpytorch import kernels as stock
from gpytorch.means import ConstantMean

from ..kernels.composite import SumKernel, as_state_space
from ..kernels.level import LocalLevelKernel
from ..kernels.regression import RegressionKernel
from ..kernels.seasonal import SeasonalKernel
from ..kernels.trend import LinearTrendKernel
from ..models.diagnostics import Diagnostics, diagnose
from ..models.fitting.fit import fit
from ..models.structural import StructuralGP
from ..operators.errors import NoStateSpaceError
from ..processes.layout import StateInfo, state_layout
from ..processes.moments import Kind
from ..processes.observed import ObservedProcess
from .context import on_the_cpu
from .estimates import Estimate
from .family import HOLIDAYS
from .inputs import holiday_columns, unseen_deviation
from .options import Options
from .outliers import Review, far_last_value, last_distance
from .predictive import Predictive
from .problem import Problem
from .transforms import NONE, TRANSFORMS, Transform, named
from .zeros import bounds_of

_SHORTEST_SEASON = 2
"""In steps. A shorter wave looks like a longer one, or like a constant."""
_ROUNDING = 1e-6
"""Of a step. Numbers such as twelfths of a year are not exact."""


class ShrunkRegressionKernel(RegressionKernel):
    """A regression that keeps its prior under the diffuse start, so that `fit` learns how far to shrink it."""

    flat = False


def _as_array(values: torch.Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(float)


def _estimate(mean: torch.Tensor, variance: torch.Tensor) -> Estimate:
    return Estimate(_as_array(mean), np.sqrt(_as_array(variance)))


def _inputs(problem: Problem) -> np.ndarray:
    """The time, the regressors and the holidays. An event that is new in the horizon is left at zero."""
    x = np.nan_to_num(problem.x)
    x[:, 1:][:, problem.new_events] = 0.0
    return np.column_stack([x, holiday_columns(problem)[0]])


@dataclass(frozen=True)
class GivenModel:
    """It answers the questions that `AutomaticModel` does."""

    problem: Problem
    options: Options
    """Their kernel is the user's, before any fit."""
    model: StructuralGP
    report: str
    """Of the fit."""

    @functools.cached_property
    @on_the_cpu()
    def warnings(self) -> tuple[str, ...]:
        return self._warnings_of_short_seasons() + self._warnings_of_the_last_value()

    def _warnings_of_short_seasons(self) -> tuple[str, ...]:
        """A period in years, given with dates, is the usual cause. Irregular times can show any period."""
        steps = self.problem.x[: len(self.problem.history), 0] / self.problem.length
        if not np.allclose(steps, steps.round(), rtol=0, atol=_ROUNDING):
            return ()
        periods = {module.period for module in self.model.modules() if isinstance(module, SeasonalKernel)}
        seasons = ", ".join(f"{season:.6g}" for season in self.problem.seasons)
        remedy = "Give the period in the units of the index."
        if self.problem.history.index.dtype.kind not in "iuf":
            remedy = "With dates, the kernel's time counts steps, so give the period in steps"
            remedy += f": this calendar has {seasons}." if seasons else "."
        return tuple(
            f"The kernel has a season with period={period:g}, which is under two steps of {self.problem.step}, so the "
            f"data cannot show it. {remedy}"
            for period in sorted(periods)
            if period / self.problem.length < _SHORTEST_SEASON - _ROUNDING
        )

    def _warnings_of_the_last_value(self) -> tuple[str, ...]:
        history = self.problem.history
        if self.model.observed_process() is None or history.count() < 2:
            return ()
        residuals = _as_array(self._observed().standardized_errors()).ravel()
        rows = np.flatnonzero(np.isfinite(residuals))
        if not Review(rows[:0], last_distance(residuals[rows])).is_last_far:
            return ()
        return (far_last_value(history, rows[-1], is_set_aside=False),)

    @property
    def transform(self) -> Transform:
        return TRANSFORMS.get(self.options.transform, NONE)

    @functools.cached_property
    def _x(self) -> np.ndarray:
        return _inputs(self.problem)

    @property
    def _future_x(self) -> np.ndarray:
        return self._x[len(self.problem.history) :]

    @property
    def _unseen_effects(self) -> np.ndarray:
        """`(H, events)`: what one prior deviation of each new event's effect adds to the horizon."""
        events = self.problem.x[len(self.problem.history) :, 1:][:, self.problem.new_events]
        deviation = unseen_deviation(self.problem.history.to_numpy(), self.transform)
        return deviation * events / np.abs(events).max(0)

    @functools.cached_property
    @on_the_cpu()
    def predictive(self) -> Predictive:
        posterior = self.model.predict(self._future_x, observation_noise=True)
        signal = _estimate(posterior.mean, posterior.variance)
        signal = signal.plus(Estimate(np.zeros(1), np.linalg.norm(self._unseen_effects, axis=1)))
        bounds = bounds_of(self.problem.history.to_numpy(), self.options.bounds, implied=False)
        return Predictive(signal, np.inf, self.transform, bounds)

    def samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        posterior = self.model.predict(self._future_x, observation_noise=True)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**62)))
            paths = _as_array(posterior.sample(torch.Size([count])))
        effects = self._unseen_effects
        paths += rng.standard_normal((count, effects.shape[1])) @ effects.T
        signal = self.predictive.signal
        return self.predictive.draw(scipy.special.ndtr((paths - signal.mean) / signal.deviation), rng)

    def fitted(self) -> np.ndarray:
        signal = self.model.predict(self._x[: len(self.problem.history)]).mean
        return np.clip(self.transform.inverse(_as_array(signal)), *self.predictive.bounds)

    def components(self) -> dict[str, Estimate]:
        return {name: _estimate(part.mean, part.variance) for name, part in self.model.decompose(self._x).items()}

    @property
    def periods(self) -> dict[str, float]:
        """Of the components that are one season, in steps."""
        terms = self._observed().process.terms
        alone = [term for term in terms if sum(other.part == term.part for other in terms) == 1]
        periods = {term.part: vars(term.single).get("period") for term in alone if term.single is not None}
        steps = {term.part: term.single.step or 1 for term in alone if term.single is not None}
        return {part: period * steps[part] / self.problem.length for part, period in periods.items() if period}

    def layout(self) -> list[StateInfo]:
        observed = self._observed()
        return state_layout(observed.process, observed.observations.x)

    def states(self, rows: slice, kind: Kind, only: list[int]) -> Estimate:
        states = self.model.states(self._x[rows], filtered=kind == "filtered")
        return _estimate(states.mean[:, only], states.variance[:, only])

    def diagnostics(self, lags: int | None) -> Diagnostics:
        return diagnose(self._observed(), lags)

    def _observed(self) -> ObservedProcess:
        observed = self.model.observed_process()
        if observed is None:
            raise ValueError(
                "The kernel has no state-space form, so it gives a forecast but no states, components or diagnostics. "
                "Use one that as_state_space accepts."
            )
        return observed

    def describe(self) -> str:
        return f"the given kernel, by maximum likelihood\n{self.report}"

    def plain(self) -> dict[str, Any]:
        return {"options": self.options._asdict(), "fitted": self.model, "report": self.report}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> "GivenModel":
        return cls(problem, Options(**plain["options"]), plain["fitted"], plain["report"])


def _columns_read(kernel: stock.Kernel, regressors: list[int]) -> set[int]:
    """The columns that the kernel reads. A regression without `active_dims` is pointed at the regressors."""
    read = set()
    for module in kernel.modules():
        if not isinstance(module, stock.Kernel):
            continue
        if module.active_dims is not None:
            read.update(module.active_dims.reshape(-1).tolist())
        elif isinstance(module, RegressionKernel):
            read.update(regressors)
            # A timed regression takes the first of its columns for the time.
            module.active_dims = torch.tensor([0] * module.timed + regressors)
    return read


def _completed(kernel: stock.Kernel, problem: Problem) -> stock.Kernel:
    """A copy of the kernel, plus a regression on each regressor that it does not read, and one on the holidays."""
    kernel = copy.deepcopy(kernel)
    holidays = holiday_columns(problem)[0].shape[1]
    if not (problem.regressors or holidays):
        return kernel
    regressors = list(range(1, len(problem.regressors) + 1))
    read = _columns_read(kernel, regressors) if regressors else set()
    added = [
        RegressionKernel(active_dims=[column], name=name)
        for column, name in enumerate(problem.regressors, 1)
        if column not in read
    ]
    if holidays:
        first = 1 + len(regressors)
        added.append(ShrunkRegressionKernel(active_dims=list(range(first, first + holidays)), name=HOLIDAYS))
    return SumKernel(SumKernel(kernel, active_dims=[0, *regressors] if read - {0} else [0]), *added)


def _targets(problem: Problem, options: Options) -> np.ndarray:
    y = problem.history.to_numpy()
    bounds_of(y, options.bounds)
    return (named(options.transform, y) or NONE)(y)


def fitted(problem: Problem, options: Options) -> GivenModel:
    if options.kernel.batch_shape:
        raise ValueError("kernel has a batch_shape, but forecast takes one series. Leave batch_shape out.")
    if options.distribution not in ("auto", "normal"):
        raise ValueError(
            f"forecast takes a kernel only with normal noise, not with distribution={options.distribution!r}. Leave "
            "out one of the two, or give the kernel and its likelihood to LatentGP."
        )
    y = _targets(problem, options)
    kernel = _completed(options.kernel, problem)
    has_level = any(isinstance(module, LocalLevelKernel | LinearTrendKernel) for module in kernel.modules())
    mean = None if has_level else ConstantMean()
    try:
        kernel = as_state_space(kernel)
        diffuse = True
    except NoStateSpaceError:
        diffuse = False
    model = StructuralGP(_inputs(problem)[: len(y)], y, kernel, mean=mean, diffuse=diffuse)
    report = fit(model).summary()
    return GivenModel(problem, options._replace(kernel=copy.deepcopy(options.kernel)), model, report)


def updated(given: GivenModel, problem: Problem) -> GivenModel:
    """The same parameters on a longer series, or a new fit if its step or its columns have changed."""

    def columns(one: Problem) -> tuple:
        return one.step, one.regressors, None if one.holidays is None else len(one.holidays.names)

    if columns(problem) != columns(given.problem) and given.options.kernel is not None:
        return fitted(problem, given.options)
    y = _targets(problem, given.options)
    earlier = copy.deepcopy(given.model)
    model = StructuralGP(
        _inputs(problem)[: len(y)],
        y,
        earlier.covar_module,
        likelihood=earlier.likelihood,
        mean=earlier.mean_module,
        diffuse=earlier.diffuse,
    )
    return GivenModel(problem, given.options, model, given.report)
