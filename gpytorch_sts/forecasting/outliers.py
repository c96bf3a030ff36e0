"""Values that are so far from all the others that they would widen every interval.

Each value gets two scores under the heaviest member: its error given all the others, and its error given the earlier
ones. A single wrong value shows at least as much in the first as in the second, whereas a jump of the level shows most
in the second (Tsay, 1988). Scores are judged against their own usual size, which outliers do not inflate.
"""

from typing import NamedTuple

import numpy as np

from .batches import in_batches
from .members import Mixture, batch_key, observed_together

_FEWEST = 10
"""Observations. Fewer do not show what is usual."""
_FAR = 5.5
"""In usual deviations. Real series have heavy tails, and what lies nearer belongs in the intervals."""
_TOO_FAR_TO_BE_NEWS = 8.0
"""A last value may be the first sign of a change, so it is set aside only from here on."""
_USUAL_SHARE = 0.8
_USUAL_NORMAL_SIZE = 1.2816
"""That share of the sizes of standard normal variables lies below this."""
_NEIGHBOURS = 12
"""The usual size is also taken over this many rows on each side, since a stretch may be rougher than the rest."""
_SPIKE = 0.9
"""A wrong value's score is at least this share of the scores around it. A jump of a walk gives 0.71."""
_ECHO = 0.2
"""A score under this share of the largest may be its echo. It is judged again once the largest is set aside."""
_HARM = 0.15
"""Outliers are set aside only if they make up this share of the sum of squares."""
_MOST = 0.1
"""Values that make up more than this share of a series are its habit."""
_NEGLIGIBLE = 0.02
"""In standard deviations of the series. In a series without noise, rounding gives large scores to tiny errors."""


class Review(NamedTuple):
    outliers: np.ndarray
    """Rows to set aside."""
    is_last_far: bool


class _Scores(NamedTuple):
    """For the observed rows."""

    left_out: np.ndarray
    one_step: np.ndarray
    errors: np.ndarray
    """Of `left_out`, in standard deviations of the series."""
    times: np.ndarray


def _usual(scores: np.ndarray) -> float:
    sizes = np.sort(np.abs(scores))
    return sizes[int(_USUAL_SHARE * (len(sizes) - 1))] / _USUAL_NORMAL_SIZE


def _threshold(scores: np.ndarray, place: int) -> float:
    """The usual size of the scores: over all, or around this one if that is larger."""
    around = scores[max(0, place - _NEIGHBOURS) : place + _NEIGHBOURS + 1]
    return max(_usual(scores), _usual(around))


def _is_spike(scores: _Scores, place: int) -> bool:
    size = abs(scores.left_out[place])
    left_out = np.abs(scores.left_out[max(0, place - 1) : place + 2])
    one_step = np.abs(scores.one_step[place : place + 2])
    return size >= _SPIKE * max(left_out.max(), one_step.max())


def _is_seasonal(scores: _Scores, place: int, periods: list[float]) -> bool:
    """Whether the same happens a cycle away, or this is the echo of something larger there."""
    score = scores.left_out[place]
    distances = np.abs(scores.times - scores.times[place])
    for period in periods:
        others = scores.left_out[(np.abs(distances - period) < 1) | (np.abs(distances - 2 * period) < 1)] / score
        if (others > 0.5).any() or (others < -1).any():
            return True
    return False


def _lasts_to_the_end(scores: _Scores, place: int) -> bool:
    """Whether every value from here on is off in the same direction, and there are several: the level has moved."""
    start = min(place, len(scores.one_step) - 2)
    return bool(
        (scores.one_step[start:] * np.sign(scores.left_out[place]) > 0.6 * _FAR * _usual(scores.one_step)).all()
    )


def _is_far(scores: _Scores, place: int, deviations: float) -> bool:
    is_visible = abs(scores.errors[place]) > _NEGLIGIBLE
    return bool(is_visible and abs(scores.left_out[place]) > deviations * _threshold(scores.left_out, place))


def _review(scores: _Scores, periods: list[float], rows: np.ndarray) -> Review:
    sizes = np.abs(scores.left_out)
    last = len(sizes) - 1
    suspects = np.flatnonzero(sizes > max(_FAR * _usual(sizes), _ECHO * sizes.max())).tolist()
    places = [
        place
        for place in suspects
        if _is_far(scores, place, _FAR)
        and _is_spike(scores, place)
        and not _is_seasonal(scores, place, periods)
        and not _lasts_to_the_end(scores, place)
    ]
    is_last_far = last in places
    if is_last_far:
        # In a series that moves by rare jumps, one more jump is no outlier.
        jumps = np.abs(np.delete(scores.one_step, [*places, *(place + 1 for place in places[:-1])]))
        is_last_far = sizes[last] > 1.5 * jumps.max()
        if not (is_last_far and _is_far(scores, last, _TOO_FAR_TO_BE_NEWS)):
            places.remove(last)
    harm = np.square(sizes[places]).sum() / max(np.square(scores.one_step).sum(), np.finfo(float).tiny)
    if (harm < _HARM and last not in places) or len(places) > _MOST * len(sizes):
        places = []
    return Review(rows[places], bool(is_last_far))


def _review_batch(mixtures: list[Mixture]) -> list[Review]:
    observed = observed_together(mixtures, 1)
    left_out = observed.leave_one_out()
    errors = left_out.error.numpy()[:, 0]
    deviations = left_out.variance.sqrt().numpy()[:, 0]
    one_step = observed.standardized_errors().numpy()[:, 0]
    reviews = []
    for series, mixture in enumerate(mixtures):
        rows = np.flatnonzero(~np.isnan(errors[series]))
        spread = np.nanstd(mixture.average.transform(mixture.y)) / mixture.average.unit
        if len(rows) < _FEWEST or spread == 0:
            reviews.append(Review(rows[:0], False))
            continue
        error = errors[series, rows]
        scores = _Scores(
            error / deviations[series, rows], one_step[series, rows], error / spread, mixture.past_x[rows, 0]
        )
        reviews.append(_review(scores, [season.period for season in mixture.family.seasons], rows))
    return reviews


def review(mixtures: list[Mixture]) -> list[Review]:
    """Of mixtures under the normal distribution."""
    return in_batches(_review_batch, mixtures, key=batch_key, rows=lambda mixture: 8 * len(mixture.y))
