"""How a slope moves a level over an interval, when it is shocked continuously, on a grid, or at knots."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..foundation.tensors import readable, take
from .functions import mean_decay, mean_square_rise, whole_steps


class Flow(NamedTuple):
    """``A = [[1, gain], [0, keep]]``, and the ``Q`` of a unit slope variance. Each is a tensor or a number."""

    gain: Any
    keep: Any = 1.0
    q11: Any = 0.0
    q12: Any = 0.0
    q22: Any = 0.0

    def then(self, later: "Flow") -> "Flow":
        cross = self.q12 + later.gain * self.q22
        return Flow(
            self.gain + later.gain * self.keep,
            self.keep * later.keep,
            self.q11 + later.gain * (self.q12 + cross) + later.q11,
            later.keep * cross + later.q12,
            later.keep**2 * self.q22 + later.q22,
        )


def continuous(gap: Tensor, decay: Tensor | None) -> Flow:
    if decay is None:
        return Flow(gap, 1.0, gap**3 / 3, gap**2 / 2, gap)
    x = decay * gap
    gain = gap * mean_decay(x)
    return Flow(gain, torch.exp(-x), gap**3 * mean_square_rise(x), gain**2 / 2, gap * mean_decay(2 * x))


def on_grid(start: Tensor, gap: Tensor, step: float, decay: Tensor | None) -> Flow:
    """Shocks at whole numbers; ``start`` and ``gap`` are in steps."""
    before, after = whole_steps(start), whole_steps(start + gap)
    count, tail = after - before, start + gap - after
    if decay is None:
        middle = tail + (count - 1) / 2  # the mean time since a shock
        q22 = step * count
        return Flow(step * gap, 1.0, step**2 * q22 * (middle**2 + (count**2 - 1) / 12), step * q22 * middle, q22)
    shocks = _shocks(gap.new_full((1,), step), decay, torch.zeros_like(count).long(), count.long())
    return _around(shocks, count, step * (start - before), step * tail, step * gap)


def at_knots(start: Tensor, gap: Tensor, knots: Tensor, decay: Tensor | None) -> Flow:
    """Shocks at the increasing ``knots``, and continuously after the last."""
    marks, end = torch.nn.functional.pad(knots, (1, 0)), start + gap
    before, after = (torch.searchsorted(knots, t.detach() * (1 + 2**-50), right=True) for t in (start, end))
    start, within = start.clamp_max(marks[-1]), end.clamp_max(marks[-1])
    shocks = _shocks(marks.diff(), decay, before, after - before)
    flow = _around(shocks, after - before, start - marks[before], within - marks[after], within - start)
    return flow.then(continuous(torch.minimum(gap, end - within), decay))


def _around(shocks: Flow, count: Tensor, head: Tensor, tail: Tensor, gap: Tensor) -> Flow:
    """An interval that begins ``head`` into the first of the whole ``shocks`` and ends ``tail`` after the last."""
    flow = Flow(-head).then(shocks).then(Flow(tail))
    return flow._replace(gain=torch.where(count > 0, flow.gain, gap))


def _shocks(lengths: Tensor, decay: Tensor | None, first: Tensor, count: Tensor) -> Flow:
    """``count`` intervals from number ``first`` on, each ending in a shock; the last of ``lengths`` repeats.

    Runs of 1, 2, 4, … intervals are joined, so nothing cancels and the cost is logarithmic in ``count``.
    """
    zero, last = torch.zeros_like(lengths), len(lengths) - 1
    runs = Flow(lengths, zero + 1 if decay is None else torch.exp(-decay * lengths), zero, zero, lengths)
    total = nothing = Flow(0.0)
    for level in range(max(int(count.max()), 1).bit_length() if readable(count) and count.numel() else 1):
        if level:
            later = (torch.arange(last + 1, device=lengths.device) + 2 ** (level - 1)).clamp_max(last)
            runs = runs.then(Flow(*(take(field, later) for field in runs)))
        used = (count >> level) % 2 == 1
        picked = (take(field, first.clamp_max(last)) for field in runs)
        total = total.then(Flow(*(torch.where(used, a, b) for a, b in zip(picked, nothing, strict=True))))
        first = first + used * 2**level
    return total
