"""The mean of a filter with a constant gain: the matrices and the memory for ``loops/leaping.py``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .layouts import whole_strips
from .loops.leaping import Leap, Tape, run_leaps, run_leaps_adjoint
from .machine.arguments import Scratch
from .machine.lanes import WIDTH

_LEAPS_A_COURSE = 256
"""Enough that the checkpoints take little memory, and few enough for a tape to stay in the cache."""


class Step(NamedTuple):
    """The constants of a = A m, e = y − hᵀa, m ← a + K e; or the gradients in them."""

    transition: np.ndarray
    loading: np.ndarray
    gain: np.ndarray

    @property
    def closed_loop(self) -> np.ndarray:
        """(I − K hᵀ) A, by which a step multiplies a change in the mean."""
        return self.transition - np.outer(self.gain, self.loading @ self.transition)


class Leaps:
    """That step for each of the ``targets``, from the ``mean``. The sum of e² is in ``squares``."""

    def __init__(self, step: Step, mean: np.ndarray, targets: np.ndarray, works: Sequence[Scratch]) -> None:
        self._size = len(mean)
        self._works = works
        self._unrolled = _Unrolled(step)
        courses = -(-len(targets) // (_LEAPS_A_COURSE * WIDTH))
        checkpoints = np.zeros((courses + 1, whole_strips(self._size)))
        checkpoints[0, : self._size] = mean
        self._arguments = _padded(self._unrolled.leap), targets, self._tape(_LEAPS_A_COURSE), checkpoints
        squares = np.zeros(courses)
        run_leaps(1, works, *self._arguments, squares)
        self.squares = squares.sum()

    def undo(self, weight: float, of_targets: np.ndarray, only_gain: bool) -> tuple[np.ndarray, Step]:
        """The gradients of ``weight × squares`` in the mean and in the step.

        Args:
            of_targets: the gradient in the targets is added to this, unless it is empty.
            only_gain: whether the gradients in A and h may be left incomplete, which is quicker.
        """
        leap = self._unrolled.leap
        transposed = _padded(Leap(*(matrix.T for matrix in leap)))
        of_leap = Leap(*map(np.zeros_like, self._arguments[0]))
        wanted = of_leap._replace(forecast=of_leap.forecast[:0], carry=of_leap.carry[:0]) if only_gain else of_leap
        rows = self._tape(1)
        run_leaps_adjoint(1, self._works, *self._arguments, transposed, weight, rows, wanted, of_targets)
        return rows.means[0, : self._size], self._unrolled.adjoint(of_leap)

    def _tape(self, leaps: int) -> Tape:
        means = np.zeros((leaps + 1, whole_strips(self._size)))
        return Tape(means, surprises=np.zeros((leaps, WIDTH)), errors=np.zeros((leaps, WIDTH)))


class _Unrolled:
    """The matrices of a leap are linear maps, so their rows are what eight steps make of unit inputs.

    The first d cases start from a unit mean and are never corrected, which gives −F and A⁸ᵀ. The other eight start from
    zero and have a unit target, which gives W and G.
    """

    def __init__(self, step: Step) -> None:
        size = len(step.gain)
        cases = size + WIDTH
        self._step = step
        self._is_corrected = np.arange(cases) >= size
        self._errors = np.eye(cases, WIDTH, -size)  # they start as the targets
        self._means = []
        self._predictions = []
        mean = np.eye(cases, size)
        for errors in self._errors.T:
            prediction = mean @ step.transition.T
            errors -= prediction @ step.loading
            self._means.append(mean)
            self._predictions.append(prediction)
            mean = prediction + (errors * self._is_corrected)[:, None] * step.gain
        self.leap = Leap(self._errors[:size], mean[:size], self._errors[size:], mean[size:])

    def adjoint(self, of_leap: Leap) -> Step:
        """The gradient in the step, from that in the padded matrices."""
        step = self._step
        of_step = Step(*map(np.zeros_like, step))
        of_all_errors = np.concatenate([of_leap.forecast, of_leap.whiten])
        of_mean = np.concatenate([of_leap.carry, of_leap.correct])[:, : len(step.gain)]
        for point in reversed(range(WIDTH)):
            of_errors = of_all_errors[:, point] + (of_mean @ step.gain) * self._is_corrected
            of_prediction = of_mean - of_errors[:, None] * step.loading
            of_step.gain[...] += (self._errors[:, point] * self._is_corrected) @ of_mean
            of_step.loading[...] -= of_errors @ self._predictions[point]
            of_step.transition[...] += of_prediction.T @ self._means[point]
            of_mean = of_prediction @ step.transition
        return of_step


def _padded(leap: Leap) -> Leap:
    """Contiguous, and with rows of whole strips."""
    padded = Leap(*(np.zeros((len(matrix), whole_strips(matrix.shape[1]))) for matrix in leap))
    for matrix, out in zip(leap, padded, strict=True):
        out[:, : matrix.shape[1]] = matrix
    return padded
