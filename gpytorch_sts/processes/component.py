"""What a kernel has to say about its mathematics."""

from types import SimpleNamespace
from typing import Any

from torch import Tensor

from ..engines.system import Block
from ..foundation.snapshots import snapshot

Values = SimpleNamespace
"""A component's parameters by name, in float64: ``(*batch, 1)`` for a number, ``(*batch, k)`` for a vector."""


class Component:
    """One independent part of a model, as a closed-form covariance and as blocks of a state-space model.

    The methods take their parameters from `p`, never from `self`. Times are float64, measured from `origin`, and in
    units of `step` if there is one.
    """

    label = "component"
    """The default name in a decomposition. Nothing else depends on it."""
    origin: float | None = None
    """The time at which the state starts, or None for a stationary component."""
    step: float | None = None
    """The spacing of the component's grid, if it has one."""
    timed = True
    """Whether the first input column is a time."""
    grid_only = False
    """Whether times between grid points are an error."""
    uses_start = False
    """Whether a transition depends on when it starts, beyond its place in the grid."""
    large = False
    """Whether its settings can give it many states, so that its tables are sized up before they are built."""
    flat = False
    """Whether the diffuse start gives the initial state a flat prior."""
    saved: tuple[str, ...] = ("origin", "step")
    """The attributes that a `state_dict` carries beside the parameters."""
    rates: tuple[int, ...] = ()
    """The states that are measured per unit of time, such as a slope."""
    vouches_for_start = False
    """Whether the initial variances of any process with this component are known to cost no digits, however wide."""
    level_state: int | None = None
    """The state that is a level, in which the diagnostics look for breaks."""

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        """The covariance $k(s, t)$ in closed form. Every component defines it.

        Args:
            p: The parameters by name, each `(*batch, 1)`.
            s: The first time of each pair, `(*batch, K)`.
            t: The second time of each pair, `(*batch, K)`.

        Returns:
            A tensor that broadcasts to `(*batch, K)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define covariance(p, s, t).")

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        """The state-space form over a set of steps. Every component defines it.

        Args:
            p: The parameters by name, each `(*batch, 1)`.
            gap: The length of each step, `(*batch, G)`. A step may have length zero.
            start: When each step begins. It is filled in only if the component has a `step` or sets `uses_start`.

        Returns:
            One `Block` for each independent part of the state.
        """
        raise NotImplementedError(f"{type(self).__name__} must define blocks(p, gap, start).")

    def regressors(self, p: Values, x: Tensor) -> Tensor | None:
        """The regressors `(*batch, N, m)`, if the component has any. Each multiplies its own copy of the state.

        Args:
            p: The parameters by name, each `(*batch, 1)`.
            x: The input columns that the component sees, `(*batch, N, D)`.
        """
        return None

    def state_names(self, size: int) -> list[str]:
        """The names under which `states` reports the `size` states of one copy. By default they are numbered."""
        return [str(index) for index in range(size)]

    def readable_attributes(self) -> dict[str, Any]:
        """The attributes that the methods above may read. A kept forecast is dropped when one of them changes."""
        return dict(vars(self))


def frozen(component: Component) -> Component:
    """A stand-in with the component's present settings, which later changes do not reach."""
    stand_in = object.__new__(type(component))
    vars(stand_in).update(vars(component))
    vars(stand_in).update(snapshot(component.readable_attributes()))
    return stand_in
