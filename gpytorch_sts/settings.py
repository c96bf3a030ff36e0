"""Choice of the engine that runs the recursions."""

from collections.abc import Iterator
from contextlib import contextmanager

from . import engines

__all__ = ["engine"]


@contextmanager
def engine(name: str) -> Iterator[None]:
    """Force an engine inside a `with` block. Both engines give the same results, to rounding.

    Args:
        name: `"sequential"` is a Kalman filter compiled with numba, and is the default on the CPU. `"scan"` uses
            batched torch operations only, and is the default on other devices and where numba cannot be imported.

    Example:
        ```python
        import gpytorch_sts as sts

        model = sts.StructuralGP(*sts.datasets.nile(), sts.LocalLevelKernel(), diffuse=True)
        with sts.settings.engine("scan"):
            print(model.log_likelihood())
        ```
    """
    if name not in ("sequential", "scan"):
        raise ValueError(f"name={name!r} is not an engine; use 'sequential' or 'scan'.")
    token = engines.forced.set(name)
    try:
        yield
    finally:
        engines.forced.reset(token)
