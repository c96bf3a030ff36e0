"""The periods that stand out in a series."""

import functools
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...foundation.tensors import take
from .scales import Scales, positive_or

View = Literal["plain", "differenced", "local"]
"""A wandering level hides peaks in the plain view. The differenced one finds them on regular times, and the local one
on irregular times too, unless they are long."""

_NEIGHBOURS = 8
"""On each side of a point, through which the local view draws its line."""
_MOST_BINS_A_POINT = 16
"""It bounds the length of the transform when the times come in tight clusters."""
_OVERSAMPLING = 4
"""Frequencies to each one that the span resolves, so that a start falls well inside the likelihood's peak."""
_PEAK_CYCLES = 1.5
_PEAK_SHARE = 0.05
"""A peak reaches that many cycles in the span to each side, or that share of its frequency if it wanders."""


class Periodogram:
    """Of the series behind some scales, at any times. Nothing is computed until a period is asked for."""

    def __init__(self, scales: Scales) -> None:
        self._scales = scales

    def period(self, rank: int, view: View) -> Tensor:
        """The period ``(*batch, 1)`` of a peak, counting from the highest."""
        frequency, power = self._local_spectrum if view == "local" else self._spectrum
        if view == "differenced":
            power = power * frequency**2
        peak = power.argmax(-1, keepdim=True)
        for _ in range(rank):
            centre = take(frequency, peak)
            reach = torch.maximum(_PEAK_CYCLES / self._scales.span, _PEAK_SHARE * centre)
            power = power * ((frequency - centre).abs() > reach)
            peak = power.argmax(-1, keepdim=True)
        without_a_peak = 4 * self._scales.spacing
        return torch.where(peak > 0, 1 / take(frequency, peak), without_a_peak)

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return self._spectrum_of(_less_one_line(*self._scales.in_order))

    @functools.cached_property
    def _local_spectrum(self) -> tuple[Tensor, Tensor]:
        return self._spectrum_of(_less_local_lines(*self._scales.in_order))

    def _spectrum_of(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Frequencies and their power. The times are rounded to a fine grid, so that an FFT serves."""
        scales = self._scales
        times, _ = scales.in_order
        width = torch.maximum(scales.spacing / 2, scales.span / scales.count / _MOST_BINS_A_POINT)
        bins = ((times - times[..., :1]).nan_to_num() / width).round().long()
        length = _OVERSAMPLING * 2 ** max(int(bins.max()), 8).bit_length()
        gridded = values.new_zeros(*values.shape[:-1], length).scatter_add(-1, bins, values.nan_to_num())
        power = torch.fft.rfft(gridded).abs().square()
        frequency = torch.arange(power.shape[-1], device="cpu") / (length * width)
        resolved = (frequency > 1 / scales.span) & (frequency < 1 / (4 * width))
        return frequency, power * resolved


def _less_one_line(times: Tensor, values: Tensor) -> Tensor:
    times = times - times.nanmean(-1, keepdim=True)
    values = values - values.nanmean(-1, keepdim=True)
    slope = (times * values).nansum(-1, keepdim=True) / positive_or(times.square().nansum(-1, keepdim=True), 1.0)
    return values - slope * times


def _less_local_lines(times: Tensor, values: Tensor) -> Tensor:
    """Each value less the least-squares line through its neighbours.

    With times t and values y measured from the point itself, that is (Σt Σty − Σt² Σy) / (n Σt² − (Σt)²).
    """
    sums = values.new_zeros(5, *values.shape)
    for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1):
        t = _shifted(times, shift) - times
        y = _shifted(values, shift) - values
        sums += torch.stack([~t.isnan(), t, t * t, y, t * y]).nan_to_num()
    count, sum_t, sum_tt, sum_y, sum_ty = sums
    return (sum_t * sum_ty - sum_tt * sum_y) / positive_or(count * sum_tt - sum_t**2, torch.inf)


def _shifted(values: Tensor, shift: int) -> Tensor:
    padded = pad(values, (_NEIGHBOURS, _NEIGHBOURS), value=torch.nan)
    return padded.narrow(-1, _NEIGHBOURS + shift, values.shape[-1])
