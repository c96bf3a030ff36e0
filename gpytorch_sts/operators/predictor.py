"""Predictions from training data, with the filter's last state kept between them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..foundation.tensors import any_true, readable
from ..processes import online
from ..processes.chain import Data, State
from ..processes.conditional import Conditional
from ..processes.process import Parameters, Process
from .posterior import PosteriorOperator
from .prior import PriorOperator


class Unchanged:
    """Equal to another for the same tensor, not written to since. It stands in a key for data too long to compare."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.version = tensor, None if tensor.is_inference() else tensor._version

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unchanged) and self.tensor is other.tensor and self.version == other.version


def fixed_noise(likelihood: Any) -> Unchanged | None:
    return Unchanged(likelihood.noise_covar.noise) if isinstance(likelihood, FixedNoiseGaussianLikelihood) else None


def _whole_key(process: Process, key: Sequence[Any]) -> list[Any]:
    own = (getattr(factor.component, name) for factor in process.factors for name in factor.component.saved)
    return [*key, process.diffuse, *own]


def _kept(key: Sequence[Any]) -> list[Any]:
    return [item.detach().clone() if isinstance(item, Tensor) else item for item in key]


class Predictor:
    """Conditions a process on data. Times from the last observation on cost nothing in the length of the history.

    Under GPyTorch's default ``detach_test_caches``, results are differentiable in the test inputs alone. Without it
    nothing is kept, and they are differentiable in everything.
    """

    def __init__(self) -> None:
        self._state: State | None = None
        self._key: list[Any] | None = None

    def _is_current(self, key: Sequence[Any]) -> bool:
        known = self._key
        return known is not None and len(known) == len(key) and all(map(_same, known, key))

    def conditional(
        self, prior: PriorOperator, data: Callable[[], Data], key: Sequence[Any], use_state: bool = True
    ) -> Conditional:
        """The ``prior`` given ``data()``. The kept state is worked out again when an item of ``key`` changes."""
        if settings.detach_test_caches.off():
            return prior.conditional._replace(given=data())
        process, x, parameters = prior.process, prior.x, [parameter.detach() for parameter in prior.parameters]
        if not self._is_current(_whole_key(process, key)):
            self._state, self._key = None, None
        if use_state and self._state is not None and online.follows(process, self._state, x):
            return Conditional(process, parameters, x, self._state)
        with torch.no_grad():
            given = Data(*(tensor.detach() for tensor in data()))
        if use_state and self._key is None and readable(x) and _after(process, given, x):
            self._state, self._key = online.filter_data(process, parameters, given), _kept(_whole_key(process, key))
            return Conditional(process, parameters, x, self._state or given)
        return Conditional(process, parameters, x, given)

    def extended(self, process: Process, parameters: Parameters, new: Data, key: Sequence[Any]) -> "Predictor":
        """A predictor that has seen ``new`` as well. If they are not the latest, it filters again when next asked."""
        result = Predictor()
        if self._state is not None and self._is_current(_whole_key(process, key)):
            result._state = online.advance(process, parameters, self._state, new)
            result._key = None if result._state is None else self._key
        return result

    def rekeyed(self, old: Sequence[Any], new: Sequence[Any]) -> "Predictor":
        """This predictor, for when the same data have moved to other tensors."""
        result = Predictor()
        if self._key is not None and all(map(_same, self._key, old)):
            result._state, result._key = self._state, [*_kept(new), *self._key[len(old) :]]
        return result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """The kept state is not part of a saved or copied model."""
        return Predictor, ()


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
    return type(a) is type(b) and a == b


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
