"""The posterior covariance at test points."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..foundation.tensors import any_true
from ..processes.chain import Data, State
from ..processes.conditional import Conditional
from ..processes.process import Process
from .exact import check_dense
from .square import SquareOperator

_EVENT_DIMS = {Data: (2, 1, 1), State: (2, 2, 2, 2, 1)}
_COLUMNS_AT_ONCE = 32


class PosteriorOperator(SquareOperator):
    """From the tensors ``x, noise, variance, *evidence, *parameters``.

    ``variance (*batch, M)`` is the diagonal, which comes out of the same pass as the mean.
    """

    process: Process
    evidence: type[Data] | type[State]
    part: str | None

    @classmethod
    def of(cls, conditional: Conditional, variance: Tensor) -> "PosteriorOperator":
        process, parameters, x, given, part = conditional
        assert given is not None
        tensors = x, variance.new_zeros(1), variance, *given, *parameters
        return cls(*tensors, process=process, evidence=type(given), part=part, noisy=False)

    def _event_dims(self) -> tuple[int, ...]:
        return 2, 1, 1, *_EVENT_DIMS[self.evidence]

    @property
    def conditional(self) -> Conditional:
        given = self.evidence(*self._args[3 : len(self._event_dims())])
        return Conditional(self.process, self.parameters, self.x, given, self.part)

    def _signal(self, diagonal: bool) -> Tensor:
        if diagonal:
            return self._args[2]
        check_dense(self.shape)
        eye = torch.eye(self.shape[-1], dtype=torch.float64, device=self.device)
        matrix = torch.cat([self.conditional.matmul(columns) for columns in eye.split(_COLUMNS_AT_ONCE, -1)], -1)
        return 0.5 * (matrix + matrix.mT)

    def _subset(self, rows: Any) -> Any:
        x, noise, variance, *rest = super()._subset(rows)._args
        return self._with(x, noise, variance[..., rows], *rest)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        """Scaling the prior and all noise alike scales the posterior."""
        if any_true(other <= 0):
            return super()._mul_constant(other)
        process, parameters, x, given, _ = self.conditional
        scale = other[..., None]
        if isinstance(given, Data):
            given = given._replace(noise=given.noise * scale)
        elif given is not None:
            matrix = scale[..., None].detach()
            given = given._replace(covariance=given.covariance * matrix, gram=given.gram / matrix)
        tensors = x, self.noise * scale, self._args[2] * scale, *(given or ()), *parameters, scale
        return self._with(*tensors, process=process.scaled(len(parameters)))
