"""What a starting rule is told of its parameter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...operators.bounds import is_only_bounded_below
from .coordinates import Coordinate, LogCoordinate, VarianceCoordinate
from .periodogram import Periodogram
from .scales import Scales

_VARIANCE_SCATTER = 1.2
"""Of the log of a deviation: two random starts in three have a variance within a factor of 11 of the usual one."""
_VARIANCE_FLOOR = 1e-30
"""As a share of the usual variance. It only keeps the raw value, a logarithm, finite."""


@dataclass(frozen=True, eq=False)
class Site:
    """One raw parameter of a module, in a model with data."""

    module: Any
    attribute: str
    given: bool
    """Whether the present value was chosen, by the user or by earlier training. The first start then keeps it."""
    scales: Scales
    periodogram: Periodogram
    regressor_power: Tensor | float
    """The mean square ``(*batch, 1)`` of the regressors that the module reads, summed over them; or 1."""
    level_wanders: bool
    """Whether the model has a component with a level."""
    next_peak: Callable[[], int]
    """Counts up from 0 across the model, so that each period gets a peak of its own."""
    next_factor: Callable[[], int]
    """Likewise, so that each factor that several outputs share gets a principal component of its own."""
    diffuse: bool = False
    """Whether the model starts from a flat prior."""

    @property
    def raw(self) -> Tensor:
        """The present raw value, in float64."""
        return getattr(self.module, self.attribute).detach().double()

    @property
    def constraint(self) -> Any:
        return getattr(self.module, f"{self.attribute}_constraint", None)

    def shaped(self, value: Tensor) -> Tensor:
        """A value ``(*batch, 1 or k)`` for each series, with the parameter's shape and device.

        Series or outputs that share the parameter give it their median.
        """
        raw = self.raw
        value = value.double().cpu()
        while value.dim() > 1 and not _fits(value, raw):
            value = value.median(-2).values
        *batch, length = value.shape
        between = raw.dim() - value.dim()
        shape = batch if between < 0 else (*batch, *(1,) * between, length)
        return value.reshape(shape).to(raw.device).expand(raw.shape)

    def variance(
        self, usual: Tensor, floor: float = _VARIANCE_FLOOR, knee: Tensor | None = None, **options: Any
    ) -> Coordinate:
        """The coordinate of a variance that starts from ``usual``, which is as for ``shaped``."""
        options = {"scatter": _VARIANCE_SCATTER, **options}
        if not is_only_bounded_below(self.constraint):
            return self._between_bounds(usual, **options)
        if knee is not None:
            options["knee"] = self.shaped(knee)
        return VarianceCoordinate(usual=self.shaped(usual), constraint=self.constraint, floor=floor, **options)

    def positive(self, usual: Tensor, floor: float = 0.0, **options: Any) -> Coordinate:
        """The same for a positive value that is never zero, such as a time."""
        options = {"scatter": 1.0, **options}
        if not is_only_bounded_below(self.constraint):
            return self._between_bounds(usual, **options)
        return LogCoordinate(usual=self.shaped(usual), constraint=self.constraint, floor=floor, **options)

    def raw_of(self, value: Tensor) -> Tensor:
        """The raw value of ``value``, which is as for ``shaped``. It is zero where that is out of bounds."""
        value = self.shaped(value)
        raw = value if self.constraint is None else self.constraint.inverse_transform(value)
        return torch.where(raw.isfinite(), raw, 0.0)

    def _between_bounds(self, usual: Tensor, **options: Any) -> Coordinate:
        """With an upper bound as well, the constraint's own raw value is the best coordinate."""
        return Coordinate(usual=self.raw_of(usual), **options)


def _fits(value: Tensor, raw: Tensor) -> bool:
    """Whether the parameter begins with the value's batch, and has room for its last dimension."""
    *batch, length = value.shape
    return list(raw.shape[: len(batch)]) == batch and (length == 1 or raw.dim() > len(batch))


Rule = Callable[[Site], Coordinate]
