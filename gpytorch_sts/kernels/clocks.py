"""How a slope moves a level over an interval, when it is shocked continuously, on a grid, or at knots.

``decay`` is the rate at which the slope dies away, or None if it does not.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import take
from .functions import binary_digits, mean_decay, mean_square_rise, whole_steps

_LAST_DIGITS = 2**-50
"""A time that rounding has left this far short of a knot, relative to its size, has reached it."""


class Flow(NamedTuple):
    """A = [[1, gain], [0, keep]], and the Q of a unit slope variance. Each is a tensor or a number."""

    gain: Any
    keep: Any = 1.0
    q11: Any = 0.0
    q12: Any = 0.0
    q22: Any = 0.0

    def then(self, later: "Flow") -> "Flow":
        """This interval followed by another: A = A₂ A₁, and Q = A₂ Q₁ A₂ᵀ + Q₂."""
        cross = self.q12 + later.gain * self.q22
        return Flow(
            gain=self.gain + later.gain * self.keep,
            keep=self.keep * later.keep,
            q11=self.q11 + later.gain * (self.q12 + cross) + later.q11,
            q12=later.keep * cross + later.q12,
            q22=later.keep**2 * self.q22 + later.q22,
        )

    def at(self, places: Tensor) -> "Flow":
        return Flow(*(take(field, places) for field in self))

    def only_where(self, mask: Tensor) -> "Flow":
        """An interval of length zero elsewhere."""
        return Flow(*(torch.where(mask, field, nothing) for field, nothing in zip(self, Flow(0.0), strict=True)))


def continuous(gap: Tensor, decay: Tensor | None) -> Flow:
    """Shocks at every moment."""
    if decay is None:
        return Flow(gain=gap, keep=1.0, q11=gap**3 / 3, q12=gap**2 / 2, q22=gap)
    exponent = decay * gap
    gain = gap * mean_decay(exponent)
    return Flow(
        gain=gain,
        keep=torch.exp(-exponent),
        q11=gap**3 * mean_square_rise(exponent),
        q12=gain**2 / 2,
        q22=gap * mean_decay(2 * exponent),
    )


def on_grid(start: Tensor, gap: Tensor, step: float, decay: Tensor | None) -> Flow:
    """Shocks at whole numbers. ``start`` and ``gap`` are in steps."""
    last_before = whole_steps(start)
    last_inside = whole_steps(start + gap)
    count = last_inside - last_before
    tail = start + gap - last_inside
    if decay is not None:
        shocks = _shocks(gap.new_full((1,), step), decay, torch.zeros_like(count).long(), count.long())
        return _around(shocks, count, head=step * (start - last_before), tail=step * tail, gap=step * gap)

    # By the end, each shock has moved the level by its size times its age. The ages are tail, tail + 1, and so on.
    mean_age = tail + (count - 1) / 2
    mean_square_age = mean_age**2 + (count**2 - 1) / 12
    q22 = step * count
    return Flow(gain=step * gap, keep=1.0, q11=step**2 * q22 * mean_square_age, q12=step * q22 * mean_age, q22=q22)


def at_knots(start: Tensor, gap: Tensor, knots: Tensor, decay: Tensor | None) -> Flow:
    """Shocks at the increasing ``knots``, and continuously after the last."""
    marks = torch.nn.functional.pad(knots, (1, 0))  # the origin, and then the knots
    end = start + gap
    last_before = torch.searchsorted(knots, start.detach() * (1 + _LAST_DIGITS), right=True)
    last_inside = torch.searchsorted(knots, end.detach() * (1 + _LAST_DIGITS), right=True)
    count = last_inside - last_before
    shocks = _shocks(marks.diff(), decay, last_before, count)

    knotted_start = start.clamp_max(marks[-1])
    knotted_end = end.clamp_max(marks[-1])
    head = knotted_start - marks[last_before]
    tail = knotted_end - marks[last_inside]
    knotted = _around(shocks, count, head, tail, gap=knotted_end - knotted_start)
    return knotted.then(continuous(torch.minimum(gap, end - knotted_end), decay))


def _around(shocks: Flow, count: Tensor, head: Tensor, tail: Tensor, gap: Tensor) -> Flow:
    """An interval that begins ``head`` into the first of the whole ``shocks``, and ends ``tail`` after the last."""
    flow = Flow(-head).then(shocks).then(Flow(tail))
    return flow._replace(gain=torch.where(count > 0, flow.gain, gap))  # tail − head would have lost digits


def _shocks(lengths: Tensor, decay: Tensor | None, first: Tensor, count: Tensor) -> Flow:
    """``count`` intervals from number ``first`` on, each ending in a shock. The last of ``lengths`` repeats.

    Runs of 1, 2, 4, … intervals are joined, so nothing cancels and the cost is logarithmic in ``count``.
    """
    zero = torch.zeros_like(lengths)
    keep = zero + 1 if decay is None else torch.exp(-decay * lengths)
    runs = Flow(gain=lengths, keep=keep, q11=zero, q12=zero, q22=lengths)  # one from each interval on
    last = len(lengths) - 1
    intervals = torch.arange(len(lengths), device=lengths.device)

    total = Flow(0.0)
    for digit, is_set in enumerate(binary_digits(count)):
        run_length = 2**digit
        if digit:
            runs = runs.then(runs.at((intervals + run_length // 2).clamp_max(last)))
        total = total.then(runs.at(first.clamp_max(last)).only_where(is_set))
        first = first + is_set * run_length
    return total
