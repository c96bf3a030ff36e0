"""Predictions from training data, with the filter's last state kept between them."""

from collections.abc import Callable

import torch
from gpytorch import settings
from torch import Tensor

from ..engines.tensors import any_true, readable
from ..processes import online
from ..processes.chain import Data, State
from ..processes.conditional import Conditional
from ..processes.process import Parameters, Process
from .posterior import PosteriorOperator
from .prior import PriorOperator


class Predictor:
    """Conditions a process on data. Times from the last observation on cost nothing in the length of the history.

    Under GPyTorch's default ``detach_test_caches``, results are differentiable in the test inputs alone. Without it
    nothing is kept, and they are differentiable in everything.
    """

    def __init__(self) -> None:
        self._state: State | None = None
        self._key: list[Tensor] | None = None

    def _is_current(self, key: Parameters) -> bool:
        known = self._key
        return known is not None and len(known) == len(key) and all(map(_same, known, key))

    def conditional(
        self, prior: PriorOperator, data: Callable[[], Data], key: Parameters, use_state: bool = True
    ) -> Conditional:
        """The ``prior`` given ``data()``. The kept state is worked out again when a tensor of ``key`` changes."""
        if settings.detach_test_caches.off():
            return prior.conditional._replace(given=data())
        process, x, parameters = prior.process, prior.x, [parameter.detach() for parameter in prior.parameters]
        if not self._is_current(key):
            self._state, self._key = None, None
        if use_state and self._state is not None and online.follows(process, self._state, x):
            return Conditional(process, parameters, x, self._state)
        with torch.no_grad():
            given = Data(*(tensor.detach() for tensor in data()))
        if use_state and self._key is None and readable(x) and _after(process, given, x):
            self._state = online.filter_data(process, parameters, given)
            self._key = [tensor.detach().clone() for tensor in key]
            return Conditional(process, parameters, x, self._state or given)
        return Conditional(process, parameters, x, given)

    def extended(self, process: Process, parameters: Parameters, new: Data, key: Parameters) -> "Predictor":
        """A predictor that has seen ``new`` as well. If they are not the latest, it filters again when next asked."""
        result = Predictor()
        if self._state is not None and self._is_current(key):
            result._state = online.advance(process, parameters, self._state, new)
            result._key = None if result._state is None else self._key
        return result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """The kept state is not part of a saved or copied model."""
        return Predictor, ()


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)


def _after(process: Process, data: Data, x: Tensor) -> bool:
    """Whether no time in ``x`` is before the last observation."""
    last = torch.where(data.targets.isnan(), -torch.inf, process.times(data.x).double()).amax(-1, keepdim=True)
    return bool((process.times(x) >= last).all())


def posterior(conditional: Conditional) -> tuple[Tensor, PosteriorOperator]:
    """The posterior mean in float64, and the posterior covariance."""
    mean, variance, undetermined = (field[..., 0] for field in conditional.moments())
    if any_true(undetermined):
        raise ValueError(
            f"The prediction at {int(undetermined.sum())} of the rows of x is not determined: with diffuse=True there "
            "are too few observations for the flat initial states, or it depends on a season or a regressor that "
            "the observations never vary. Add observations, drop that component, or use diffuse=False."
        )
    return mean, PosteriorOperator.of(conditional, variance)
