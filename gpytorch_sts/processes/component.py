"""What a kernel has to say about its mathematics."""

from types import SimpleNamespace

from torch import Tensor

from ..engines.system import Block

Values = SimpleNamespace
"""A component's parameters by name, in float64: ``(*batch, 1)`` for a number, ``(*batch, k)`` for a vector."""


class Component:
    """One independent part of a model, as a closed-form covariance and as blocks of a state-space model.

    The methods take their parameters from ``p``, never from ``self``. Times are float64, measured from ``origin``,
    in units of ``step`` if there is one.
    """

    label = "component"
    """The default name in a decomposition."""
    origin: float | None = None
    """Where the state starts. None for a stationary component."""
    step: float | None = None
    """The spacing of the component's grid."""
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
    """The attributes that the covariance depends on besides the parameters. A ``state_dict`` carries them."""
    rates: tuple[int, ...] = ()
    """The states of a block that are measured per unit of time."""

    def covariance(self, p: Values, s: Tensor, t: Tensor) -> Tensor:
        """``k(s, t)`` for pairs of times ``(*batch, K)``."""
        raise NotImplementedError(f"{type(self).__name__} must define covariance(p, s, t).")

    def blocks(self, p: Values, gap: Tensor, start: Tensor) -> list[Block]:
        """The state-space form over steps of length ``gap (*batch, G)``.

        ``start`` holds the times at which they begin only if the component has a ``step`` or sets ``uses_start``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define blocks(p, gap, start).")

    def regressors(self, p: Values, x: Tensor) -> Tensor | None:
        """``(*batch, N, m)`` from the component's input columns. Each multiplies its own copy of the state."""
        return None

    def state_names(self, size: int) -> list[str]:
        """Names for the ``size`` states of one copy."""
        return [str(i) for i in range(size)]
