"""Values that are so far from all the others that they would widen every interval.

Each value gets two scores under the heaviest member: its error given all the others, and its error given the earlier
ones. A single wrong value shows at least as much in the first as in the second, whereas a jump of the level shows most
in the second (Tsay, 1988). Scores are judged against their own usual size, which outliers do not inflate.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .batches import in_batches
from .family import HOLIDAYS
from .members import Mixture, batch_key, observed_together

_FEWEST = 10
"""Observations. Fewer do not show what is usual."""
_FEWEST_TO_WARN = 6
"""From this many on, a last value that is far off is at least named."""
_DOUBTFUL = 3.0
"""A wrong last value inflates the noise and bends the transform, so that it may seem to be only this far off."""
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
_LARGER_THAN_ANY_JUMP = 1.5
"""In a series that moves by rare jumps, one more is no outlier unless it is this many times the largest."""
_HARM = 0.15
"""Outliers are set aside only if they make up this share of the sum of squares."""
_MOST = 0.1
"""Values that make up more than this share of a series are its habit."""
_NEGLIGIBLE = 0.02
"""In standard deviations of the series. In a series without noise, rounding gives large scores to tiny errors."""
_FEWEST_COUNTS = 20
"""Above zero. With fewer, a large count may be the usual lump of an intermittent demand."""
_GROSS_COUNT = 4.0
"""Times the next largest. Even under a geometric tail, the largest of 20 counts is that far out once in 1,000."""
_MOST_GROSS_COUNTS = 0.02
"""As a share, besides the first. More are the habit of the series."""


class Review(NamedTuple):
    outliers: np.ndarray
    """Rows to set aside."""
    last_distance: float = 0.0
    """How many usual deviations the last value is off, or zero if the earlier ones explain that."""

    @property
    def is_last_far(self) -> bool:
        return self.last_distance > _FAR

    @property
    def is_last_doubtful(self) -> bool:
        return self.last_distance > _DOUBTFUL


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


def _is_far(scores: _Scores, place: int) -> bool:
    is_visible = abs(scores.errors[place]) > _NEGLIGIBLE
    return bool(is_visible and abs(scores.left_out[place]) > _FAR * _threshold(scores.left_out, place))


def last_distance(one_step: np.ndarray) -> float:
    """The last one-step score in usual deviations of the earlier ones.

    If one of those is nearly as large, the last is at most doubtful.
    """
    if len(one_step) < _FEWEST_TO_WARN:
        return 0.0
    earlier = np.abs(one_step[:-1])
    size = abs(one_step[-1])
    distance = float(size / max(_threshold(earlier, len(earlier)), np.finfo(float).eps))
    if size <= earlier.max():
        return 0.0
    return distance if size > _LARGER_THAN_ANY_JUMP * earlier.max() else min(distance, _FAR)


def far_last_value(history: pd.Series, row: int, is_set_aside: bool) -> str:
    """The warning."""
    label = history.index[[row]].astype(str)[0]
    start = f"The last value of y, {history.iloc[row]:g} at {label}, is far from what the earlier ones suggest."
    if is_set_aside:
        return f"{start} It was set aside as an unfinished period or a typing error. If it is real, the forecast lags."
    return f"{start} The forecast takes it as real. If it is an unfinished period or a typing error, make it NaN."


def _distance_of_last(scores: _Scores, periods: list[float], outliers: list[int]) -> float:
    last = len(scores.one_step) - 1
    spoiled = [place for outlier in outliers for place in (outlier, outlier + 1) if place < last]
    distance = last_distance(np.delete(scores.one_step, spoiled))
    if distance <= _DOUBTFUL or abs(scores.errors[last]) <= _NEGLIGIBLE or last - 1 in outliers:
        return 0.0
    return 0.0 if _is_seasonal(scores, last, periods) or _lasts_to_the_end(scores, last) else distance


def _review(scores: _Scores, periods: list[float], rows: np.ndarray) -> Review:
    sizes = np.abs(scores.left_out)
    if len(sizes) < _FEWEST:
        return Review(rows[:0], _distance_of_last(scores, periods, []))
    last = len(sizes) - 1
    suspects = np.flatnonzero(sizes[:last] > max(_FAR * _usual(sizes), _ECHO * sizes.max())).tolist()
    places = [
        place
        for place in suspects
        if _is_far(scores, place)
        and _is_spike(scores, place)
        and not _is_seasonal(scores, place, periods)
        and not _lasts_to_the_end(scores, place)
    ]
    distance = _distance_of_last(scores, periods, places)
    if distance > _TOO_FAR_TO_BE_NEWS:
        places.append(last)
    harm = np.square(sizes[places]).sum() / max(np.square(scores.one_step).sum(), np.finfo(float).tiny)
    if (harm < _HARM and last not in places) or len(places) > _MOST * len(sizes):
        places = []
    return Review(rows[places], distance)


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
        if len(rows) < _FEWEST_TO_WARN or spread == 0:
            reviews.append(Review(rows[:0]))
            continue
        error = errors[series, rows]
        scores = _Scores(
            error / deviations[series, rows], one_step[series, rows], error / spread, mixture.past_x[rows, 0]
        )
        reviews.append(_review(scores, [season.period for season in mixture.family.seasons], rows))
    return reviews


def _known_effects(mixture: Mixture) -> np.ndarray:
    """`(N + H,)`: what the regressors and the holidays add to the signal, if anything."""
    causes = {*mixture.problem.regressors, HOLIDAYS}
    effects = [component.mean for name, component in mixture.components().items() if name in causes]
    return np.maximum(sum(effects, np.zeros(len(mixture.problem.x))), 0)


def _review_counts(mixture: Mixture) -> Review:
    """Counts have a heavy tail, so only a few that tower over all the others without a known cause are set aside."""
    y = mixture.y
    rows = np.flatnonzero(y > 0)
    if len(rows) < _FEWEST_COUNTS:
        return Review(rows[:0])
    largest = rows[np.argsort(-y[rows], kind="stable")][: 2 + int(_MOST_GROSS_COUNTS * len(rows))]
    gaps = np.flatnonzero(y[largest[:-1]] > _GROSS_COUNT * y[largest[1:]])
    if not len(gaps):
        return Review(rows[:0])
    suspects = largest[: gaps[-1] + 1]
    explained = _known_effects(mixture)[suspects]
    outliers = suspects[y[suspects] > _GROSS_COUNT * y[largest[len(suspects)]] * np.exp(explained)]
    return Review(outliers, np.inf if np.flatnonzero(~np.isnan(y))[-1] in outliers else 0.0)


def review(mixtures: list[Mixture]) -> list[Review]:
    normal = [mixture for mixture in mixtures if mixture.is_normal]
    reviews = iter(in_batches(_review_batch, normal, key=batch_key, rows=lambda mixture: 8 * len(mixture.y)))
    return [next(reviews) if mixture.is_normal else _review_counts(mixture) for mixture in mixtures]
