"""The coordinates in which the optimiser moves each parameter: free of units, and of order one."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

_KNEE = 0.3  # the share of its usual deviation below which a variance's coordinate turns from logarithmic to linear


@dataclass(eq=False)
class Coordinate:
    """One raw parameter as a function of a coordinate ``z`` of the same shape.

    ``kind`` is one of:

    - ``"variance"``: the deviation is proportional to ``sinh z``. That is a log scale for ordinary values, but zero is
      an ordinary point of it, so the many fits that end with a variance of zero get there in a few steps.
    - ``"log"``: the value is ``usual · exp(unit · z)``, above the constraint's lower bound.
    - ``"raw"``: the raw value is ``usual + unit · z``.
    """

    name: str
    module: Any
    attribute: str
    kind: Literal["variance", "log", "raw"]
    usual: Tensor
    unit: Tensor | float = 1.0
    chosen: bool = True
    """Whether the present value was chosen, by the user or by earlier training."""
    scatter: float = 0.0
    """The deviation of ``z`` in random starts; a parameter without one keeps its value."""
    floor: float = 0.0
    """The smallest value, as a share of the usual one."""

    @property
    def parameter(self) -> Tensor:
        return getattr(self.module, self.attribute)

    @property
    def constraint(self) -> Any:
        return getattr(self.module, f"{self.attribute}_constraint", None)

    def raw(self, z: Tensor) -> Tensor:
        if self.kind == "raw":
            return self.usual + self.unit * z
        share = (_KNEE * z.sinh()).square() if self.kind == "variance" else torch.exp(self.unit * z)
        return self.constraint._inv_transform(self.usual * (share + self.floor))

    def of(self, raw: Tensor) -> Tensor:
        """The coordinate of a raw value."""
        if self.kind == "raw":
            return (raw - self.usual) / self.unit
        share = (self.constraint._transform(raw) / self.usual - self.floor).clamp_min(0)
        return (share.sqrt() / _KNEE).asinh() if self.kind == "variance" else share.log() / self.unit

    def drawn(self, noise: Tensor) -> Tensor:
        """The coordinate of a start that is ``noise`` standard deviations from the usual value."""
        z = (self.scatter * noise).expand_as(self.usual)
        return (z.exp() / _KNEE).asinh() if self.kind == "variance" else z

    def natural(self) -> Tensor:
        """The present value as the user knows it."""
        public = self.attribute.removeprefix("raw_")
        value = getattr(self.module, public) if hasattr(self.module, public) else self.parameter
        return value.detach().clone()
