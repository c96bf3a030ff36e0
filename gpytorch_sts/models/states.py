"""Estimates of the hidden states."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..processes.conditional import Conditional, Moments
from ..processes.timeline import Span


class States(NamedTuple):
    """Posterior marginals, each ``(*batch, M, d)``. A state that the data leave open is NaN ± infinity."""

    names: tuple[str, ...]
    """``"<component>.<state>"``, such as ``"trend.slope"``."""
    mean: Tensor
    variance: Tensor

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()


def marked(moments: Moments) -> tuple[Tensor, Tensor]:
    """Mean and variance, NaN and infinite where they are not determined."""
    mean, variance, undetermined = moments
    return mean.masked_fill(undetermined, torch.nan), variance.masked_fill(undetermined, torch.inf)


def state_names(conditional: Conditional) -> tuple[str, ...]:
    process, parameters, x = conditional.process, conditional.parameters, conditional.x[..., :1, :]
    names: list[str] = []
    for term in process.terms:
        size = sum(len(block.loading) for block in term.blocks(parameters, lambda _: Span(*x.new_zeros(2, 1).double())))
        own = term.factors[0].component.state_names(size) if len(term.factors) == 1 else list(map(str, range(size)))
        regressors = term.regressors(parameters, x)
        if regressors is not None:
            own = [f"{name}_{k}" for k in range(regressors.shape[-1]) for name in own]
        for name in own:  # terms that share a component's name may also share their states' names
            name = f"{term.part}.{name}"
            while name in names:
                name += "'"
            names.append(name)
    return tuple(names)
