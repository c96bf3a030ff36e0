"""What ``forecast`` does without a kernel: choose seasons and a transform, and average over a family of models."""

import math

import numpy as np
import scipy.special
import torch

from ..models.structural import StructuralGP
from ..processes.observations import Observations
from ..processes.observed import ObservedProcess
from .family import Family
from .mixture import Mixture
from .problem import Problem
from .sampling import explore, thinned
from .transforms import LOG, NONE, TRANSFORMS, Transform

# These four were chosen on M3, like the family's prior.
_TRUST = 0.6  # the power of the likelihood: below 1, because no member is the true model
_TRUST_IN_TRANSFORM = 0.5, 1.0  # without and with seasons, whose growth is good evidence
_TRANSFORM_PRIOR = (-0.9, 1.5, -0.2, -0.3)
_WIDENING = 1.0  # the forecast variance grows by this share over the root of the number of observations

_LONGEST_SEASON = 2500  # steps, of a season that the user did not ask for
_WINDOW = 1000, 5000  # the least and the most of the latest observations that weigh the members of a long series
_MEMBERS, _WORK = 64, 3e7


def choose_seasons(problem: Problem, asked: list[float] | None) -> list[float]:
    """Those asked for, or those of the calendar that the series covers twice (the shortest, one and a half times)."""
    if asked is not None:
        lengths = [(p, p * problem.season_unit / problem.length) for p in asked]
        if short := [p for p, steps in lengths if steps < 1.999 and p != 1]:
            raise ValueError(f"season_length={short[0]:g} is under two steps of the index. For no season, pass 1.")
        return [p for p, steps in lengths if steps >= 1.999]
    span = problem.x[len(problem.history) - 1, 0] + 1
    return [p for k, p in enumerate(problem.seasons) if (2 if k else 1.5) * p <= span and p <= _LONGEST_SEASON]


def _candidates(values: np.ndarray, has_regressors: bool) -> tuple[list[Transform], np.ndarray]:
    """Transforms, and their log priors. The user's scale is easier to read, so it wins where it hardly matters."""
    if values.min() <= 0 or values.max() < 1.25 * values.min():
        return [NONE], np.zeros(1)
    if has_regressors:  # only these two give coefficients a meaning
        return [LOG, NONE], np.array([-1.0, 0.0])
    return list(TRANSFORMS.values()), np.array(_TRANSFORM_PRIOR)


def _standardised(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inputs with times in steps and regressors in deviations from their mean, and what they were divided by."""
    seen = problem.x[rows]
    spreads = np.r_[problem.length, seen[:, 1:].std(0)]
    constant = np.r_[False, np.ptp(seen[:, 1:], axis=0) == 0]
    for k in np.flatnonzero(constant & (problem.x[len(problem.history) :] != seen[0]).any(0)):
        raise ValueError(
            f"The regressor {problem.regressors[k - 1]!r} never varies with y, so its effect is unknown. Drop it."
        )
    spreads[constant] = 1.0
    return np.nan_to_num((problem.x - np.r_[0.0, seen[:, 1:].mean(0)]) / spreads), spreads


@torch.no_grad()
def average(problem: Problem, asked: list[float] | None, transform: Transform | None) -> Mixture:
    rows = np.flatnonzero(problem.history.notna())
    values, (x, spreads) = problem.history.to_numpy()[rows], _standardised(problem, rows)
    periods = choose_seasons(problem, asked)
    seasons = {
        "seasonal" if len(periods) == 1 else f"seasonal_{p:.6g}": p * (problem.season_unit / problem.length)
        for p in periods
    }
    cycles = list(seasons.values()) or [p for p in problem.seasons if asked is None]
    family = Family(seasons, min(cycles, default=1.0), problem.regressors)
    transforms, prior = (
        _candidates(values, bool(problem.regressors)) if transform is None else ([transform], np.zeros(1))
    )

    recent = slice(-int(np.clip(2.5 * max(seasons.values(), default=0), *_WINDOW)), None)
    inputs = torch.from_numpy(x[rows[recent]] - np.eye(x.shape[1])[0] * x[rows[recent][0], 0])
    # In these units every transform has the same Jacobian, so their likelihoods compare.
    size = np.abs(values).max() or 1.0
    middle = math.exp(np.log(values[recent]).mean()) if values.min() > 0 else size
    units = [t.slope(middle) * size for t in transforms]
    columns = torch.from_numpy(
        np.column_stack(
            [(t(values[recent]) - t(values[recent][:1])) / u for t, u in zip(transforms, units, strict=True)]
        )
    )
    freedom = len(inputs) - 1 - len(problem.regressors)
    # With nothing to measure the noise by, it is taken as a tenth of the values.
    floor, freedom, scales = 1e-30 if freedom > 0 else 1e-2, max(freedom, 1), []

    def log_likelihood(z: np.ndarray) -> np.ndarray:
        noise = family.assign(family.members(z))
        observations = Observations(inputs, columns[:, 0], noise.new_zeros(1), noise)
        observed = ObservedProcess(family.kernel.process(tuple(range(x.shape[1]))), observations)
        squares, logdet, _, _ = observed.density(columns)
        scales.append((squares.numpy() + floor) / freedom)
        return np.nan_to_num(-0.5 * _TRUST * (logdet.numpy()[:, None] + freedom * np.log(scales[-1])), nan=-1e300)

    states = 4 + sum(2 * season.harmonics for season in family.seasons) + len(problem.regressors)
    rounds = int(np.clip(_WORK / 3 / (len(inputs) * states**2), 6, 12))
    points, log_weights = explore(log_likelihood, len(family.centre), rounds)
    belief = scipy.special.softmax(_TRUST_IN_TRANSFORM[bool(seasons)] * np.logaddexp.reduce(log_weights) + prior)
    powers = np.array([t.power for t in transforms])
    pick = int(np.abs(powers - belief @ powers).argmin())
    kept, weights = thinned(log_weights[:, pick], int(np.clip(_WORK / (len(x) * states**2), 8, _MEMBERS)))

    chosen, unit = transforms[pick], units[pick]
    noise = family.assign(family.members(points[kept]), np.log(np.concatenate(scales)[kept, pick]))
    offset = float(chosen(values[:1])[0])
    model = StructuralGP(x[: len(problem.history)], (chosen(problem.history.to_numpy()) - offset) / unit, family.kernel)
    model.likelihood.raw_noise.data = noise.log()
    parts = [f"season of {p:.6g} ({s.harmonics} harmonics)" for p, s in zip(periods, family.seasons, strict=True)]
    parts = [
        "damped trend with drift",
        *parts,
        "AR(1)",
        *(f"regression on {name}" for name in problem.regressors),
        "noise",
    ]
    description = f"{' + '.join(parts)}, averaged over {len(kept)} sets of parameters"
    widening = math.sqrt(1 + _WIDENING / math.sqrt(len(values)))
    return Mixture(model, weights, x, chosen, description, spreads, offset, unit, freedom, widening)
