"""The weighted members of a family on one series, read as one model on the scale of its transform."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.special
import torch

from ..foundation.limits import WORKING_SET
from ..processes.layout import StateInfo, state_layout
from ..processes.moments import Kind, Moments
from ..processes.observed import ObservedProcess
from .batches import in_batches, observe, padded_inputs, padded_targets, stacked
from .estimates import Estimate
from .family import TREND, Parameters
from .inputs import inputs_of, unseen_deviation
from .latent import approximated, rough_signal
from .problem import Problem
from .profile import Profile, profile_of
from .search import Average

_UNSEEN_SIGNAL = 0.5
"""The prior deviation of an effect that has never been seen, on the log of a mean or on a logit."""
_MEMBERS_A_BUCKET = 8


class Mixture:
    """It works out what it needs from its three arguments, which are all that is saved of it.

    Args:
        y: `(N,)`, NaN where a value is missing or set aside.
    """

    def __init__(self, average: Average, problem: Problem, y: np.ndarray) -> None:
        self.average = average
        self.problem = problem
        self.y = y
        self.inputs = inputs_of(problem, y)
        self.family = average.family.reading(problem.regressors, self.inputs)
        self.past_x = self.inputs.x[: len(y)]
        self.future_x = self.inputs.x[len(y) :]

    @property
    def is_normal(self) -> bool:
        return self.average.distribution == "normal"

    @functools.cached_property
    def profile(self) -> Profile | None:
        average = self.average
        z = average.transform(self.y) if self.is_normal else rough_signal(self.y, average.distribution)
        return profile_of(self.family, average.profile, self.inputs.x[:, 0], z)

    @functools.cached_property
    def known(self) -> np.ndarray:
        """`(N + H,)`: the part of the signal that the members do not model."""
        return self.average.offset + (np.zeros(len(self.inputs.x)) if self.profile is None else self.profile.total)

    @property
    def targets(self) -> np.ndarray:
        """`(N,)`: what the members model, under the normal distribution."""
        return (self.average.transform(self.y) - self.known[: len(self.y)]) / self.average.unit

    @property
    def parameters(self) -> Parameters:
        average = self.average
        if not any(self.family.is_unseen):
            return average.parameters
        deviation = unseen_deviation(self.y, average.transform) / average.unit if self.is_normal else _UNSEEN_SIGNAL
        return {**average.parameters, "unseen.variance": np.full(len(average.weights), deviation**2)}

    @property
    def noise(self) -> np.ndarray:
        """`(members,)`: the variance that a normal observation adds to the signal, or the dispersion of another."""
        return self.average.parameters["noise.variance"]

    def members(self, which: slice) -> ObservedProcess:
        """Some members, given the history. Values that are not normal appear as their normal approximations."""
        parameters = {name: value[which] for name, value in self.parameters.items()}
        if self.is_normal:
            return observe(self.family, parameters, self.past_x, self.targets)
        known = self.known[: len(self.y)]
        return approximated(self.family, parameters, self.past_x, self.y, known, self.average.distribution).gaussian

    # Over the history and the horizon

    def _chunks(self, numbers_a_row: int) -> Iterator[ObservedProcess]:
        size = max(1, WORKING_SET // (len(self.inputs.x) * (self.family.states + 4 * numbers_a_row)))
        for first in range(0, len(self.average.weights), size):
            yield self.members(slice(first, first + size))

    def _mixed(self, question: Callable[[ObservedProcess], Moments], numbers_a_row: int) -> Estimate:
        """The answers `(rows, m)` of all members as one. Only running sums are kept, about the first one's mean."""
        weights = iter(self.average.weights)
        centre = None
        first_moment = 0.0
        second_moment = 0.0
        for members in self._chunks(numbers_a_row):
            moments = question(members)
            for mean, variance in zip(moments.mean.numpy(), moments.variance.numpy(), strict=True):
                centre = mean if centre is None else centre
                weight = next(weights)
                first_moment += weight * (mean - centre)
                second_moment += weight * (variance + np.square(mean - centre))
        deviation = np.sqrt(np.maximum(second_moment - np.square(first_moment), 0))
        return Estimate(np.add(np.asarray(centre), first_moment), deviation).times(self.average.unit)

    def signal(self) -> Estimate:
        """`(N,)`: given all the data, and without noise."""
        x = torch.from_numpy(self.past_x)
        signal = self._mixed(lambda members: members.at(x).moments(), 1)
        return signal.at(np.s_[:, 0]).shifted(self.known[: len(self.y)])

    def components(self) -> dict[str, Estimate]:
        """Each is `(N + H,)`."""
        x = torch.from_numpy(self.inputs.x)
        names = self.family.process(self.parameters).parts

        def of_each_part(members: ObservedProcess) -> Moments:
            parts = [members.at(x, name).moments() for name in names]
            return Moments(*(torch.cat(field, -1) for field in zip(*parts, strict=True)))

        together = self._mixed(of_each_part, len(names))
        components = {name: together.at(np.s_[:, place]) for place, name in enumerate(names)}
        components[TREND] = components[TREND].shifted(self.average.offset)
        if self.profile is not None:
            day, week = (season.name for season in self.family.seasons[:2])
            components[day] = components[day].shifted(self.profile.daily)
            components[week] = components[week].plus(self.profile.weekly)
        return components

    def layout(self) -> list[StateInfo]:
        return state_layout(self.family.process(self.parameters), torch.from_numpy(self.inputs.x))

    def states(self, rows: slice, kind: Kind, only: list[int]) -> Estimate:
        """`(rows, only)`. Slopes are per unit of the calendar's time, and coefficients per unit of their regressor."""
        x = torch.from_numpy(self.inputs.x[rows])
        states = self._mixed(lambda members: members.at(x).states(kind, only), len(only))
        layout = self.layout()
        spreads = np.append(self.inputs.spreads, np.ones(len(self.family.holiday_kinds)))
        units = np.ones(len(only))
        offsets = np.zeros(len(only))
        for place, state in enumerate(layout[number] for number in only):
            if state.is_rate or state.regressor is not None:
                units[place] = spreads[state.term.factors[0].columns[state.regressor or 0]]
            if state.is_level:
                offsets[place] = self.average.offset
        return states.times(1 / units).shifted(offsets)

    # Over the horizon

    def ranks(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`(count, H)`: joint paths of the signal and any normal noise, as probabilities under their marginals."""
        weights = self.average.weights
        x = torch.from_numpy(self.future_x)
        generator = torch.Generator("cpu").manual_seed(int(rng.integers(2**62)))
        member_of_path = rng.choice(len(weights), count, p=weights)
        paths = np.empty((count, len(x)))
        marginals = []
        at_the_end = self.members(slice(None)).condensed()
        for member in range(len(weights)):
            ahead = at_the_end.select(slice(member, member + 1)).at(x)
            moments = ahead.moments()
            noise = self.noise[member] if self.is_normal else 0.0
            mean = moments.mean.numpy().ravel()
            marginals.append(Estimate(mean, np.sqrt(moments.variance.numpy().ravel() + noise)))
            rows = np.flatnonzero(member_of_path == member)
            at_once = max(1, WORKING_SET // (len(x) * self.family.states))
            for some in (rows[first : first + at_once] for first in range(0, len(rows), at_once)):
                signals = mean + ahead.sample(torch.Size([1]), len(some), generator).numpy()[0].T
                paths[some] = signals + np.sqrt(noise) * rng.standard_normal(signals.shape)
        ranks = np.zeros_like(paths)
        for weight, marginal in zip(weights, marginals, strict=True):
            ranks += weight * scipy.special.ndtr((paths - marginal.mean) / marginal.deviation)
        return ranks


def batch_key(mixture: Mixture) -> tuple:
    """Mixtures with equal keys can be observed together."""
    return mixture.family, mixture.average.distribution, padded_inputs(mixture.past_x).tobytes()


def observed_together(mixtures: list[Mixture], members: int) -> ObservedProcess:
    """The first members of mixtures with equal keys, as a batch `(series, members)`."""
    first = mixtures[0]
    parameters = stacked([mixture.parameters for mixture in mixtures], members)
    x = padded_inputs(first.past_x)

    def together(of_each: list[np.ndarray]) -> np.ndarray:
        return np.stack([padded_targets(values) for values in of_each])[:, None]

    if first.is_normal:
        return observe(first.family, parameters, x, together([mixture.targets for mixture in mixtures]))
    y = together([mixture.y for mixture in mixtures])
    known = np.nan_to_num(together([mixture.known[: len(mixture.y)] for mixture in mixtures]))
    return approximated(first.family, parameters, x, y, known, first.average.distribution).gaussian


def _room_for_members(mixture: Mixture) -> int:
    return -(-len(mixture.average.weights) // _MEMBERS_A_BUCKET) * _MEMBERS_A_BUCKET


def _ahead_of_batch(mixtures: list[Mixture]) -> list[Estimate]:
    x = torch.from_numpy(np.stack([mixture.future_x for mixture in mixtures])[:, None])
    moments = observed_together(mixtures, _room_for_members(mixtures[0])).condensed().at(x).moments()
    estimates = []
    for mixture, means, variances in zip(mixtures, moments.mean.numpy(), moments.variance.numpy(), strict=True):
        average = mixture.average
        count = len(average.weights)
        noise = mixture.noise[:, None] if mixture.is_normal else 0.0
        mixed = Estimate.of_mixture(average.weights, means[:count, :, 0], variances[:count, :, 0] + noise)
        widened = Estimate(mixed.mean, mixed.deviation * average.widening)
        estimates.append(widened.times(average.unit).shifted(mixture.known[len(mixture.y) :]))
    return estimates


def ahead_of(mixtures: list[Mixture]) -> list[Estimate]:
    """For each mixture, its signal over the horizon, with any normal noise."""
    return in_batches(
        _ahead_of_batch,
        mixtures,
        key=lambda mixture: (batch_key(mixture), _room_for_members(mixture), len(mixture.future_x)),
        rows=lambda mixture: _room_for_members(mixture) * len(mixture.inputs.x),
    )
