"""The posterior at test points: its mean, and its covariance as an operator."""

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..foundation.tensors import any_true
from ..processes.conditional import Conditional, require_determined
from ..processes.observations import OBSERVATION_DIMS, STATE_DIMS, Observations, State
from .errors import check_dense, raising_not_psd
from .independent import IndependentSum, independent_sum
from .square import SquareOperator

_COLUMNS_AT_ONCE = 32
"""Of a dense covariance. Each column takes memory for the whole history, and more of them would save little time."""


def posterior(conditional: Conditional) -> tuple[Tensor, "PosteriorOperator"]:
    """The mean ``(*batch, M)`` in float64, and the covariance."""
    with raising_not_psd():
        moments = conditional.moments()
    require_determined(moments)
    return moments.mean[..., 0], PosteriorOperator.of(conditional, moments.variance[..., 0])


class PosteriorOperator(SquareOperator):
    """After ``x`` and ``noise``, its tensors are the variances, the observations, and the past state if there is one.

    The variances ``(*batch, M)`` are held because they come out of the same pass as the mean.
    """

    resumed: bool
    part: str | None

    @classmethod
    def of(cls, conditional: Conditional, variance: Tensor, noise: Tensor | None = None) -> "PosteriorOperator":
        process, x, observations, past, part = conditional
        assert observations is not None
        tensors = x, variance.new_zeros(1) if noise is None else noise, variance, *observations, *(past or ())
        return cls.holding(process, *tensors, resumed=past is not None, part=part, noisy=noise is not None)

    def _event_dims(self) -> tuple[int, ...]:
        return 2, 1, 1, *OBSERVATION_DIMS, *(STATE_DIMS if self.resumed else ())

    @property
    def conditional(self) -> Conditional:
        _, x, y, mean, noise, *past = self._rest
        return Conditional(
            self.process, self.x, Observations(x, y, mean, noise), State(*past) if past else None, self.part
        )

    def _signal_variance(self) -> Tensor:
        return self._rest[0]

    def _signal(self, cause: str) -> Tensor:
        check_dense(self.shape, cause)
        conditional = self.conditional
        identity = torch.eye(self.shape[-1], dtype=torch.float64, device=self.device)
        matrix = torch.cat([conditional.matmul(columns) for columns in identity.split(_COLUMNS_AT_ONCE, -1)], -1)
        return torch.lerp(matrix, matrix.mT, 0.5)

    def subset(self, rows: Any) -> Any:
        subset = super().subset(rows)
        variance, *evidence = self._rest
        return self._with(subset.x, subset.noise, variance[..., rows], *evidence)

    def _plus(self, other: Any) -> LinearOperator | None:
        if isinstance(other, SquareOperator | IndependentSum):
            return independent_sum(self, other)
        return super()._plus(other)

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        """Scaling the prior and all noise alike scales the posterior."""
        if any_true(other <= 0):
            return super()._mul_constant(other)
        scale = other[..., None]
        process, x, observations, past, part = self.conditional
        assert observations is not None
        observations = observations._replace(noise=observations.noise * scale)
        if past is not None:
            factor = scale[..., None].detach()
            past = past._replace(covariance=past.covariance * factor, gram=past.gram / factor)
        conditional = Conditional(process.scaled(scale), x, observations, past, part)
        return self.of(conditional, self._signal_variance() * scale, self.noise * scale if self.noisy else None)
