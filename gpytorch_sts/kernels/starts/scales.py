"""The scales of a data set, from which parameters start."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ...foundation.tensors import take

_TIED = 1e-7
"""A gap below this share of the mean gap is a repeated time, blurred by rounding."""
_ROUNDING = 1e-20
"""A variance below this share of the mean square is what rounding leaves of a constant."""
_SPREAD_OF_A_CONSTANT = 1e-6
"""As a share of the mean square. Any small value serves, as long as the fit starts from a proper model."""
_CHANGE_OF_A_LINE = 1e-2
"""The same for the changes of a straight line, as a share of its spread."""


def positive_or(value: Tensor, otherwise: Tensor | float) -> Tensor:
    """``value`` where it is above zero, and so not NaN."""
    return torch.where(value > 0, value, otherwise)


def _variance(values: Tensor) -> Tensor:
    return (values - values.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True)


class Scales:
    """Of ``values (*batch, N)`` at ``times``, with NaN for what is missing.

    Each scale is ``(*batch, 1)``, in float64 on the CPU, and positive unless it is a position.

    Args:
        several_outputs: whether the last dimension of the batch counts the outputs of one model.
    """

    def __init__(self, times: Tensor, values: Tensor, several_outputs: bool = False) -> None:
        self.times, self.values = torch.broadcast_tensors(times.detach().double().cpu(), values.detach().double().cpu())
        self.several_outputs = several_outputs

    @functools.cached_property
    def standardized(self) -> "Scales":
        """Of the same series with a spread of one, for a kernel that something else brings to the data's units."""
        return Scales(self.times, self.values / self.spread.sqrt(), self.several_outputs)

    def output(self, index: int) -> "Scales":
        """Of one of several outputs."""
        return Scales(self.times[..., index, :], self.values[..., index, :])

    def outputs(self, indices: Sequence[int]) -> "Scales":
        """Of some of several outputs."""
        return Scales(self.times[..., list(indices), :], self.values[..., list(indices), :], several_outputs=True)

    @functools.cached_property
    def in_order(self) -> tuple[Tensor, Tensor]:
        """The times and the values in time order. The missing ones come last, and are NaN in both."""
        times = self.times.masked_fill(self.values.isnan(), torch.nan)
        order = times.argsort(dim=-1, stable=True)
        return take(times, order), take(self.values, order)

    # Of the times

    @functools.cached_property
    def count(self) -> Tensor:
        """The number of observations."""
        return (~self.values.isnan()).sum(-1, keepdim=True).clamp_min(1)

    @functools.cached_property
    def last(self) -> Tensor:
        """The time of the last observation."""
        times, _ = self.in_order
        return take(times, self.count - 1).nan_to_num()

    @functools.cached_property
    def span(self) -> Tensor:
        """The time from the first observation to the last."""
        times, _ = self.in_order
        return positive_or(self.last - times[..., :1], 1.0)

    @functools.cached_property
    def spacing(self) -> Tensor:
        """The median gap between distinct times."""
        times, _ = self.in_order
        gaps = times.diff(prepend=times[..., :1])
        distinct = gaps.masked_fill(gaps < _TIED * self.span / self.count, torch.nan)
        return positive_or(distinct.nanmedian(-1, keepdim=True).values, 1.0)

    @functools.cached_property
    def memory(self) -> Tensor:
        """A time over which things may change: midway between the spacing and the span, on a log scale."""
        return (self.spacing * self.span).sqrt()

    # Of the values

    @functools.cached_property
    def centre(self) -> Tensor:
        """The mean."""
        return self.values.nanmean(-1, keepdim=True).nan_to_num()

    @functools.cached_property
    def level(self) -> Tensor:
        """The mean square."""
        return positive_or(self.values.square().nanmean(-1, keepdim=True), 1.0)

    @functools.cached_property
    def spread(self) -> Tensor:
        """The variance."""
        return positive_or(_variance(self.values), _SPREAD_OF_A_CONSTANT * self.level)

    @functools.cached_property
    def change(self) -> Tensor:
        """Half the variance of the changes between neighbours, which for white noise is its variance."""
        _, values = self.in_order
        change = _variance(values.diff()) / 2
        return torch.where(change > _ROUNDING * self.level, change, _CHANGE_OF_A_LINE * self.spread)

    @functools.cached_property
    def smoothness(self) -> Tensor:
        """1 / (1 − ρ), where ρ is the correlation of one change with the next. It is 1 for a random walk."""
        _, values = self.in_order
        return positive_or(4 * self.change / _variance(values.diff().diff()), 1.0)

    @functools.cached_property
    def walk(self) -> Tensor:
        """That change for each unit of time."""
        return self.change / self.spacing
