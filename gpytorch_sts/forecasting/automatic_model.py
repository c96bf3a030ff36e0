"""The outcome of the automatic forecast for one series, and its plain form for pickles."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..models.diagnostics import Diagnostics, diagnose
from ..processes.layout import StateInfo
from ..processes.moments import Kind as StateKind
from .estimates import Estimate
from .family import Family
from .members import Mixture
from .options import Options
from .outliers import far_last_value
from .predictive import Predictive
from .problem import Problem
from .search import Average
from .seasons import Season
from .transforms import Transform
from .zeros import Kind

_LISTED_OUTLIERS = 5


@dataclass(frozen=True)
class AutomaticModel:
    """`given.GivenModel` answers the same questions."""

    options: Options
    kind: Kind
    sizes: Mixture
    signal: Estimate
    """Of `sizes`, over the horizon."""
    occurrence: Mixture | None = None
    logit: Estimate | None = None
    """Of `occurrence`, over the horizon."""
    is_last_far: bool = False

    @property
    def problem(self) -> Problem:
        return self.sizes.problem

    @property
    def last_row(self) -> int:
        """Of the last value whose size could be modelled."""
        return int(np.flatnonzero(self._has_size)[-1])

    @property
    def outliers(self) -> np.ndarray:
        """The rows that were set aside."""
        return np.flatnonzero(self._has_size & np.isnan(self.sizes.y))

    @property
    def _has_size(self) -> np.ndarray:
        y = self.problem.history.to_numpy()
        return ~(np.isnan(y) | self.kind.is_closed[: len(y)] | (self.kind.is_intermittent & (y == 0)))

    # The forecast

    @property
    def predictive(self) -> Predictive:
        chance = self.kind.reopening * ~self.kind.is_closed[len(self.sizes.y) :]
        if self.occurrence is not None and self.logit is not None:
            chance *= _predictive(self.occurrence, self.logit).expected()
        return _predictive(self.sizes, self.signal)._replace(
            bounds=self.kind.bounds,
            chance=None if (chance == 1).all() else chance,
            is_dormant=self.kind.reopening < 1,
        )

    def samples(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, H)`"""
        values = self.predictive.draw(self.sizes.ranks(count, rng), rng)
        if self.occurrence is not None and self.logit is not None:
            values *= _predictive(self.occurrence, self.logit).draw(self.occurrence.ranks(count, rng), rng)
        values[:, self.kind.is_closed[len(self.sizes.y) :]] = 0.0
        values[rng.random(count) >= self.kind.reopening] = 0.0
        return values

    # The explanation

    def fitted(self) -> np.ndarray:
        values = np.clip(self.sizes.average.transform.inverse(self.sizes.signal().mean), *self.kind.bounds)
        if self.occurrence is not None:
            values *= _predictive(self.occurrence, self.occurrence.signal()).expected()
        return np.where(self.kind.is_closed[: len(values)], 0.0, values)

    def components(self) -> dict[str, Estimate]:
        return self.sizes.components()

    @property
    def periods(self) -> dict[str, float]:
        """Of the seasonal components, in steps."""
        return {season.name: season.period for season in self.sizes.family.seasons}

    def layout(self) -> list[StateInfo]:
        return self.sizes.layout()

    def states(self, rows: slice, kind: StateKind, only: list[int]) -> Estimate:
        return self.sizes.states(rows, kind, only)

    def diagnostics(self, lags: int | None) -> Diagnostics:
        """Of the heaviest member. A value that was set aside has an outlier score, but no residual."""
        observed = self.sizes.members(slice(1)).select(0)
        # The level and each coefficient have a wide prior, which uses up an observation.
        is_used_up = observed.observations.observed.cumsum(0) <= 1 + len(self.problem.regressors)
        diagnostics = diagnose(observed, lags, is_used_up)
        rows = self.outliers
        if not len(rows):
            return diagnostics
        average = self.sizes.average
        moments = observed.at(observed.observations.x[rows]).moments()
        signal = moments.mean.numpy()[:, 0] * average.unit + self.sizes.known[rows]
        deviation = np.sqrt(moments.variance.numpy()[:, 0] + self.sizes.noise[0]) * average.unit
        values = self.problem.history.to_numpy()[rows]
        fitted = average.transform.inverse(signal)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = average.transform(values) - signal
            along_tangent = (values - fitted) * average.transform.slope(fitted)  # where the transform is not defined
        scores = diagnostics.outlier_scores.clone()
        scores[rows] = scores.new_tensor(np.where(np.isfinite(errors), errors, along_tangent) / deviation)
        return dataclasses.replace(diagnostics, outlier_scores=scores)

    # In words

    def describe(self) -> str:
        average = self.sizes.average
        lines = [f"{self.sizes.family.describe()}, averaged over {len(average.weights)} sets of parameters"]
        if self.kind.distribution != "normal":
            lines.append(f"distribution: {self.kind.distribution}")
        if self.kind.is_intermittent:
            lines.append("zeros: a binomial model of the same form gives the chance of a value above zero")
        if self.kind.is_closed.any():
            lines.append(
                f"closed: {self.kind.is_closed.sum():,} times of the history and the horizon are zero for certain"
            )
        if self.kind.reopening < 1:
            lines.append(
                f"stopped: y ends in a long run of zeros, and comes back with chance {self.kind.reopening:.1%}"
            )
        outliers = self.problem.history.index[self.outliers].astype(str)
        if len(outliers):
            more = f" and {len(outliers) - _LISTED_OUTLIERS} more" * (len(outliers) > _LISTED_OUTLIERS)
            lines.append(f"outliers set aside: {', '.join(outliers[:_LISTED_OUTLIERS])}{more}")
        return "\n".join(lines)

    @property
    def warnings(self) -> tuple[str, ...]:
        if not self.is_last_far:
            return ()
        return (far_last_value(self.problem.history, self.last_row, self.last_row in self.outliers),)

    # Pickles

    def plain(self) -> dict[str, Any]:
        """Without the problem, and without any class of this package."""
        return {
            "options": self.options._asdict(),
            "kind": self.kind._asdict(),
            "sizes": _plain_mixture(self.sizes, self.signal),
            "occurrence": None if self.occurrence is None else _plain_mixture(self.occurrence, self.logit),
            "is_last_far": self.is_last_far,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> "AutomaticModel":
        sizes, signal = _mixture_from_plain(plain["sizes"], problem)
        model = cls(Options(**plain["options"]), Kind(**plain["kind"]), sizes, signal, is_last_far=plain["is_last_far"])
        if plain["occurrence"] is None:
            return model
        occurrence, logit = _mixture_from_plain(plain["occurrence"], problem)
        return dataclasses.replace(model, occurrence=occurrence, logit=logit)


def _predictive(mixture: Mixture, signal: Estimate) -> Predictive:
    average = mixture.average
    dispersion = float(average.weights @ mixture.noise)
    return Predictive(
        signal, average.freedom, average.transform, distribution=average.distribution, dispersion=dispersion
    )


def _plain_mixture(mixture: Mixture, ahead: Estimate | None) -> dict[str, Any]:
    average = mixture.average
    family = average.family._asdict() | {"seasons": [season._asdict() for season in average.family.seasons]}
    fields = average._asdict() | {"family": family, "transform": average.transform._asdict()}
    return {"average": fields, "y": mixture.y, "ahead": tuple(ahead or ())}


def _mixture_from_plain(plain: dict[str, Any], problem: Problem) -> tuple[Mixture, Estimate]:
    fields = plain["average"]
    seasons = tuple(Season(**season) for season in fields["family"]["seasons"])
    family = Family(**fields["family"] | {"seasons": seasons})
    average = Average(**fields | {"family": family, "transform": Transform(**fields["transform"])})
    return Mixture(average, problem, plain["y"]), Estimate(*plain["ahead"])
