"""A kernel's structure, apart from its parameter values: a sum of scaled products of components."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engines.system import Block, dense, dense_shock
from ..foundation.limits import check_states
from ..foundation.tensors import any_true
from .component import Component, Values
from .product import multiply, scale_loading, scale_variance
from .timeline import Span, local_times, timeline_of

Parameters = Sequence[Tensor]
"""The values of all a process's parameters, each ``(*batch, k)``."""


class Factor(NamedTuple):
    component: Component
    columns: tuple[int, ...]
    """The input columns that it sees."""
    slots: tuple[tuple[str, int], ...]
    """The name of each parameter, and its place among the process's."""

    def values(self, parameters: Parameters) -> Values:
        return Values(**{name: parameters[slot].double() for name, slot in self.slots})

    def regressors(self, parameters: Parameters, x: Tensor) -> Tensor | None:
        if type(self.component).regressors is Component.regressors:
            return None
        regressors = self.component.regressors(self.values(parameters), x[..., self.columns].double())
        if regressors is not None and any_true(~regressors.isfinite()):
            raise ValueError(
                "x has NaN or infinite regressors. Fill them in, or give those rows any finite value and a NaN target."
            )
        return regressors


class Term(NamedTuple):
    """A product of factors and scales."""

    factors: tuple[Factor, ...]
    scales: tuple[int, ...]
    part: str
    """The name under which a decomposition reports it."""

    @property
    def stationary(self) -> bool:
        return all(factor.component.origin is None for factor in self.factors)

    @property
    def flat(self) -> bool:
        """Whether the diffuse start applies. A product keeps its proper prior."""
        return len(self.factors) == 1 and self.factors[0].component.flat

    def blocks(self, parameters: Parameters, span: Callable[[Factor], Span]) -> list[Block]:
        """The state-space form, before regressors."""
        blocks = [factor.component.blocks(factor.values(parameters), *span(factor)) for factor in self.factors]
        result = blocks[0] if len(blocks) == 1 else self._product(blocks, parameters, span)
        for slot in self.scales:
            result = scale_variance(result, parameters[slot].double())
        return result

    def _product(
        self, blocks: list[list[Block]], parameters: Parameters, span: Callable[[Factor], Span]
    ) -> list[Block]:
        size, like = 1, span(self.factors[0]).gap
        for own in blocks:
            size *= sum(len(block.loading) for block in own)
        check_states(size, f"The product {self.part!r}", "Use fewer harmonics, or factors with fewer states.")
        result: list[tuple[Block, Tensor | None]] = []
        for factor, own in zip(self.factors, blocks, strict=True):
            earlier = [None] * len(own) if self.stationary else _marginals(factor, parameters, span(factor).start)
            pairs = list(zip(own, earlier, strict=True))
            result = [
                multiply(a, b, None if p is None or q is None else (p, q), like) for a, p in result for b, q in pairs
            ] or pairs
        return [block for block, _ in result]

    def regressors(self, parameters: Parameters, x: Tensor) -> Tensor | None:
        result = None
        for factor in self.factors:
            own = factor.regressors(parameters, x)
            if own is not None:
                result = own if result is None else (result[..., :, None] * own[..., None, :]).flatten(-2)
        return result


def _marginals(factor: Factor, parameters: Parameters, times: Tensor) -> list[Tensor]:
    """The prior covariance of each block's state at the given times."""
    lead = times[..., :1] * 0 if factor.component.origin is None else times
    marginals = []
    for block in factor.component.blocks(factor.values(parameters), lead, torch.zeros_like(lead)):
        transition = dense(block.transition, times.device)
        marginals.append(transition @ dense(block.initial, times.device) @ transition.mT)
        marginals[-1] = marginals[-1] + dense_shock(block, times.device)
    return marginals


def with_regressors(blocks: list[Block], regressors: Tensor | None) -> list[Block]:
    """One copy of the blocks for each regressor, loaded by it."""
    if regressors is None:
        return blocks
    return [block for column in regressors.unbind(-1) for block in scale_loading(blocks, column)]


class Process(NamedTuple):
    terms: tuple[Term, ...]
    diffuse: bool = False

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def time_columns(self) -> list[int]:
        return sorted({factor.columns[0] for factor in self.factors if factor.component.timed})

    @property
    def has_flat(self) -> bool:
        return self.diffuse and any(term.flat for term in self.terms)

    def times(self, x: Tensor) -> Tensor:
        """``(*batch, N)``. A process of regressors alone has every point at time zero."""
        columns = self.time_columns
        return x[..., columns[0]] if columns else x.new_zeros(x.shape[-2])

    def scaled(self, slot: int) -> "Process":
        """The process with its covariance multiplied by the parameter in ``slot``."""
        return self._replace(terms=tuple(term._replace(scales=(*term.scales, slot)) for term in self.terms))

    def plus(self, other: "Process", columns: int, slots: int) -> "Process":
        """The sum with ``other``, whose input columns and parameters come after this many of our own."""

        def moved(factor: Factor) -> Factor:
            own_slots = tuple((name, slot + slots) for name, slot in factor.slots)
            return Factor(factor.component, tuple(column + columns for column in factor.columns), own_slots)

        terms = [Term(tuple(map(moved, t.factors)), tuple(s + slots for s in t.scales), t.part) for t in other.terms]
        return self._replace(terms=(*self.terms, *terms))

    def require_proper(self) -> None:
        if self.has_flat:
            raise ValueError(
                "With diffuse=True the prior is flat, so it has no covariance matrix and no samples. Use the model's "
                "log_likelihood and predict, or set diffuse=False to look at the prior."
            )

    def covariance(self, parameters: Parameters, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
        """The closed form in float64: ``(*batch, N, M)``, or ``(*batch, N)`` for ``paired`` rows."""
        self.require_proper()
        total = x1.new_zeros((), dtype=torch.float64)
        for term in self.terms:
            product = x1.new_ones((), dtype=torch.float64)
            for factor in term.factors:
                product = product * _closed_form(factor, parameters, x1, x2, paired)
            for slot in term.scales:
                product = product * (parameters[slot] if paired else parameters[slot][..., None])
            total = total + product
        return total


def _closed_form(factor: Factor, parameters: Parameters, x1: Tensor, x2: Tensor, paired: bool) -> Tensor:
    component = factor.component
    if component.timed and x1.numel() and x2.numel():
        lines = [timeline_of(x[..., factor.columns[0]]) for x in (x1, x2)]
        for line in lines:
            line.check(component)
        first = lines[0].times[..., :1]
        s, t = (local_times(component, line.given.double(), first, line.eps) for line in lines)
    else:
        s, t = (x.new_zeros(x.shape[-2], dtype=torch.float64) for x in (x1, x2))
    s, t = torch.broadcast_tensors(s, t) if paired else torch.broadcast_tensors(s[..., :, None], t[..., None, :])
    pairs = (s, t) if paired else (s.flatten(-2), t.flatten(-2))
    result = component.covariance(factor.values(parameters), *pairs)
    result = torch.broadcast_tensors(result, pairs[0])[0]
    if not paired:
        result = result.unflatten(-1, s.shape[-2:])
    z1, z2 = factor.regressors(parameters, x1), factor.regressors(parameters, x2)
    if z1 is None or z2 is None:
        return result
    return result * ((z1 * z2).sum(-1) if paired else z1 @ z2.mT)
