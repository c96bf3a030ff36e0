"""Estimates of the hidden states and components."""

import warnings
from typing import NamedTuple

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..foundation.tensors import any_true
from ..operators.distributions import ExactNormal
from ..operators.posterior import PosteriorOperator
from ..processes.conditional import Conditional
from ..processes.layout import state_layout


class States(NamedTuple):
    """Posterior marginals of the states. One that the data leave open has a NaN mean and an infinite variance."""

    names: tuple[str, ...]
    """One for each state, such as `"trend.slope"`."""
    mean: Tensor
    """`(*batch, M, d)`"""
    variance: Tensor
    """`(*batch, M, d)`"""

    @property
    def stddev(self) -> Tensor:
        """`(*batch, M, d)`"""
        return self.variance.sqrt()


def states_of(conditional: Conditional, filtered: bool, dtype: torch.dtype) -> States:
    mean, variance = conditional.states("filtered" if filtered else "smoothed").marked()
    names = tuple(state.name for state in state_layout(conditional.process, conditional.x))
    return States(names, mean.to(dtype), variance.to(dtype))


def components_of(conditional: Conditional, mean: Tensor | None) -> dict[str, ExactNormal]:
    """The posterior of each named part of the process, and the ``mean`` function's values if there is one."""
    components = {}
    for name in conditional.process.parts:
        part = conditional._replace(part=name)
        moments = part.moments()
        if any_true(moments.undetermined):
            warnings.warn(
                f"The data do not determine the component {name!r} on its own, so its variance is infinite. "
                "Drop a component that duplicates another, add observations, or use diffuse=False.",
                stacklevel=3,
            )
        _, variance = moments.marked()
        covariance = PosteriorOperator.of(part, variance[..., 0])
        components[name] = ExactNormal(moments.mean[..., 0].to(covariance.dtype), covariance)
    if mean is not None:
        name = "mean" if "mean" not in components else "mean_function"
        components[name] = ExactNormal(mean.clone(), DiagLinearOperator(torch.zeros_like(mean)))
    return components
