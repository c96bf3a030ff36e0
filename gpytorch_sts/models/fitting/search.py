"""The optimiser's runs, one from each start."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...foundation.progress import progress_bar
from .objective import Loss
from .optimizers import OPTIMIZERS
from .optimizers.base import SAME_OPTIMUM
from .starts import Starts

_STARTS = 4
_STARTS_AMONG_MANY_OPTIMA = 6
_CLOSE_ENOUGH = 1e-4
"""By how much the best loss of all may lie below a run that converged, for that run to vouch for it."""


class Options(NamedTuple):
    """The arguments of ``fit`` that shape the search."""

    optimizer: str
    restarts: int | None
    max_iter: int | None
    progress: bool | None


def search(loss: Loss, starts: Starts, options: Options) -> np.ndarray:
    """Run from each start. Return, for each problem, whether a run converged at its best loss."""
    space = loss.space
    many_optima = any(each.coordinate.many_optima for each in space.learned)
    most_starts = options.restarts or (_STARTS_AMONG_MANY_OPTIMA if many_optima else _STARTS)
    stops_early = options.restarts is None and not many_optima
    optimize, default_limit = OPTIMIZERS[options.optimizer]
    limit = options.max_iter or default_limit

    optimum = np.full(space.problems, np.inf)  # the lowest loss at which a run has converged
    wanted = np.ones(space.problems, bool)
    errors: list[Exception] = []
    with progress_bar(options.progress, "fit", " evaluations") as bar:
        for attempt in range(most_starts):
            loss.move_to_best()
            start = space.array(starts.point(attempt) if attempt else starts.first)
            try:
                outcome = optimize(_Shown(loss, bar, attempt + 1), start, limit, wanted, optimum)
            except (RuntimeError, ArithmeticError) as error:
                errors.append(error)
                continue
            if stops_early:
                wanted = wanted & ~_agree(outcome.loss, optimum)
            optimum = np.where(outcome.converged, np.minimum(optimum, outcome.loss), optimum)
            if not wanted.any():
                break
    _report(errors, tried=attempt + 1)
    return np.isfinite(optimum) & np.isclose(optimum, loss.lowest, rtol=1e-10, atol=_CLOSE_ENOUGH)


def _agree(losses: np.ndarray, optimum: np.ndarray) -> np.ndarray:
    return np.isfinite(optimum) & np.isclose(losses, optimum, rtol=0, atol=SAME_OPTIMUM)


@dataclass(frozen=True)
class _Shown:
    """A loss whose evaluations a progress bar counts. Their number is not known beforehand, so it shows no end."""

    loss: Loss
    bar: Any
    start: int

    def __call__(self, z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        result = self.loss(z, active)
        if not self.bar.disable:
            running = f", {active.sum()} series running" if len(active) > 1 else ""
            lowest = self.loss.lowest[np.isfinite(self.loss.lowest)].sum()
            self.bar.set_postfix_str(f"start {self.start}, best loss {lowest:.6g}{running}", refresh=False)
            self.bar.update()
        return result


def _report(errors: list[Exception], tried: int) -> None:
    if len(errors) == tried:
        raise errors[-1]
    if errors:
        warnings.warn(f"{len(errors)} of {tried} starts of fit failed, the last with {errors[-1]!r}.", stacklevel=5)
